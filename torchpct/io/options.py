"""How to read a channel file: the arguments of `open_channels`, which are also the command line's flags.

The options that describe the file are declared here. Those that set an argument of `Network` come from
its declaration in `network/settings.py`. This module does not import PyTorch.
"""

# ruff: noqa: RUF009 - `_option` and `_switch` return dataclass fields

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, make_dataclass
from typing import TYPE_CHECKING, Any

from torchpct.errors import InputError
from torchpct.io.layouts import LAYOUTS
from torchpct.network.settings import SETTINGS, Form

# The option that gives each setting. For an array like the channel, it gives the array's key.
OPTION_OF = {name: s.flag[2:].replace("-", "_") for name, s in SETTINGS.items() if s.flag}
# The options that give a setting in dBm.
DBM_OPTION_OF = {"noise_power": "noise_dbm", "max_power": "max_power_dbm"}
# The pairs of options of which only one may be given.
_EXCLUSIVE = ("axes", "layout"), ("gains", "amplitudes"), ("clusters", "cluster_size"), *DBM_OPTION_OF.items()
# The settings that have the channel's axes, and are read with it a few samples at a time.
LINK_ARRAYS = tuple(
    name for name, s in SETTINGS.items() if s.form in (Form.LINK_VALUES, Form.SITE_VALUES, Form.CHANNEL)
)


def flag(name: str) -> str:
    """The command line's spelling of an option or of a setting."""
    return "--" + OPTION_OF.get(name, name).replace("_", "-")


def is_given(value: Any) -> bool:
    """Whether an option has a value, or a switch is on. A value of 0 counts."""
    return value is not None and value is not False


def _option(text: str, metavar: str | None = None, **details: Any) -> Any:
    """A field whose metadata are the arguments of its flag, for argparse."""
    return field(default=None, metadata={"help": text, "metavar": metavar, **details})


def _switch(text: str) -> Any:
    return field(default=False, metadata={"help": text, "action": "store_true"})


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """The options that say what a file holds, and which part of it to read."""

    key: str | None = _option(
        "the channel array, as in H, sim.H or 'H{2}'; each * stacks numbered arrays", "NAME"
    )
    imag_key: str | None = _option("the array that holds the imaginary part", "NAME")
    axes: str | Sequence[str] | None = _option(
        "in turn: sample, band, user, cell, tx or rx, site, rx_ant, tx_ant, re_im, _ for length 1; "
        "'(user rx_ant)' is one axis that holds both, the last running fastest",
        "A,B,...",
    )
    sizes: str | Mapping[str, int] | None = _option(
        "the lengths of all but one of the axes in each pair of parentheses", "AXIS=N,..."
    )
    layout: str | None = _option("a known source's axes and conventions, in place of --axes", choices=LAYOUTS)
    subcarriers: str | None = _option(
        "what a layout's subcarriers are (default: samples)", choices=("samples", "bands")
    )
    conjugate: bool = _switch("the file is written for h^H x, not Hx")
    uplink: bool = _switch("the users send, and the base stations are the axis rx")
    gains: bool = _switch("real power gains |h|^2 [sample,] user, tx, for power control")
    amplitudes: bool = _switch("like --gains, for real amplitudes |h|")
    db: bool = _switch("the gains are in dB")
    loss_db: bool = _switch("the array holds positive path losses in dB, for power control")
    columns: str | Sequence[str] | None = _option(
        "a CSV file's columns of gains: headings, a pattern as in 'BS*', or A:B", "A,B,..."
    )
    extras: str | Sequence[str] | None = _option(
        "further arrays [sample, ...], which a model finds in network.extras", "A,B,..."
    )
    samples: str | slice | None = _option("the samples to use, as a Python slice", "A:B")
    users: Any = _option("the users to serve, as a Python slice or a list from 0", "A:B|0,7,12")

    @property
    def power_control(self) -> bool:
        """Whether the options say that the array holds a real number for each link."""
        return self.gains or self.amplitudes or self.loss_db


if TYPE_CHECKING:

    class _NetworkOptions(ReadingOptions):
        def __getattr__(self, name: str) -> Any: ...

else:
    _NAMES = [*OPTION_OF.values(), *DBM_OPTION_OF.values(), "max_total_power", "clusters"]
    _NetworkOptions = make_dataclass(
        "_NetworkOptions", [(name, Any, None) for name in _NAMES], bases=(ReadingOptions,), frozen=True
    )


@dataclass(frozen=True, kw_only=True)
class FileOptions(_NetworkOptions):
    """The `ReadingOptions`, and options that override the file's settings.

    Each setting with a flag has an option named after that flag. The others are `noise_dbm` and
    `max_power_dbm`, `max_total_power` for one budget in W that all users of a power-control problem share,
    and `clusters` for a mask in place of `cluster_size`.
    """

    def __post_init__(self) -> None:
        for pair in _EXCLUSIVE:
            if all(is_given(getattr(self, name)) for name in pair):
                raise InputError(f"Give --{pair[0].replace('_', '-')} or {flag(pair[1])}, not both.")
        if self.layout not in (None, *LAYOUTS):
            raise InputError(f"There is no layout {self.layout!r}. Choose from {', '.join(LAYOUTS)}.")
        if self.subcarriers not in (None, "samples", "bands"):
            raise InputError(f"--subcarriers is {self.subcarriers!r}. Choose samples or bands.")
        if self.subcarriers and not (self.layout and "subcarrier" in LAYOUTS[self.layout].orders[0].names):
            raise InputError(
                "--subcarriers needs a --layout that has them. In --axes, call that axis sample or band."
            )

    @classmethod
    def from_mapping(cls, options: Mapping[str, Any]) -> "FileOptions":
        """The options in a mapping, whose keys may come from a user's config."""
        known = [option.name for option in fields(cls)]
        if unknown := sorted(set(options) - set(known)):
            raise InputError(f"There is no file option {unknown[0]!r}. Choose from {', '.join(known)}.")
        return cls(**options)
