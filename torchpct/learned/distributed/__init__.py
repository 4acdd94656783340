"""Beamforming with local knowledge: the duality layers, split between the stations and their messages.

A *station* is a base station, or one site of a cell-free network. C counts them, W their antennas, and Q the
most users that any one serves. `network/system.py` explains the other sizes. The noise and each station's
budget are 1.

    knowledge.py      divides a network into what each station measures and what all of them know
    station.py        a station's beams and its message, from its own channels
    controller.py     the network with which a station adjusts its last beams
    coordination.py   the duality layers that every station runs alike, on the messages alone
    model.py          `Distributed`: the rounds, and the weights
"""

from torchpct.learned.distributed.model import Distributed

__all__ = ["Distributed"]
