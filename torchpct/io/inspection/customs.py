"""How usual a naming of axes is, before any value is seen: which axes, how long, and in what order.

The numbers are judgements of what the literature simulates. They are odds, so only their ratios matter.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

_LENGTHS = np.arange(2, 20_001)
_KINDS = {
    "any": lambda n: n > 0,
    "even": lambda n: n % 2 == 0,
    "binary": lambda n: n & (n - 1) == 0,
    "round": lambda n: n % np.where(n <= 50, 5, 10 ** np.floor(np.log10(n - 0.5)) // 2).clip(5) == 0,
    "square": lambda n: np.sqrt(n) % 1 == 0,
    "hexagonal": lambda n: np.isin(n, (3, 7, 19, 21, 57)),
    "blocks": lambda n: n % 12 == 0,
}
# The median length, the spread of its logarithm, and the share of each kind of number.
_SIZES = {
    "sample": (80, 1.6, {"round": 0.55, "binary": 0.15, "any": 0.3}),
    "band": (32, 1.1, {"binary": 0.65, "blocks": 0.15, "any": 0.2}),
    "user": (6, 0.85, {"any": 0.65, "even": 0.25, "binary": 0.1}),
    "cell": (4, 0.7, {"hexagonal": 0.4, "square": 0.15, "any": 0.45}),
    "tx": (4, 0.7, {"hexagonal": 0.35, "square": 0.1, "any": 0.55}),
    "site": (24, 0.9, {"round": 0.35, "square": 0.25, "binary": 0.2, "any": 0.2}),
    "rx_ant": (2, 0.45, {"binary": 0.75, "any": 0.25}),
    "tx_ant": (11, 1.05, {"binary": 0.72, "even": 0.17, "any": 0.11}),
}
ROLES = tuple(_SIZES)


@functools.cache
def length_odds(role: str, length: int) -> float:
    """The probability that such an axis has this length."""
    shares = _SIZES[role][2]
    own = np.array([length])
    return sum(
        share * _weights(role, kind, own).item() / _total(role, kind) for kind, share in shares.items()
    )


def _weights(role: str, kind: str, lengths: np.ndarray) -> np.ndarray:
    median, spread, _ = _SIZES[role]
    density = (1 + (np.log(lengths / median) / spread) ** 2 / 6) ** -3.5  # Student's t, for its tails
    spacing = {"binary": 0, "round": 0, "hexagonal": 0, "square": 0.5}.get(kind, 1)
    return _KINDS[kind](lengths) * density / lengths**spacing


@functools.cache
def _total(role: str, kind: str) -> float:
    return float(_weights(role, kind, _LENGTHS).sum())


def network_odds(roles: Sequence[str], lengths: Sequence[int], gains: bool) -> float:
    """How usual a network with these axes is. It is 0 for what is no network."""
    sizes = dict(zip(roles, lengths, strict=True))
    stations = "site" if "site" in sizes else "cell" if "cell" in sizes else "tx" if "tx" in sizes else ""
    if (
        "user" not in sizes
        or {"site", "tx"} <= sizes.keys()
        or sizes.get("cell") not in (None, sizes.get("tx"))
    ):
        return 0.0
    users, count = sizes["user"] * sizes.get("cell", 1), sizes.get("site", sizes.get("tx", 1))
    receive, antennas = sizes.get("rx_ant", 1), sizes.get("tx_ant", 1)
    odds = (0.15, 0.85, 0.03, 0.003)[min(roles.count("sample"), 3)]
    if gains:
        odds *= {"": 0.12, "tx": 0.68, "cell": 0.2}[stations]
        odds *= (0.1 if "band" in sizes else 0.9) if stations else (0.95 if "band" in sizes else 0.05)
    else:
        odds *= {"": 0.6, "tx": 0.2, "cell": 0.08, "site": 0.12}[stations] * (
            0.12 if "band" in sizes else 0.88
        )
        bare = {"": 0.005, "site": 0.3}.get(stations, 0.06)
        odds *= (1 - bare) if antennas > 1 else bare
        odds *= 1 if receive == 1 else 0.15 if stations == "site" else 0.45
        odds *= 0.05 * antennas / receive if receive > antennas else 1
        load = users / (count * antennas)
        odds *= 1 if load <= 1 else max(0.3 / load, 0.02)
    if stations == "site":
        odds *= length_odds("tx_ant", 4 * antennas) / length_odds("tx_ant", antennas) if antennas > 1 else 1
        odds *= (1 if count > users else 0.25) * (1 if "sample" in sizes else 0.3)
    if stations == "cell":
        odds /= length_odds("cell", count)  # it is the number of transmitters again
    if stations == "tx":
        # The usual lengths are those of one cell's users.
        each = users // count
        even = 0.0 if users % count else 0.25 if each == 1 else 0.75 * length_odds("user", each)
        uneven = length_odds("user", max(2, each)) / count * (1 if users > count else 0.3)
        odds *= (0.6 * even + 0.4 * uneven) / length_odds("user", users)
    return odds


def order_odds(roles: Sequence[str], matlab: bool, table: bool) -> float:
    """How usual this order is among the orders of the same axes."""
    odds = 1.0
    if "sample" in roles:
        usual, other = (roles[-1], roles[0]) if matlab else (roles[0], roles[-1])
        odds *= (5 if usual == "sample" else 2 if other == "sample" else 1) * len(roles) / (len(roles) + 5)
    for first, second, ratio in (
        ("user", "tx_ant", 0.8 if matlab else 1.6),
        ("user", "tx", 3 if table else 1.5),
        ("rx_ant", "tx_ant", 1.6),
        ("cell", "tx", 1.5),
    ):
        if first in roles and second in roles:
            odds *= math.sqrt(ratio) ** (1 if roles.index(first) < roles.index(second) else -1)
    if "rx_ant" in roles and "tx_ant" in roles:
        odds *= 1.3 if abs(roles.index("rx_ant") - roles.index("tx_ant")) == 1 else 0.8
    return odds
