"""The vectors of the interior-point method, and the inputs and results of the samples that it solves.

`network/system.py` defines the sizes in the shapes.
"""

from typing import NamedTuple, Self

import numpy as np

from torchpct._kernels.interior_point.ldl import KktMatrix
from torchpct._kernels.interior_point.program import Program
from torchpct._kernels.interior_point.utility_graph import NodeValues
from torchpct._kernels.runtime.simd import aligned, padded


class SolverState(NamedTuple):
    """One thread's state for the sample that it is solving. `newton_step.py` defines the symbols.

    Each vector from `iterate` on has one entry for each unknown of the KKT matrix, in that matrix's order. An
    unknown is either a constraint row's multiplier or a variable.

    Attributes:
        kkt: the KKT matrix, and then its factors.
        nodes: the values in the utility's graph.
        constant: `Program.constant` and then `objective_constant`, with the sample's parameters added.
        coefficient: `Program.term_coefficient`, times the sample's parameters.
        iterate: the multiplier y of each row, and each variable x.
        slack: the slack w > 0 of each row, which equals the row's value h at the solution.
        residual: h at each row, and the Lagrangian's gradient c + Aᵀy at each variable.
        correction: what the Newton system adds to `residual`: the change in each row as the eliminated beams
            move to the Lagrangian's maximiser, and the corrector's second-order terms.
        step: the Newton direction (Δy, Δx).
        slack_step: the Newton direction Δw.
        target: the value of y · w at which the direction aims, for each row.
        scaling: the typical size of each of the utility's variables and of its rows' multipliers. It scales
            the regularisation of the KKT matrix.
        exp_rate: 2^z for each link's rate z without its offset. It is indexed by link.
    """

    kkt: KktMatrix
    nodes: NodeValues
    constant: np.ndarray
    coefficient: np.ndarray
    iterate: np.ndarray
    slack: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    step: np.ndarray
    slack_step: np.ndarray
    target: np.ndarray
    scaling: np.ndarray
    exp_rate: np.ndarray

    @classmethod
    def allocate(cls, program: Program) -> Self:
        size = len(program.constant)
        vectors = (vector[:size] for vector in aligned(9, padded(size)))
        loaded = np.zeros(size + 1), program.term_coefficient.copy()
        return cls(KktMatrix.allocate(program.pattern), NodeValues.allocate(program.graph), *loaded, *vectors)


class Subproblems(NamedTuple):
    """The V-updates of n samples that share a `Program`: their inputs, and the solution of each.

    Throughout the kernels, `index` counts these n samples, and `sample` is a place in the whole batch of S.

    Attributes:
        samples: [n], the place of each in the batch.
        sinr: [S, links], the SINRs over the SNR gap at the surrogate's anchor, where a solve starts.
        offset: [S, links] in bit/s/Hz, added to each link's rate before the utility is taken.
        parameters: [S, P], the P numbers of the programme that differ by sample.
        stop: [1], a flag that another thread sets to end every solve at its next step.
        iterate, slack: [n, unknowns], as in `SolverState`, at the solution.
        scale: [n], the utility's `NodeValues.scale` there plus the cost of power. It is 0 before any solve.
        gap: [n], the duality gap of the solution over `scale`, or infinity if a solve found none. It is
            at least a tenth of the complementarity over `scale`.
        objective: [n], the utility of the solution's surrogate rates, less its cost of power.
        steps: [n], the Newton steps taken so far.
    """

    samples: np.ndarray
    sinr: np.ndarray
    offset: np.ndarray
    parameters: np.ndarray
    stop: np.ndarray
    iterate: np.ndarray
    slack: np.ndarray
    scale: np.ndarray
    gap: np.ndarray
    objective: np.ndarray
    steps: np.ndarray

    @classmethod
    def allocate(cls, program: Program, samples: np.ndarray, *inputs: np.ndarray) -> Self:
        """Make room for the solutions. The `inputs` are the fields from `sinr` to `stop`."""
        vectors = np.zeros((2, len(samples), len(program.constant)))
        return cls._make([samples.copy(), *inputs, *vectors, *np.zeros((4, len(samples)))])
