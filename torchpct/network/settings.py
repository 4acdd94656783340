"""Each setting of `Network`, declared once.

The constructors' arguments, their checks and documentation, slicing by sample, `replace`, the keys of
channel files and the command line's flags all come from these declarations. A setting's name is also its key
in a file. This module does not import PyTorch, so that the command line starts at once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import TYPE_CHECKING, Any

from torchpct.network.extras import Extras

if TYPE_CHECKING:
    from torch import Tensor

    from torchpct.network.constraints import Constraints


class Kind(StrEnum):
    """The four kinds of network, by the constructor that makes them, in the words of an error."""

    DOWNLINK = "beamforming"
    UPLINK = "uplink"
    GAINS = "power-control"
    COEFFICIENTS = "coefficient"


class Form(Enum):
    """The values and the shape that a setting takes. `per` is `Setting.per`. `forms.py` checks each."""

    NUMBER = auto()  # one real number, without a gradient
    COUNT = auto()  # one whole number from 1
    LEVELS = auto()  # real numbers: a scalar, [per], [sample, per] or [sample, 1]
    SHARED_LEVELS = auto()  # the same with no sample axis
    INDICES = auto()  # whole numbers from 0, [(sample,) user]
    LABELS = auto()  # whole numbers that use each of 0, 1, … up to the largest, [per]
    SITE_MASK = auto()  # booleans [(sample,) user, site]
    BUDGET_WEIGHTS = auto()  # real numbers [(sample,) budget, user]
    LINK_VALUES = auto()  # real numbers [sample, (band,) user, tx], or with all the axes of the channel
    LINK_MATRICES = auto()  # covariances [sample, (band,) user, tx, (site,) antenna, antenna]
    SITE_VALUES = auto()  # real numbers [sample, user, tx or site]
    CHANNEL = auto()  # an array like the network's own channel or gains
    NAMED_ARRAYS = auto()  # a mapping from names to arrays [sample, ...]
    CODE = auto()  # a Python object, which no file holds


# With this many axes, the first axis of a value is the sample. 0 stands for any number but none.
_SAMPLE_AXES = {
    Form.LEVELS: 2,
    Form.INDICES: 2,
    Form.SITE_MASK: 3,
    Form.BUDGET_WEIGHTS: 3,
    Form.LINK_VALUES: 0,
    Form.LINK_MATRICES: 0,
    Form.SITE_VALUES: 0,
    Form.CHANNEL: 0,
}
_ANTENNAS = (Kind.DOWNLINK, Kind.UPLINK)
SETTINGS: dict[str, Setting] = {}


@dataclass(kw_only=True)
class Setting:
    """The declaration of one argument and attribute of `Network`.

    Attributes:
        form: its values and shape.
        doc: its entry in the docstring of `Network`.
        per: what it has one value for, as `forms.axis_size` names it.
        unit: as an error names it.
        allow_zero, most: the range of a real value. It is positive otherwise.
        default: the value of a network that was given none, or that was pickled before the setting existed.
        kinds: the networks that take it.
        flag: its option on the command line, or None. For an array like the channel, it names a key.
        metavar, help: for that option.
        file_version: the first version of the channel format that holds it.
        in_any_file: whether its key counts in another program's file, which may mean something else by it.
        describes_channel: whether it only holds for a channel of this shape, so that `replace` drops it
            with that shape.
    """

    form: Form
    doc: str
    per: str = "network"
    unit: str = ""
    allow_zero: bool = False
    most: float = math.inf
    default: Any = None
    kinds: tuple[Kind, ...] = tuple(Kind)
    flag: str | None = None
    metavar: str = ""
    help: str = ""
    file_version: int = 1
    in_any_file: bool = False
    describes_channel: bool = False
    name: str = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, SETTINGS[name] = name, self
        setattr(owner, name, self.default)

    def has_sample_axis(self, axes: int) -> bool:
        """Whether a value with this many axes differs by sample."""
        return axes > 0 and _SAMPLE_AXES.get(self.form) in (0, axes)


def setting(form: Form, doc: str, **details: Any) -> Any:
    """A `Setting`, which type checkers take for its value."""
    return Setting(form=form, doc=doc, **details)


class NetworkSettings:
    """The attributes of `Network`. They are checked in this order, so a size may depend on an earlier one.

    Every network has a `channel`. Both kinds of power control also have `gains`, and only coefficients have
    `signal` and `interference`.
    """

    channel: Tensor
    gains: Tensor | None = None
    signal: Tensor | None = None
    interference: Tensor | None = None
    uplink: bool = False

    serving: Tensor = setting(
        Form.INDICES,
        'each user\'s transmitter b(k), [user] or [sample, user], counted from 0, or "strongest" for the '
        "largest Frobenius norm. One transmitter needs none.",
        kinds=(*_ANTENNAS, Kind.GAINS),
        flag="--serving",
        metavar="0,0,1,1|strongest",
        help="each user's transmitter, counted from 0",
        in_any_file=True,
    )
    loads: Tensor | None = setting(
        Form.BUDGET_WEIGHTS,
        "[(sample,) budget, user], for budgets Σ_k loads_lk p_k ≤ max_power_l over all bands.",
        kinds=(Kind.COEFFICIENTS,),
        file_version=2,
        in_any_file=True,
    )
    cells: Tensor | None = setting(
        Form.INDICES,
        "[(sample,) user], each user's cell for per-cell utilities. By default each has its own.",
        kinds=(Kind.COEFFICIENTS,),
        file_version=2,
    )
    noise_power: Tensor = setting(
        Form.LEVELS,
        "in W for each receive antenna and band, a scalar or [user], or in the uplink [rx].",
        per="receiver",
        unit="W",
        default=1.0,
        flag="--noise-power",
        metavar="W",
        help="the noise at each user, or at each base station with --uplink",
        in_any_file=True,
    )
    max_power: Tensor = setting(
        Form.LEVELS,
        "each transmitter's budget over all bands in W, a scalar or [tx].",
        per="budget",
        unit="W",
        default=1.0,
        flag="--max-power",
        metavar="W",
        help="the budget of each transmitter, or of each user with --gains or --uplink",
        in_any_file=True,
    )
    streams: int = setting(
        Form.COUNT,
        "the spatial streams of each user, whose rate is then the log-det rate.",
        default=1,
        kinds=_ANTENNAS,
        flag="--streams",
        metavar="N",
        help="the spatial streams of each user",
    )
    max_antenna_power: Tensor | None = setting(
        Form.LEVELS,
        "a further budget for each antenna in W, a scalar or [tx_ant].",
        per="antenna",
        unit="W",
        kinds=_ANTENNAS,
        flag="--max-antenna-power",
        metavar="W",
        help="a further budget for each antenna",
    )
    sites: Tensor | None = setting(
        Form.LABELS,
        "[tx_ant], the site of each antenna, where a transmitter stacks the antennas of several sites.",
        per="station antenna",
        kinds=_ANTENNAS,
        flag="--sites",
        metavar="N|0,0,1,1",
        help="where no axis is called site: the number of equal sites, or each antenna's site",
    )
    max_site_power: Tensor | None = setting(
        Form.LEVELS,
        "a further budget for each site in W, a scalar or [site].",
        per="site",
        unit="W",
        kinds=(Kind.DOWNLINK,),
        flag="--max-site-power",
        metavar="W",
        help="cell-free: the budget of each site, which makes --max-power optional",
    )
    clusters: Tensor | None = setting(
        Form.SITE_MASK,
        "booleans [(sample,) user, site], the sites that may serve each user, or a number N for its N "
        "sites of largest Frobenius norm. A multicast group has the sites of all its members.",
        kinds=_ANTENNAS,
        flag="--cluster-size",
        metavar="N",
        help="cell-free: each user's N strongest sites serve it; 0 for all",
        file_version=2,
    )
    groups: Tensor | None = setting(
        Form.LABELS,
        "[user], the multicast group of each user. A group shares a transmitter and a beamformer, has its "
        "weakest member's rate, and takes the place of a user in `min_rate`, utilities and results.",
        per="user",
        kinds=(Kind.DOWNLINK,),
    )
    min_rate: Tensor | None = setting(
        Form.SHARED_LEVELS,
        "floors on the rates in bit/s/Hz, a scalar or [user], 0 for none.",
        per="message",
        unit="bit/s/Hz",
        allow_zero=True,
        flag="--min-rate",
        metavar="R",
        help="a floor on each user's rate, in bit/s/Hz",
    )
    max_rate: float | None = setting(
        Form.NUMBER,
        "a cap on each stream's rate in each band, in bit/s/Hz.",
        unit="bit/s/Hz",
        flag="--max-rate",
        metavar="R",
        help="a cap on each stream's rate, in bit/s/Hz",
        file_version=2,
    )
    snr_gap_db: float = setting(
        Form.NUMBER,
        "the gap Γ of a practical code, which makes a stream's rate log₂(1 + SINR/Γ).",
        unit="dB",
        allow_zero=True,
        most=100,
        default=0.0,
        flag="--snr-gap-db",
        metavar="X",
        help="the gap G of a practical code: rates are log2(1 + SINR/G)",
        file_version=2,
    )
    bandwidth_hz: float | None = setting(
        Form.NUMBER,
        "the width of one band, for tables in Mbps.",
        unit="Hz",
        flag="--bandwidth-hz",
        metavar="HZ",
        help="the width of one band, to show Mbps",
        in_any_file=True,
    )
    csi_error: float = setting(
        Form.NUMBER,
        "a shorthand for an `error_variance` of this fraction of each link's mean power.",
        unit="linear terms",
        allow_zero=True,
        default=0.0,
        kinds=_ANTENNAS,
        flag="--csi-error",
        metavar="FRACTION",
        help="the estimation error, as a fraction of each link's power",
    )
    error_variance: Tensor | None = setting(
        Form.LINK_VALUES,
        "the variance of each entry of the true channel less `channel`, in the channel's own units, "
        "[sample, (band,) user, tx], or with the channel's axes to give each antenna or each of the `sites` "
        "its own. Rates are then the robust bound, which counts the error as noise.",
        unit="the channel's own units",
        allow_zero=True,
        flag="--error-key",
        metavar="NAME",
        help="the array of each link's error variance, with the axes of --axes that it has",
        file_version=3,
    )
    error_covariance: Tensor | None = setting(
        Form.LINK_MATRICES,
        "in place of `error_variance`, the C with E|e v|² = vᴴCv for each row e of a link's error, "
        "[sample, (band,) user, tx, tx_ant, tx_ant]. With one axis more than the channel, "
        "[…, tx, site, n, n], it has one block for each site of n antennas.",
        file_version=3,
    )
    true_channel: Tensor | None = setting(
        Form.CHANNEL,
        "the channel that `channel` estimates, of the same shape, or for power control the true gains. It "
        "only serves to score an answer: a method or a model gets a network without it.",
        flag="--true-key",
        metavar="NAME",
        help="the array of the true channel, on which the answer is scored",
        describes_channel=True,
    )
    large_scale: Tensor | None = setting(
        Form.SITE_VALUES,
        "the mean over the fading of |h|² for one entry of each link's true channel, [sample, user, tx], or "
        "with `sites` [sample, user, site]. Several transmitters with sites give tx × site values, those of "
        "tx 0 first. Coefficients take any number of sites, with 0 for those that do not serve the user.",
        unit="linear terms",
        allow_zero=True,
        flag="--large-scale-key",
        metavar="NAME",
        help="the array of each link's mean power gain, with the axes of --axes that it has",
        file_version=4,
        describes_channel=True,
    )
    extras: Extras = setting(
        Form.NAMED_ARRAYS,
        "further arrays [sample, ...] by name, for models and losses. No method reads them. The attribute "
        "is a read-only mapping of tensors, which is sliced, moved and saved with the network.",
        default=Extras({}),
        file_version=4,
    )
    constraints: Constraints | None = setting(
        Form.CODE, "any further convex `Constraints` on the beamformers."
    )

    @property
    def _kind(self) -> Kind:
        if self.gains is None:
            return Kind.UPLINK if self.uplink else Kind.DOWNLINK
        return Kind.GAINS if self.signal is None else Kind.COEFFICIENTS

    @property
    def _association(self) -> Tensor:
        """Each user's base station: `serving`, or for coefficients their `cells` if they have any."""
        return self.serving if self.cells is None else self.cells

    @property
    def _has_error(self) -> bool:
        """Whether the channel is an estimate, with an error in any of the forms of `NO_ERROR`."""
        return bool(self.csi_error) or self.error_variance is not None or self.error_covariance is not None


# The ways of giving the estimation error, each with its value in a network that has none.
NO_ERROR = {name: SETTINGS[name].default for name in ("csi_error", "error_variance", "error_covariance")}

# The arrays that each kind of network is made from.
CHANNEL_ARRAYS = {
    Kind.DOWNLINK: ("channel",),
    Kind.UPLINK: ("channel",),
    Kind.GAINS: ("gains",),
    Kind.COEFFICIENTS: ("signal", "interference"),
}


def settings_of(kind: Kind) -> dict[str, Setting]:
    """The settings that this kind of network takes."""
    return {name: declared for name, declared in SETTINGS.items() if kind in declared.kinds}


def per_sample(network: NetworkSettings) -> dict[str, Tensor]:
    """The tensors among the attributes whose first axis is the sample. `extras` holds further ones."""
    held = {
        name: getattr(network, name) for name in ("channel", "gains", "signal", "interference", *SETTINGS)
    }
    return {
        name: value
        for name, value in held.items()
        if hasattr(value, "ndim") and (name not in SETTINGS or SETTINGS[name].has_sample_axis(value.ndim))
    }
