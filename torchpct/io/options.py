"""What a user says about a channel file: the command line's file flags, and the readers' arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from torchpct.errors import InputError
from torchpct.io.layouts import LAYOUTS


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """How to read a file. Values given here override those in the file.

    Attributes:
        key: the array that holds the channel. Each `*` stands for a number, and becomes a leading axis.
        imag_key: the array that holds its imaginary part.
        axes: the name of each axis, in the order that the writing program shows.
        layout: a name from `LAYOUTS`, in place of `axes`.
        subcarriers: whether a layout's subcarriers are "samples" or "bands".
        conjugate: the file is written for hᴴx, not Hx.
        uplink: the users send, and the base stations are the axis rx.
        gains: the array holds real power gains, for power control.
        db: the gains are in dB.
        loss_db: the array holds path losses in dB, which are gains in dB without their minus sign.
        columns: a table's columns of gains: headings, patterns such as `BS*`, or slices.
        samples: a slice, or its text.
        users: a slice, a list of numbers from 0, or the text of either.
        sites: the number of equal sites that the antennas make, or the site of each antenna.
        cluster_size: `clusters` as a number of sites, or 0 for all sites.
        noise_dbm, max_power_dbm: `noise_power` and `max_power` in dBm.

    The rest are the arguments of `Network`.
    """

    key: str | None = None
    imag_key: str | None = None
    axes: str | Sequence[str] | None = None
    layout: str | None = None
    subcarriers: str | None = None
    conjugate: bool = False
    uplink: bool = False
    gains: bool = False
    db: bool = False
    loss_db: bool = False
    columns: str | Sequence[str] | None = None
    samples: str | slice | None = None
    users: Any = None
    serving: Any = None
    noise_power: Any = None
    noise_dbm: Any = None
    max_power: Any = None
    max_power_dbm: Any = None
    bandwidth_hz: float | None = None
    streams: int | None = None
    max_antenna_power: Any = None
    sites: Any = None
    max_site_power: Any = None
    clusters: Any = None
    cluster_size: int | None = None
    snr_gap_db: float | None = None
    max_rate: float | None = None
    min_rate: Any = None
    csi_error: float | None = None

    def __post_init__(self) -> None:
        for first, second in (
            ("axes", "layout"),
            ("noise_power", "noise_dbm"),
            ("max_power", "max_power_dbm"),
            ("clusters", "cluster_size"),
        ):
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise InputError(f"Give {flag(first)} or {flag(second)}, not both.")
        if self.layout not in (None, *LAYOUTS):
            raise InputError(f"There is no layout {self.layout!r}. Choose from {', '.join(LAYOUTS)}.")
        if self.subcarriers not in (None, "samples", "bands"):
            raise InputError(f"--subcarriers is {self.subcarriers!r}. Choose samples or bands.")
        if self.subcarriers and not (self.layout and LAYOUTS[self.layout].has_subcarriers):
            raise InputError(
                "--subcarriers needs a --layout that has them. In --axes, call that axis sample or band."
            )

    @classmethod
    def from_mapping(cls, options: Mapping[str, Any]) -> "FileOptions":
        """The options in a mapping, whose keys may come from a user's config."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(set(options) - set(known)):
            raise InputError(f"There is no file option {unknown[0]!r}. Choose from {', '.join(known)}.")
        return cls(**options)


def flag(name: str) -> str:
    """The command line's spelling of an option."""
    return "--" + name.replace("_", "-")
