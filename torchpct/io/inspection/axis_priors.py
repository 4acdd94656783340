"""Prior weights of the ways to name an array's axes: which roles occur, how long each is, and in what order.

The numbers are judgements of what the literature simulates, and only their ratios matter.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

_LENGTHS = np.arange(2, 20_001)
# For each role: the median length, the deviation of its logarithm, and the shares of powers of two and of
# round numbers among its lengths.
_SIZES = {
    "sample": (80, 1.6, 0.15, 0.55),
    "band": (32, 1.1, 0.65, 0.0),
    "user": (6, 0.85, 0.1, 0.05),
    "cell": (4, 0.7, 0.0, 0.0),
    "tx": (4, 0.7, 0.0, 0.0),
    "site": (24, 0.9, 0.2, 0.35),
    "rx_ant": (2, 0.45, 0.75, 0.0),
    "tx_ant": (11, 1.05, 0.72, 0.0),
}
ROLES = tuple(_SIZES)


def length_prior(role: str, length: int) -> float:
    """The probability that an axis with this role has this length. Very long axes count as 20,000 long."""
    return float(_length_distribution(role)[min(length, _LENGTHS[-1]) - 2])


@functools.cache
def _length_distribution(role: str) -> np.ndarray:
    """The probability of each of `_LENGTHS`: a mixture over any numbers, powers of two and round numbers.

    In each, ln(length) follows Student's t distribution, whose heavy tails leave room for unusual sizes.
    """
    median, deviation, binary, rounded = _SIZES[role]
    n = _LENGTHS
    density = (1 + (np.log(n / median) / deviation) ** 2 / 6) ** -3.5
    round_step = (10 ** np.floor(np.log10(n - 0.5)) // 2).clip(5)
    parts = np.stack([density / n, density * (n & (n - 1) == 0), density * (n % round_step == 0)])
    return np.array([1 - binary - rounded, binary, rounded]) @ (parts / parts.sum(1, keepdims=True))


def size_prior(roles: Sequence[str], lengths: Sequence[int], gains: bool) -> float:
    """The prior weight of a network with these axes and lengths, in any order, or 0 if they form none.

    `gains` says that the array holds real gains, and not complex channels.
    """
    sizes = dict(zip(roles, lengths, strict=True))
    stations = next((role for role in ("site", "cell", "tx") if role in sizes), "")
    cells_match = sizes.get("cell") in (None, sizes.get("tx"))
    if "user" not in sizes or {"site", "tx"} <= sizes.keys() or not cells_match:
        return 0.0
    prior = math.prod(map(length_prior, roles, lengths))
    prior *= (0.15, 0.85, 0.03, 0.003)[min(roles.count("sample"), 3)]
    if gains:
        prior *= {"": 0.12, "tx": 0.68, "cell": 0.2}[stations]
        prior *= 0.9 if ("band" in sizes) != bool(stations) else 0.07  # one station alone needs bands
    else:
        receive, antennas = sizes.get("rx_ant", 1), sizes.get("tx_ant", 1)
        prior *= {"": 0.6, "tx": 0.2, "cell": 0.08, "site": 0.12}[stations] * (0.14 if "band" in sizes else 1)
        prior *= 1 if antennas > 1 else {"": 0.005, "site": 0.4}.get(stations, 0.06)
        prior *= 1 if receive == 1 else 0.15 if stations == "site" else 0.45
        prior *= 0.05 * antennas / receive if receive > antennas else 1
    if stations == "cell":
        prior /= length_prior("cell", sizes["tx"])  # the same number must not count twice
    if stations == "tx":
        # The usual numbers of users are those of one cell, and cells often have equally many.
        per_cell, rest = divmod(sizes["user"], sizes["tx"])
        share = 0.5 * (rest == 0) + 0.4 / sizes["tx"] * (1 if per_cell else 0.3)
        prior *= share * length_prior("user", max(2, per_cell)) / length_prior("user", sizes["user"])
    if stations == "tx" and "sample" not in sizes:
        # One drop of many users among a few stations has the same values as many drops of a few users.
        as_drops = [{"user": "sample", "tx": "user"}.get(role, role) for role in roles]
        prior = max(prior, size_prior(as_drops, lengths, gains) / 20)
    return prior


def order_prior(roles: Sequence[str], matlab: bool) -> float:
    """The prior weight of this order among those of the same axes. In MATLAB, samples come last."""
    usual, opposite = (roles[-1], roles[0]) if matlab else (roles[0], roles[-1])
    prior = 2.0 if usual == "sample" else 0.8 if opposite == "sample" else 0.4 if "sample" in roles else 1.0
    # How much more often the first of a pair comes before the second than after it.
    pairs = {("user", "tx"): 1.5, ("rx_ant", "tx_ant"): 1.6, ("cell", "tx"): 1.5}
    for (first, second), ratio in {("user", "tx_ant"): 0.8 if matlab else 1.6, **pairs}.items():
        if first in roles and second in roles:
            prior *= ratio ** (0.5 if roles.index(first) < roles.index(second) else -0.5)
    return prior
