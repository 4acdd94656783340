"""Rank the ways to name an array's axes by Bayes' rule.

The prior says how usual the sizes and the order are (`axis_priors`). The likelihood comes from the values
(`axis_statistics`) and from the counts in the file's names (`name_hints`).
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchpct.io.inspection import axis_priors
from torchpct.io.inspection.axis_statistics import AxisStatistics
from torchpct.io.inspection.name_hints import LengthHint

Roles = tuple[str, ...]  # the name that `--axes` gives to each axis longer than 1

_BEAM_WIDTH = 1500  # namings kept by the search; too few inflate the support of those that remain
_LINK_ROLES = {"user", "cell", "tx", "site"}  # along which path loss varies
_CORRELATIONS = ("none", "steering", "delay", "smooth")
# For each role, the probability of each of those kinds of phase correlation.
_CORRELATION_PROBABILITY = {
    "sample": (0.73, 0.007, 0.008, 0.255),
    "band": (0.02, 0.2, 0.6, 0.18),
    "rx_ant": (0.55, 0.17, 0.06, 0.22),
    "tx_ant": (0.3, 0.35, 0.08, 0.27),
    **dict.fromkeys(_LINK_ROLES, (0.965, 0.008, 0.008, 0.019)),
}


@dataclass(frozen=True)
class AxisEvidence:
    """All that is known of those axes of an array that are longer than 1.

    Attributes:
        lengths: the length of each axis.
        statistics: what the values show.
        allowed: the roles that each axis can have at all.
        hints: the lengths that the file's names give to some roles.
        gains: whether the values are real gains.
        matlab: whether it is a MATLAB file.
    """

    lengths: tuple[int, ...]
    statistics: AxisStatistics
    allowed: Sequence[Sequence[str]]
    hints: Sequence[LengthHint]
    gains: bool
    matlab: bool


class Naming(NamedTuple):
    """A role for each axis, and how well it is supported.

    Attributes:
        roles: the roles.
        probability: the posterior probability, by which namings are sorted.
        support: the posterior probability under a cautious prior, by which confidence is judged. That prior
            is the square root of the one for sizes, and ignores the order. So the prior alone never separates
            two axes of equal length, and separates others only where it is very uneven.
    """

    roles: Roles
    probability: float
    support: float


def rank_namings(evidence: AxisEvidence) -> list[Naming]:
    """The namings that give a network, with the most probable first."""
    scores = []
    for roles in _beam_search(evidence):
        if prior := axis_priors.size_prior(roles, evidence.lengths, evidence.gains):
            likelihood, order = _likelihood(roles, evidence), axis_priors.order_prior(roles, evidence.matlab)
            scores.append((likelihood * prior * order, likelihood * math.sqrt(prior), roles))
    total, total_support = sum(score[0] for score in scores), sum(score[1] for score in scores)
    return [Naming(roles, p / total, s / total_support) for p, s, roles in sorted(scores, reverse=True)]


def explain(roles: Roles, evidence: AxisEvidence) -> list[str]:
    """Sentences on what the values and names show along axes with these roles."""
    found = evidence.statistics
    sizes = set(zip(roles, evidence.lengths, strict=True))
    correlated = [r for r, kind in zip(roles, found.correlation, strict=True) if kind not in ("none", "")]
    facts = {
        "Path loss varies along": [r for r, ratio in zip(roles, found.path_loss, strict=True) if ratio > 10],
        "Neighbours are correlated along": correlated,
        "Users are strongest at their own": ["tx"] * _matches_own_cell(roles, found),
        "The lengths match": [hint.source for hint in evidence.hints if (hint.role, hint.length) in sizes],
    }
    return [f"{start} {', '.join(dict.fromkeys(words))}." for start, words in facts.items() if words]


def _beam_search(evidence: AxisEvidence) -> list[Roles]:
    """The best namings by what each axis shows alone, since seven axes have too many to score in full."""
    kept: list[tuple[float, Roles]] = [(1.0, ())]
    for axis, length in enumerate(evidence.lengths):
        ratio = evidence.statistics.path_loss[axis]
        factors = {
            role: axis_priors.length_prior(role, length) ** 0.5
            * _axis_likelihood(axis, role, evidence)
            * (0.2 + 0.8 * ratio if role in _LINK_ROLES else 0.5 + 0.5 * ratio if role == "sample" else 1)
            for role in evidence.allowed[axis]
        }
        extended = (
            (score * factor * (0.1 if role in roles else 1), (*roles, role))
            for score, roles in kept
            for role, factor in factors.items()
            if role == "sample" or role not in roles
        )
        kept = heapq.nlargest(_BEAM_WIDTH, extended)
    return [roles for _, roles in kept]


def _axis_likelihood(axis: int, role: str, evidence: AxisEvidence) -> float:
    """The likelihood of one axis's phase correlation and of the hints at its length, if it has this role."""
    kind, length = evidence.statistics.correlation[axis], evidence.lengths[axis]
    hinted = max((h.ratio for h in evidence.hints if (h.role, h.length) == (role, length)), default=1)
    return hinted * (_CORRELATION_PROBABILITY[role][_CORRELATIONS.index(kind)] if kind else 1)


def _likelihood(roles: Roles, evidence: AxisEvidence) -> float:
    """The likelihood of the file's values and names under a naming, up to a constant factor."""
    return (
        _path_loss_likelihood(roles, evidence.statistics.path_loss)
        * math.prod(_axis_likelihood(axis, role, evidence) for axis, role in enumerate(roles))
        * (50 if _matches_own_cell(roles, evidence.statistics) else 0.1 if "cell" in roles else 1)
    )


def _matches_own_cell(roles: Roles, statistics: AxisStatistics) -> bool:
    """Whether, under these roles, the users (or cells) are strongest at their own transmitter."""
    wanted = ("cell" if "cell" in roles else "user", "tx")
    return any((roles[first], roles[second]) == wanted for first, second in statistics.own_cell)


def _path_loss_likelihood(roles: Roles, ratios: Sequence[float]) -> float:
    """The likelihood of the path loss along each axis, averaged over four ways to simulate a network.

    They are: no path loss, one drop of users for all samples, a new drop in each sample, and one level a
    sample. `ratios` are those of `AxisStatistics.path_loss`.
    """
    several = bool({"tx", "site"} & {*roles})
    models: tuple[tuple[float, set[str]], ...] = (
        (0.1 if several else 0.3, set()),
        (0.35, _LINK_ROLES),
        (0.55 if several else 0.35, {*_LINK_ROLES, "sample"}),
        (0.005, {"sample"}),
    )
    # Two users may be equally strong, but hardly two stations at every user.
    ratios = [r * min(r, 1) if role in ("tx", "site") else r for role, r in zip(roles, ratios, strict=True)]
    total = 0.0
    for share, varying in models:
        # Any axis may break the rule, as unequal antennas or users at one distance do.
        chances = (0.995 if role in varying else 0.001 for role in roles)
        total += share * math.prod(p * ratio + 1 - p for p, ratio in zip(chances, ratios, strict=True))
    return total
