"""The arrays of the beamforming kernels, and the choice of their form from a problem's sizes.

`columns.py` defines blocks and columns, `beam_elimination.py` the symbols, and `network/system.py` the sizes.
"""

from typing import NamedTuple, Protocol, Self

import numpy as np

from torchpct._kernels.runtime.simd import WIDTH, aligned, padded

# Past this many, excluding links from a shared Q one by one costs more than a Q for each beam.
_MAX_EXCLUDED = 4
_NO_LEAK_MATRICES = np.zeros((0,) * 4, complex), np.zeros((0,) * 3, np.int64), *np.zeros((2, 0, 0), complex)


class BeamStructure(NamedTuple):
    """What all samples share: who decodes which beam, which budgets there are, and the form of Q⁻¹.

    Attributes:
        own_beam: [L], the beam that each link decodes.
        first_own, own_link: beam j is decoded by the links own_link[first_own[j] : first_own[j + 1]].
        interferes: [J, columns], the mask m. It is 1 in the antenna columns.
        decodes: [J, columns], 1 at the links that decode each beam.
        excluded: [J, R], the links that are in a block's Q but not in the beam's Q_j, padded with −1. R is
            the most that any beam has.
        antenna_budgets: [E, M], the budgets that each antenna draws on, padded with −1. The first is the
            total power, and E is the most that any antenna has.
        transmitters, budgets, bands: B, the number P of each transmitter's budgets, and F.
        antennas: the most that a beam may use.
        first_antenna: the column of the first antenna, which is L rounded up to whole groups.
        first_budget: the KKT position of the first budget.
        per_transmitter: whether a block is all of a transmitter's beams, and not one beam.
        masked: whether a block's Q is already its one beam's Q_j, so that no link is excluded.
        excludes_own_only: whether each beam excludes just its one own link.
        woodbury: whether Q⁻¹ is held as a row for each link (N), and not for each antenna (W).
        has_leak: whether the surrogate has a leak e, one number for each link and transmitter.
        leak_width: the size w of the blocks of a leak that is a matrix, and otherwise 0.
    """

    own_beam: np.ndarray
    first_own: np.ndarray
    own_link: np.ndarray
    interferes: np.ndarray
    decodes: np.ndarray
    excluded: np.ndarray
    antenna_budgets: np.ndarray
    transmitters: int
    budgets: int
    bands: int
    antennas: int
    first_antenna: int
    first_budget: int
    per_transmitter: bool
    masked: bool
    excludes_own_only: bool
    woodbury: bool
    has_leak: bool
    leak_width: int

    @classmethod
    def build(
        cls,
        own_beam: np.ndarray,
        interferes: np.ndarray,
        in_budget: np.ndarray,
        transmitters: int,
        bands: int,
        cluster: int | None,
        leak_width: int | None,
    ) -> Self:
        """Choose the cheapest form for these sizes.

        `interferes` is m, [L, J]. `in_budget` [P, M] says whether each budget weighs each antenna. `cluster`
        is the size of the largest cluster, or None without clusters. `leak_width` is None without a leak,
        0 for a leak that is one number, and else the size of its blocks.
        """
        (links, beams), antennas = interferes.shape, cluster or in_budget.shape[1]
        masks = aligned(2, beams, _row_length(links, antennas))
        masks[0] = 1
        masks[0, :, :links] = interferes.T
        masks[1, own_beam, np.arange(links)] = 1
        excluded, woodbury = _marked_rows(~interferes), antennas > max(2 * links, 2 * WIDTH)
        woodbury = woodbury and (leak_width or 0) <= 1  # it needs Q to be diagonal plus rank L
        masked = not woodbury and (cluster is not None or len(excluded) > _MAX_EXCLUDED)
        return cls(
            own_beam,
            np.concatenate([[0], np.bincount(own_beam).cumsum()]),
            own_beam.argsort(),
            masks[0],
            masks[1],
            np.ascontiguousarray(excluded[: 0 if masked else None].T),
            _marked_rows(in_budget),
            transmitters,
            len(in_budget),
            bands,
            antennas,
            padded(links),
            links if bands == 1 else bands * padded(links),
            cluster is None and not masked,
            masked,
            links == beams and bool((masks[0] + masks[1] == 1).all()),
            woodbury,
            leak_width == 0,
            leak_width or 0,
        )


def _marked_rows(marks: np.ndarray) -> np.ndarray:
    """For a boolean matrix, the rows that are true in each column, from the top and padded with −1."""
    columns, rows = marks.T.nonzero()
    listed = np.full((marks.sum(0).max(), marks.shape[1]), -1)
    listed[np.arange(len(rows)) - columns.searchsorted(columns), columns] = rows
    return listed


def _row_length(links: int, antennas: int) -> int:
    """The padded number of columns. Long rows take an odd number of groups, to avoid cache conflicts."""
    groups = (padded(links) + padded(antennas)) // WIDTH
    return WIDTH * (groups | 1 if groups >= 8 else groups)


