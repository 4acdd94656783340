"""The experiments of Khan and Adve's "Percentile Optimization in Wireless Networks", Part II."""

from typing import NamedTuple


class ExperimentSpec(NamedTuple):
    """Where an experiment is defined, and how many random draws it takes.

    Attributes:
        module: the module of this package that defines its `Experiment`, under its name in capitals.
        draws: the draws of a full run.
        quick_draws: the draws of a quick run.
        batch: the draws that are solved between two saves.
    """

    module: str
    draws: int
    quick_draws: int
    batch: int


# In the paper's order.
EXPERIMENTS = {
    "mqft-convergence": ExperimentSpec("beamforming", draws=500, quick_draws=20, batch=50),
    "wmse-convergence": ExperimentSpec("beamforming", draws=500, quick_draws=20, batch=50),
    "baselines": ExperimentSpec("beamforming", draws=200, quick_draws=10, batch=20),
    "tradeoff": ExperimentSpec("hybrids", draws=200, quick_draws=5, batch=10),
    "per-cell-10": ExperimentSpec("hybrids", draws=100, quick_draws=3, batch=5),
    "per-cell-5": ExperimentSpec("hybrids", draws=100, quick_draws=3, batch=5),
    "bands": ExperimentSpec("bands", draws=100, quick_draws=5, batch=10),
    "proportional-fair": ExperimentSpec("hybrids", draws=200, quick_draws=10, batch=20),
    "long-term": ExperimentSpec("long_term", draws=10, quick_draws=1, batch=2),
}
