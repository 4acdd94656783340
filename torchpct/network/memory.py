"""Refuse a problem that cannot fit in memory from its sizes alone, before anything large is made.

The estimates count only the largest arrays, so they are low, and what is refused could not have run.
"""

import os
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torchpct.errors import InputError
from torchpct.network.settings import NetworkSettings

_REAL, _COMPLEX = 8, 16
_REMEDIES = {
    "bands": "use at most {:,} of its {:,} bands",
    "users": "keep at most {:,} of its {:,} users",
    "tx_antennas": "use at most {:,} of its {:,} transmit antennas",
    "rx_antennas": "use at most {:,} of its {:,} receive antennas",
}


class Sizes(NamedTuple):
    """What the memory depends on. `cells` counts the transmitters, or an uplink's stations.

    `sites` counts those with a budget of their own, and `powers` says whether it is power control.
    """

    samples: int
    bands: int
    users: int
    cells: int
    rx_antennas: int
    tx_antennas: int
    streams: int = 1
    sites: int = 0
    antenna_budgets: bool = False
    uplink: bool = False
    powers: bool = False

    @classmethod
    def of(cls, network: NetworkSettings) -> "Sizes":
        shape = network.channel.shape
        users, cells, receive, transmit = shape[-4:]
        return cls(
            shape[0],
            shape[1] if len(shape) == 6 else 1,
            users,
            cells,
            receive,
            transmit,
            network.streams,
            0 if network.sites is None or network.max_site_power is None else int(network.sites.max()) + 1,
            network.max_antenna_power is not None,
            network.uplink,
            network.gains is not None,
        )

    def needed(self, updates: bool) -> int:
        """Bytes to hold the problem and find its rates, and with `updates` to run V-updates on it."""
        samples, bands, users, cells, receive, transmit = self[:6]
        if self.powers:  # the gains between all users, their cross terms, and the surrogate's
            return _REAL * bands * users**2 * (3 * samples + 1 if updates else 2 * samples)
        links, senders = users * self.streams, users if self.uplink else cells
        budgets = 1 + self.sites + self.antenna_budgets * transmit
        held = _COMPLEX * 2 * samples * bands * (users * cells * receive * transmit + links * transmit)
        held += _REAL * senders * budgets * transmit
        received = _COMPLEX * bands * (cells if self.uplink else 2 * links) * receive * links
        if not updates:
            return held + received
        directions = _COMPLEX * samples * bands * links * senders * transmit
        rows = 4 * links + senders * (min(transmit, links) + transmit * links // (links + transmit))
        tip = senders * budgets + (users if bands > 1 else 0)
        matrix = _REAL * (bands * links + tip) * (links + tip)
        return held + received + directions + _COMPLEX * bands * rows * (links + transmit) + matrix


def check(network: NetworkSettings, updates: bool = False) -> None:
    """Raise an `InputError` that names the sizes to reduce, if the network cannot fit."""
    if network.channel.device.type != "cpu" or (most := limit()) is None:
        return
    sizes = Sizes.of(network)
    if (needed := sizes.needed(updates)) <= most:
        return

    def largest(sizes: Sizes, name: str) -> int:
        """How many of one size fit in half the memory, which leaves room for what the estimate omits."""
        smaller: Callable[..., Sizes] = sizes._replace
        counts = range(1, getattr(sizes, name))
        return bisect_right(counts, most // 2, key=lambda n: smaller(**{name: n}).needed(True))

    one = sizes._replace(samples=1)
    if one.needed(updates) <= most:
        count = max(largest(sizes, "samples"), 1)
        remedy = f"solve at most {count:,} of its {sizes.samples:,} samples at a time"
    else:
        found = ((text, largest(one, name), getattr(one, name)) for name, text in _REMEDIES.items())
        remedy = ", or ".join(text.format(count, now) for text, count, now in found if count)
        remedy = "solve one sample at a time, and " * (sizes.samples > 1) + (
            remedy or "use a smaller network"
        )
    amounts = f"at least {needed / 1e9:,.1f} GB of memory, and there are {most / 1e9:,.1f} GB"
    raise InputError(f"This problem needs {amounts}: {remedy}.")


@cache
def limit() -> int | None:
    """The bytes that this process could ever have, or None where the system does not say."""
    try:
        import resource

        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (ImportError, ValueError, OSError):
        return None
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in _control_files():
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(file.read_text()))
    return min(value for value in limits if value > 0)


def _control_files() -> list[Path]:
    """Where a container or a batch system states its limit: in this process's cgroup, or one above it."""
    root, files = Path("/sys/fs/cgroup"), []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kind, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents) if kind in ("", "memory") else ():
                files.append(root / kind / folder / ("memory.limit_in_bytes" if kind else "memory.max"))
    return files
