"""The arrays of the beamforming kernels."""

from typing import NamedTuple, Protocol

import numpy as np

from torchpct.updates.native.simd import aligned, padded


class Structure(NamedTuple):
    """What all samples share.

    Attributes:
        budgets: any sample's, for their shape.
        own_beam: as in `System`.
        first_own, own_link: the links that decode each beam.
        counted, owned: [J, columns], m and the mask of those links.
        shared: whether a block is a transmitter's beams, and not one beam.
        downdate: whether each beam's Q lacks one link of its block's.
    """

    budgets: np.ndarray
    own_beam: np.ndarray
    first_own: np.ndarray
    own_link: np.ndarray
    counted: np.ndarray
    owned: np.ndarray
    shared: bool
    downdate: bool

    @classmethod
    def build(cls, budgets: np.ndarray, own_beam: np.ndarray, counted: np.ndarray) -> "Structure":
        links, beams = counted.shape
        masks = aligned(2, beams, padded(links) + padded(budgets.shape[2]))
        masks[0] = 1
        masks[0, :, :links] = counted.T
        masks[1, own_beam, np.arange(links)] = 1
        downdate = links == beams and bool((masks[0] + masks[1] == 1).all())
        first_own = np.concatenate([[0], np.bincount(own_beam).cumsum()])
        shared = downdate or bool(counted.all())
        return cls(budgets, own_beam, first_own, own_beam.argsort(), masks[0], masks[1], shared, downdate)


class Space(NamedTuple):
    """One thread's work space for one sample. Beams are stored in *slots*, sorted by block.

    Attributes:
        budgets: the sample's, [B, P, M].
        order: the beam in each slot.
        first, tx: each block's first slot and transmitter.
        columns, whitened: X for each transmitter and W for each block, [F, ·, M, columns].
        gain: α, [F, columns].
        echo, ideal, slope: vᴴx, v̂ᴴx and z, [F, J, columns].
        kappa: κ, [F, J].
        heard: the power that each column gets from each transmitter, [F, B, columns].
        wanted: 2α Re(gᴴv), [F, L].
        scale: what fits each transmitter's beams into its budgets.
        The rest is scratch.
    """

    budgets: np.ndarray
    order: np.ndarray
    first: np.ndarray
    tx: np.ndarray
    columns: np.ndarray
    whitened: np.ndarray
    gain: np.ndarray
    echo: np.ndarray
    ideal: np.ndarray
    slope: np.ndarray
    kappa: np.ndarray
    heard: np.ndarray
    wanted: np.ndarray
    scale: np.ndarray
    stack: np.ndarray
    factors: np.ndarray
    weights: np.ndarray
    change: np.ndarray
    given: np.ndarray
    response: np.ndarray

    @classmethod
    def allocate(cls, structure: Structure, bands: int) -> "Space":
        (transmitters, _, antennas), (beams, width) = structure.budgets.shape, structure.counted.shape
        blocks = transmitters if structure.shared else beams
        return cls(
            budgets=np.zeros_like(structure.budgets),
            order=np.zeros(beams, np.uint32),
            first=np.zeros(blocks + 1, np.uint32),
            tx=np.zeros(blocks, np.uint32),
            columns=aligned(bands, transmitters, antennas, width, dtype=complex),
            whitened=aligned(bands, blocks, antennas, width, dtype=complex),
            gain=aligned(bands, width),
            echo=aligned(bands, beams, width, dtype=complex),
            ideal=aligned(bands, beams, width, dtype=complex),
            slope=aligned(bands, beams, width, dtype=complex),
            kappa=aligned(bands, beams),
            heard=aligned(bands, transmitters, width),
            wanted=aligned(bands, len(structure.own_beam)),
            scale=aligned(transmitters),
            stack=aligned(beams, width, dtype=complex),
            factors=aligned(antennas, dtype=complex),
            weights=aligned(width),
            change=aligned(width),
            given=aligned(width, dtype=complex),
            response=aligned(width, dtype=complex),
        )


class Arrays(Protocol):
    """What `blocks.py` reads of `beams.Beams`."""

    @property
    def structure(self) -> Structure: ...
    @property
    def space(self) -> Space: ...
    @property
    def serving(self) -> np.ndarray: ...
    @property
    def constant(self) -> np.ndarray: ...
    @property
    def leak(self) -> np.ndarray: ...