class BeamWorkspace(NamedTuple):
    """One thread's arrays for one sample. Beams are stored in *slots*, which are sorted by block.

    Attributes:
        slot_beam: [J], the beam in each slot.
        first_slot, tx: [blocks + 1] and [blocks], each block's first slot and its transmitter.
        antenna_count, antenna: [blocks] and [blocks, antennas], how many antennas a block uses, and which.
        budget, budget_weight: [blocks, E, antennas], those antennas' budgets among all B · P, and their
            weights in them.
        channels: [F, blocks, antennas, links], g on each block's antennas.
        leak: [F, blocks, links], e for each block's transmitter.
        leak_matrices: [F, blocks, antennas · w, links], the leak T_l on each block's antennas. Here
            and in the next entry, w is `leak_width`, and not the columns' weights.
        partners, mixed_leak, leak_factor: [blocks, antennas, 2], and twice [antennas, w] for the block in
            hand, as in `leak_matrices.py`.
        basis: [F, blocks, rows, columns], W or N.
        inverse_weights: [F, blocks, columns], 1 / w.
        signal: [F, columns], α.
        amplitude: [F, J, columns], vᴴx: the present beams.
        maximiser: [F, J, columns], v̂ᴴx: the beams that maximise the Lagrangian.
        slope: [F, J, columns], z.
        rank_one: [F, R, J, columns], the vector u of each excluded link.
        received: [F, blocks, columns], Σ_j m |vᴴx|² over each block's beams.
        signal_term: [F, L], 2α Re(gᴴv) for each link's own beam.
        beam_scale: [B], the factor that brings each transmitter's beams within its budgets.
        budget_use: [B · P], the power of a step in each budget.
        weights: [columns], w for the block in hand.
        change: [columns], a change in each column's value for that block.
        strip: [WIDTH, columns], some rows of that block's Schur complement.
        coefficients: [beams, rows], combinations of the rows of `basis`.
        rhs, solution: [beams of a block · max(R, 1), columns], the input and the output of `solve_q`.
    """

    slot_beam: np.ndarray
    first_slot: np.ndarray
    tx: np.ndarray
    antenna_count: np.ndarray
    antenna: np.ndarray
    budget: np.ndarray
    budget_weight: np.ndarray
    channels: np.ndarray
    leak: np.ndarray
    leak_matrices: np.ndarray
    partners: np.ndarray
    mixed_leak: np.ndarray
    leak_factor: np.ndarray
    basis: np.ndarray
    inverse_weights: np.ndarray
    signal: np.ndarray
    amplitude: np.ndarray
    maximiser: np.ndarray
    slope: np.ndarray
    rank_one: np.ndarray
    received: np.ndarray
    signal_term: np.ndarray
    beam_scale: np.ndarray
    budget_use: np.ndarray
    weights: np.ndarray
    change: np.ndarray
    strip: np.ndarray
    coefficients: np.ndarray
    rhs: np.ndarray
    solution: np.ndarray

    @classmethod
    def allocate(cls, structure: BeamStructure) -> Self:
        (beams, width), (_, stages) = structure.interferes.shape, structure.excluded.shape
        bands, antennas, links = structure.bands, structure.antennas, len(structure.own_beam)
        blocks = structure.transmitters if structure.per_transmitter else beams
        rows = links if structure.woodbury else antennas
        block_beams = beams if structure.per_transmitter else 1
        matrices, partners, mixed, factor = _NO_LEAK_MATRICES
        if size := structure.leak_width:
            matrices = aligned(bands, blocks, antennas * size, padded(links), dtype=complex)
            partners = np.zeros((blocks, antennas, 2), np.int64)
            mixed, factor = np.zeros((2, antennas, size), complex)
        return cls(
            slot_beam=np.zeros(beams, np.int64),
            first_slot=np.zeros(blocks + 1, np.int64),
            tx=np.zeros(blocks, np.int64),
            antenna_count=np.zeros(blocks, np.int64),
            antenna=np.zeros((blocks, antennas), np.uint32),
            budget=np.zeros((blocks, len(structure.antenna_budgets), antennas), np.uint32),
            budget_weight=aligned(blocks, len(structure.antenna_budgets), antennas),
            channels=aligned(bands, blocks, antennas, _row_length(links, 0), dtype=complex),
            leak=aligned(bands, blocks, padded(links) * structure.has_leak),
            leak_matrices=matrices,
            partners=partners,
            mixed_leak=mixed,
            leak_factor=factor,
            basis=aligned(bands, blocks, rows, width, dtype=complex),
            inverse_weights=aligned(bands, blocks, width),
            signal=aligned(bands, width),
            amplitude=aligned(bands, beams, width, dtype=complex),
            maximiser=aligned(bands, beams, width, dtype=complex),
            slope=aligned(bands, beams, width, dtype=complex),
            rank_one=aligned(bands, stages, beams, width, dtype=complex),
            received=aligned(bands, blocks, width),
            signal_term=aligned(bands, links),
            beam_scale=aligned(structure.transmitters),
            budget_use=aligned(padded(structure.transmitters * structure.budgets)),
            weights=aligned(width),
            change=aligned(width),
            strip=aligned(WIDTH, width),
            coefficients=aligned(block_beams, padded(rows), dtype=complex),
            rhs=aligned(block_beams * max(stages, 1), width, dtype=complex),
            solution=aligned(block_beams, width, dtype=complex),
        )


class BeamArrays(Protocol):
    """The part of a `BeamSurrogate` that the kernels below `beamforming.py` read."""

    @property
    def structure(self) -> BeamStructure: ...
    @property
    def work(self) -> BeamWorkspace: ...
