"""Ranking the namings of an array's axes by Bayes' rule: custom, times what its values and names show."""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torchpct.io.inspection import customs
from torchpct.io.inspection.names import Count
from torchpct.io.inspection.patterns import Patterns

Roles = tuple[str, ...]

_BEAM = 1500
_LINKS = {"user", "cell", "tx", "site"}
# These differ in what is to be solved, and not in their values.
_SAME_DATA = {"band": "sample", "site": "tx"}
_KINDS = ("white", "turning", "sloped", "steady", "smooth", "fixed")
# The probability of each of those relations between neighbours, along each axis.
_NEIGHBOURS = {
    "sample": (0.73, 0.007, 0.008, 0.025, 0.08, 0.15),
    "band": (0.2, 0.15, 0.5, 0.03, 0.06, 0.06),
    "rx_ant": (0.55, 0.17, 0.06, 0.17, 0.01, 0.04),
    "tx_ant": (0.3, 0.35, 0.08, 0.19, 0.065, 0.015),
    **dict.fromkeys(_LINKS, (0.965, 0.008, 0.008, 0.008, 0.005, 0.006)),
}
# The probability that the direction of the waves changes along each axis.
_CHANGED = {"sample": 0.5, "band": 0.1, "rx_ant": 0.1, "tx_ant": 0.1, **dict.fromkeys(_LINKS, 0.96)}


@dataclass(frozen=True)
class Clues:
    """All that is known of the axes of an array that are longer than 1.

    Attributes:
        allowed: the roles that each axis can have at all.
        orders: the odds of whole orders that a known program writes.
    """

    lengths: tuple[int, ...]
    patterns: Patterns
    allowed: Sequence[Sequence[str]]
    counts: Sequence[Count] = ()
    orders: Mapping[Roles, float] = field(default_factory=dict)
    gains: bool = False
    matlab: bool = False
    table: bool = False


@dataclass(frozen=True)
class Naming:
    """A role for each axis, its probability, and the likelihood of the file's values and names under it."""

    roles: Roles
    probability: float
    evidence: float


def rank(clues: Clues) -> list[Naming]:
    """The namings, likeliest first. Those that no values can tell apart count as one, under the likeliest."""
    groups: dict[Roles, list[Naming]] = defaultdict(list)
    for roles in {*_shortlist(clues), *clues.orders}:
        odds = customs.network_odds(roles, clues.lengths, clues.gains)
        if odds and all(role in allowed for role, allowed in zip(roles, clues.allowed, strict=True)):
            odds *= math.prod(map(customs.length_odds, roles, clues.lengths))
            odds *= customs.order_odds(roles, clues.matlab, clues.table)
            evidence = _evidence(roles, clues) * clues.orders.get(roles, 1)
            groups[tuple(_SAME_DATA.get(role, role) for role in roles)].append(
                Naming(roles, odds * evidence, evidence)
            )
    total = sum(naming.probability for group in groups.values() for naming in group)
    namings = []
    for group in groups.values():
        best = max(group, key=lambda naming: (naming.probability, naming.roles))
        namings.append(Naming(best.roles, sum(naming.probability for naming in group) / total, best.evidence))
    return sorted(namings, key=lambda naming: (-naming.probability, naming.roles))


def _shortlist(clues: Clues) -> list[Roles]:
    """The best namings by what each axis shows alone. Seven axes have too many to score in full."""
    beam: list[tuple[float, Roles]] = [(1.0, ())]
    for axis, length in enumerate(clues.lengths):
        ratio = clues.patterns.path_loss[axis]
        own = {
            role: customs.length_odds(role, length) ** 0.5
            * _own_evidence(axis, role, clues)
            * (0.2 + 0.8 * ratio if role in _LINKS else 0.5 + 0.5 * ratio if role == "sample" else 1)
            for role in clues.allowed[axis]
        }
        longer = (
            (score * odds * (0.1 if role in roles else 1), (*roles, role))
            for score, roles in beam
            for role, odds in own.items()
            if role == "sample" or role not in roles
        )
        beam = heapq.nlargest(_BEAM, longer)
    return [roles for _, roles in beam]


def _own_evidence(axis: int, role: str, clues: Clues) -> float:
    named = (
        count.odds for count in clues.counts if (count.role, count.length) == (role, clues.lengths[axis])
    )
    kind, bearing = clues.patterns.neighbours[axis].kind, clues.patterns.bearings[axis]
    odds = _NEIGHBOURS[role][_KINDS.index(kind)] if kind else 1
    odds *= {"changed": _CHANGED[role], "kept": 1 - _CHANGED[role]}.get(bearing, 1)
    return odds * max(named, default=1)


def _evidence(roles: Roles, clues: Clues) -> float:
    patterns = clues.patterns
    odds = _path_loss(roles, patterns.path_loss)
    odds *= math.prod(_own_evidence(axis, role, clues) for axis, role in enumerate(roles))
    for group in patterns.lasting:
        # Independent drops have no pattern of their own, and move the users, not the stations.
        named = {_SAME_DATA[roles[axis]] if roles[axis] == "site" else roles[axis] for axis in group}
        odds *= 0.15 if named in ({"sample"}, {"sample", "tx"}) else 1
    users = "cell" if "cell" in roles else "user"
    for first, second in patterns.homes:
        if (roles[first], roles[second]) == (users, "tx"):
            odds *= 50 * (10 if second in patterns.bound else 1)
    if "cell" in roles and not patterns.homes:
        odds *= 0.1
    return odds


def _path_loss(roles: Roles, ratios: Sequence[float]) -> float:
    """The likelihood over the ways to simulate: no path loss, one drop, a drop a sample, a level a sample."""
    several = bool({"tx", "site"} & {*roles})
    models: tuple[tuple[float, set[str]], ...] = (
        (0.1 if several else 0.3, set()),
        (0.35, _LINKS),
        (0.55 if several else 0.35, {*_LINKS, "sample"}),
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
