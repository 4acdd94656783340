"""The arrays of the beamforming kernels, and the choice of their form from a problem's sizes."""

from typing import NamedTuple, Protocol

import numpy as np

from torchpct._kernels.runtime.simd import WIDTH, aligned, padded

# Past this many, leaving links out of a shared Q one by one costs more than a Q for each beam.
_MOST_LEFT_OUT = 4


class Structure(NamedTuple):
    """What all samples share. `columns.py` and `blocks.py` explain the terms.

    Attributes:
        own_beam: as in `System`.
        first_own, own_link: the links that decode each beam.
        counted, owned: [J, columns], m and the mask of those links.
        left_out: [J, R], the links that are in a block's Q but not in the beam's, and then −1.
        member: [E, M], the budgets that each antenna draws on, and then −1. The first is the total power.
        transmitters, budgets, bands: B, P and F.
        antennas: the most that a beam may use.
        first_antenna: the column of the first antenna.
        first_budget: the position of the first budget in the Newton matrix.
        shared: whether a block is a transmitter's beams, and not one beam.
        masked: whether a block's Q is already its one beam's.
        alone: whether each beam leaves out just its one own link.
        woodbury: whether Q⁻¹ is held by a row for each link, and not for each antenna.
        leaks: whether there is estimation error.
    """

    own_beam: np.ndarray
    first_own: np.ndarray
    own_link: np.ndarray
    counted: np.ndarray
    owned: np.ndarray
    left_out: np.ndarray
    member: np.ndarray
    transmitters: int
    budgets: int
    bands: int
    antennas: int
    first_antenna: int
    first_budget: int
    shared: bool
    masked: bool
    alone: bool
    woodbury: bool
    leaks: bool

    @classmethod
    def build(
        cls,
        own_beam: np.ndarray,
        counted: np.ndarray,
        drawn: np.ndarray,
        transmitters: int,
        bands: int,
        cluster: int | None,
        leaks: bool,
    ) -> "Structure":
        """From m [L, J], whether each budget weighs each antenna [P, M], and the largest cluster's size."""
        (links, beams), antennas = counted.shape, cluster or drawn.shape[1]
        masks = aligned(2, beams, _width(links, antennas))
        masks[0] = 1
        masks[0, :, :links] = counted.T
        masks[1, own_beam, np.arange(links)] = 1
        left_out, woodbury = _listed(~counted), antennas > max(2 * links, 2 * WIDTH)
        masked = not woodbury and (cluster is not None or len(left_out) > _MOST_LEFT_OUT)
        return cls(
            own_beam,
            np.concatenate([[0], np.bincount(own_beam).cumsum()]),
            own_beam.argsort(),
            masks[0],
            masks[1],
            np.ascontiguousarray(left_out[: 0 if masked else None].T),
            _listed(drawn),
            transmitters,
            len(drawn),
            bands,
            antennas,
            padded(links),
            links if bands == 1 else bands * padded(links),
            cluster is None and not masked,
            masked,
            links == beams and bool((masks[0] + masks[1] == 1).all()),
            woodbury,
            leaks,
        )


def _listed(marks: np.ndarray) -> np.ndarray:
    """The rows that are marked in each column, from the top, and then −1."""
    columns, rows = marks.T.nonzero()
    listed = np.full((marks.sum(0).max(), marks.shape[1]), -1)
    listed[np.arange(len(rows)) - columns.searchsorted(columns), columns] = rows
    return listed


def _width(links: int, antennas: int) -> int:
    """Long rows take an odd number of groups, so that a column spreads over the cache's sets."""
    groups = (padded(links) + padded(antennas)) // WIDTH
    return WIDTH * (groups | 1 if groups >= 8 else groups)


class Space(NamedTuple):
    """One thread's work space for one sample. Beams are stored in *slots*, sorted by block.

    Attributes:
        order: the beam in each slot.
        first, tx: each block's first slot and transmitter.
        size, antenna: how many antennas each block uses, and which.
        budget, share: [blocks, E, antennas], those antennas' budgets among all B · P, and weights in them.
        channels, leak: g and e of each block's antennas, [F, blocks, (antennas,) links].
        whitened, inverse: W or N, and 1 / w, [F, blocks, (rows,) columns].
        gain: α, [F, columns].
        echo, ideal, slope: vᴴx, v̂ᴴx and z, [F, J, columns].
        extra: u, [F, R, J, columns].
        heard: the power that each column gets from each block, [F, blocks, columns].
        wanted: 2α Re(gᴴv), [F, L].
        scale: what fits each transmitter's beams into its budgets.
        The rest is scratch.
    """

    order: np.ndarray
    first: np.ndarray
    tx: np.ndarray
    size: np.ndarray
    antenna: np.ndarray
    budget: np.ndarray
    share: np.ndarray
    channels: np.ndarray
    leak: np.ndarray
    whitened: np.ndarray
    inverse: np.ndarray
    gain: np.ndarray
    echo: np.ndarray
    ideal: np.ndarray
    slope: np.ndarray
    extra: np.ndarray
    heard: np.ndarray
    wanted: np.ndarray
    scale: np.ndarray
    used: np.ndarray
    weights: np.ndarray
    change: np.ndarray
    strip: np.ndarray
    factors: np.ndarray
    given: np.ndarray
    response: np.ndarray

    @classmethod
    def allocate(cls, structure: Structure) -> "Space":
        (beams, width), (_, stages) = structure.counted.shape, structure.left_out.shape
        bands, antennas, links = structure.bands, structure.antennas, len(structure.own_beam)
        blocks = structure.transmitters if structure.shared else beams
        rows, together = links if structure.woodbury else antennas, beams if structure.shared else 1
        return cls(
            order=np.zeros(beams, np.int64),
            first=np.zeros(blocks + 1, np.int64),
            tx=np.zeros(blocks, np.int64),
            size=np.zeros(blocks, np.int64),
            antenna=np.zeros((blocks, antennas), np.uint32),
            budget=np.zeros((blocks, len(structure.member), antennas), np.uint32),
            share=aligned(blocks, len(structure.member), antennas),
            channels=aligned(bands, blocks, antennas, _width(links, 0), dtype=complex),
            leak=aligned(bands, blocks, padded(links) * structure.leaks),
            whitened=aligned(bands, blocks, rows, width, dtype=complex),
            inverse=aligned(bands, blocks, width),
            gain=aligned(bands, width),
            echo=aligned(bands, beams, width, dtype=complex),
            ideal=aligned(bands, beams, width, dtype=complex),
            slope=aligned(bands, beams, width, dtype=complex),
            extra=aligned(bands, stages, beams, width, dtype=complex),
            heard=aligned(bands, blocks, width),
            wanted=aligned(bands, links),
            scale=aligned(structure.transmitters),
            used=aligned(padded(structure.transmitters * structure.budgets)),
            weights=aligned(width),
            change=aligned(width),
            strip=aligned(WIDTH, width),
            factors=aligned(together, padded(rows), dtype=complex),
            given=aligned(together * max(stages, 1), width, dtype=complex),
            response=aligned(together, width, dtype=complex),
        )


class Arrays(Protocol):
    """What the other kernels read of `beams.Beams`."""

    @property
    def structure(self) -> Structure: ...
    @property
    def space(self) -> Space: ...
