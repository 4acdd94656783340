"""The scores of beams on an evaluation set, and how they are named in the logs and printed.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.network import Network, rates, units
from torchpct.network.estimation import is_missed
from torchpct.network.robust import StochasticProblem
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.feasibility import meets_constraints
from torchpct.solvers.initialisers import matched_filter
from torchpct.training.data import Task
from torchpct.training.losses import utility_scale

# `fit` logs each validation twice, since TensorBoard opens at the name that sorts first.
FIT_PREFIXES = ("val", "at_validation")
_SEED = 2  # of the draws that score a stochastic design: those of `solve` with its default seed
# How each figure of a set is printed, by the suffix of its name in the logs.
FIGURES = {
    "": "{:.6g}",
    "_promised": " on the true channel, {:.6g} promised",
    "_missed": ", {:.1%} of the promised rates missed",
    "_drawn": " promised, {:.6g} on channels drawn from the error",
    "_drawn_missed": ", {:.1%} of the promised rates missed",
    "_loss": ", with a loss of {:.6g}",
    "_infeasible": "  {:.1%} infeasible",
}


class Score(NamedTuple):
    """The score of a model or a method on one evaluation set.

    Attributes:
        gain: the gain in mean utility over the matched filter, divided by that filter's mean `utility_scale`
            (its power for `least_power`). It is on the true channel if the set has one that was not drawn.
            Under "mean" and "outage" it is of their objective, which is taken over many true channels.
            A sample that misses a rate floor or a constraint on the estimate loses its whole scale.
        figures: by their suffix in `FIGURES`. "" is the mean utility, on the true channel if the set has
            one that was not drawn. "_loss" is the mean of a user's loss.
    """

    gain: float
    figures: dict[str, float]


def score(task: Task, beams: Tensor, status: Tensor, changed: Network | None = None) -> Score:
    """Score normalised beams [S, F, G, D, M], whose `status` [S] holds each sample's `Status._code`.

    The promised rates are those that `solve` reports under the task's design. If the model has `changed` the
    channel, its beams are scored on that network, and the matched filter still on the task's.
    """
    system, utility = units.build_problem(task.seen, task.utility)
    reference = matched_filter(system)

    def promise(system: System, beams: Tensor) -> tuple[Tensor, Tensor]:
        if task.design.stochastic:
            return StochasticProblem(task.seen, system, utility, task.design, _SEED).evaluate(beams)
        achieved = rates.user_rates(system, beams)
        return achieved, rates.utility_of_rates(system, utility, achieved, beams)

    promised, value = promise(
        system if changed is None else units.build_problem(changed, task.utility)[0], beams
    )
    reference_rates, reference_value = promise(system, reference)
    figures = {"": value}
    if task.network.true_channel is not None:
        actual = task.true_rates(system, beams)
        true_value = rates.utility_of_rates(system, utility, actual, beams)
        missed = is_missed(actual, promised)
        if task.truth_is_drawn:
            figures |= {"_drawn": true_value, "_drawn_missed": missed}
        else:
            figures = {"": true_value, "_promised": value, "_missed": missed}
        if not (task.truth_is_drawn or task.design.stochastic):
            value, reference_rates = true_value, task.true_rates(system, reference)
            reference_value = rates.utility_of_rates(system, utility, reference_rates, reference)

    infeasible = (status == Status.FLOORS_UNMET._code) | ~meets_constraints(system, beams)
    if system.rate.floors is not None or system.power.cones is not None:
        figures["_infeasible"] = infeasible
    if utility._subtracts_power:
        scale = system.power.cost(reference)
    else:
        scale = utility_scale(system, utility, reference_rates, reference)
    gain = torch.where(infeasible, -scale, value - reference_value).mean() / scale.mean()
    return Score(gain.item(), {suffix: each.double().mean().item() for suffix, each in figures.items()})


def metrics_of(scores: Mapping[str, Score], *prefixes: str) -> dict[str, float]:
    """Each set's figures as PREFIX/NAME and a suffix, and the sets' means as PREFIX/gain and PREFIX/loss."""
    metrics = {name + end: value for name, each in scores.items() for end, value in each.figures.items()}
    metrics["gain"] = fmean(each.gain for each in scores.values())
    if losses := [each.figures["_loss"] for each in scores.values() if "_loss" in each.figures]:
        metrics["loss"] = fmean(losses)
    return {f"{prefix}/{name}": value for prefix in prefixes for name, value in metrics.items()}


def describe(metrics: Mapping[str, float | Tensor], tag: str) -> str:
    """One set's figures as a line of text. `tag` is its PREFIX/NAME in the `metrics`."""
    found = {suffix: float(metrics[tag + suffix]) for suffix in FIGURES if tag + suffix in metrics}
    shown = (FIGURES[end].format(value) for end, value in found.items() if value or end != "_infeasible")
    return "".join(shown)
