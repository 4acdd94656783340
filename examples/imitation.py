"""Supervised learning from the answers of `auto`. See docs/own-loss.md.

`python imitation.py` writes labelled.npz, whose extra `label` holds those beamformers.
"""

import torch

import torchpct
from torchpct.io import save_network
from torchpct.scenarios import Scenario


def loss(
    network: torchpct.Network, utility: torchpct.utilities.Utility, output: torch.Tensor
) -> torch.Tensor:
    """The squared distance to the label, over the label's power, at the best phase for each beam."""
    label = network.extras["label"]
    overlap = (output.conj() * label).sum(-1).abs().sum(-1)
    sent, wanted = (beams.abs().square().sum((1, 2)) for beams in (output, label))
    return (sent + wanted - 2 * overlap) / wanted


def write_channels(samples: int = 1200) -> None:
    """One cell with four users, and the max-min beamformers of each sample."""
    network = Scenario.preset("dense", cells=1, users_per_cell=4, tx_antennas=4, rx_antennas=1).draw(samples)
    save_network(
        "labelled.npz", network.replace(extras={"label": torchpct.solve(network, "min").beamformers})
    )


if __name__ == "__main__":
    write_channels()
