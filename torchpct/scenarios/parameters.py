"""The parameters of a simulated network, and their checks."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal

from torchpct.errors import InputError
from torchpct.scenarios import hexagons

_CHOICES = {
    "geometry": ("hexagons", "square"),
    "sectors": (1, 3),
    "path_loss": ("bounded", "power-law", "itu-1411"),
    "wrap": ("user", "cell", "none"),
    "association": ("cell", "strongest"),
    **dict.fromkeys(
        ("uneven", "power_control", "uplink", "cell_free", "local_scattering", "pilot_clusters"),
        (False, True),
    ),
}


def _parameter(default: Any, meaning: str) -> Any:
    """A field whose `meaning` becomes the help of its command-line flag."""
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The attributes of `Scenario`.

    `cells` counts sites, but `users_per_cell` is for each station, of which a site has `sectors`.
    `tx_antennas` and `rx_antennas` are a station's and a user's, in the uplink too.
    """

    cells: int = _parameter(7, "base station sites: 1, 7 or 19 hexagons, or any number on a square")
    users_per_cell: int | tuple[int, ...] = _parameter(5, "one number, or one for each cell or sector")
    uneven: bool = _parameter(False, "put each user in a cell drawn at random, keeping the total")
    tx_antennas: int = _parameter(8, "antennas at each base station, in the uplink too")
    rx_antennas: int = _parameter(2, "antennas at each user")
    bands: int = _parameter(1, "frequency bands, with independent fading and one budget across them")
    power_control: bool = _parameter(False, "draw single-antenna power gains, with a budget for each user")
    spacing_m: float = _parameter(2000.0, "distance between neighbouring transmitters")
    min_distance_m: float = _parameter(0.0, "least distance from a user to a transmitter")
    path_loss: Literal["bounded", "power-law", "itu-1411"] = _parameter(
        "bounded", "(1 + d/d0)^-z, (d/d0)^-z, or the short-range model of ITU-R P.1411 at 2.4 GHz"
    )
    path_loss_exponent: float = _parameter(3.76, "z in the path loss")
    reference_distance_m: float = _parameter(0.392, "d0 in the path loss")
    wrap: Literal["user", "cell", "none"] = _parameter(
        "user", "use the image of each transmitter that is nearest the user, nearest its cell, or none"
    )
    shadowing_db: float = _parameter(0.0, "deviation of log-normal shadowing")
    tx_correlation: float = _parameter(0.0, "correlation of neighbouring transmit antennas, in [0, 1)")
    rx_correlation: float = _parameter(0.0, "correlation of neighbouring receive antennas, in [0, 1)")
    association: Literal["cell", "strongest"] = _parameter(
        "cell", "serve a user from its own cell, or from the strongest transmitter before fading"
    )
    max_power_dbm: float = _parameter(
        43.0, "budget of each base station, or of each user in power control and the uplink"
    )
    noise_dbm_per_hz: float = _parameter(-143.0, "noise density")
    bandwidth_hz: float = _parameter(20e6, "width of each band")
    geometry: Literal["hexagons", "square"] = _parameter(
        "hexagons", "a site at each hexagon's centre, or sites and users uniform over a square"
    )
    side_m: float = _parameter(1000.0, "side of the square")
    height_m: float = _parameter(0.0, "height of the sites above the users")
    sectors: int = _parameter(1, "base stations at each site: 1, or 3 with directional antennas")
    total_users: int = _parameter(0, "users spread over the whole network; 0 takes users_per_cell")
    rician_factor: float = _parameter(0.0, "power of the line of sight over that of the scattering, linear")
    paths: int = _parameter(0, "scattered paths of each link, which bound its rank; 0 for rich scattering")
    angular_spread_deg: float = _parameter(
        10.0, "deviation of the angles of paths or local scattering, at the station"
    )
    uplink: bool = _parameter(False, "the users transmit and the base stations receive")
    cell_free: bool = _parameter(False, "all base stations serve all users jointly")
    cluster_size: int = _parameter(0, "serve each user from this many strongest sites; 0 for no clusters")
    pilot_power_dbm: float | None = _parameter(
        None, "estimate the channels from uplink pilots, which each user sends with this power"
    )
    pilots: int = _parameter(0, "orthogonal pilots, shared if too few; 0 for one for each user's antenna")
    ageing: float | None = _parameter(
        None, "correlation of the measured channel with the one used, and of consecutive slots, in (0, 1]"
    )
    feedback_bits: int = _parameter(0, "bits that quantise each link's direction; 0 for no quantisation")
    max_distance_m: float = _parameter(
        0.0, "on a square, put users at most this far from their own transmitter; 0 for anywhere"
    )
    shadowing_distance_m: float = _parameter(
        0.0, "distance between users at which the correlation of their shadowing halves; 0 for none"
    )
    local_scattering: bool = _parameter(
        False, "correlate a station's antennas by Gaussian azimuths and elevations around each user's"
    )
    pilot_clusters: bool = _parameter(
        False, "cell-free: users take pilots in turn, and each site serves the strongest user of each pilot"
    )
    block_symbols: int = _parameter(
        0, "symbols in a coherence block, whose pilots then count against rates in Mbps; 0 for no such cost"
    )

    def __post_init__(self) -> None:
        for name in ("cells", "sectors", "tx_antennas", "rx_antennas", "bands"):
            check_whole(name, getattr(self, name), 1)
        for name in ("total_users", "paths", "cluster_size", "pilots", "feedback_bits", "block_symbols"):
            check_whole(name, getattr(self, name), 0)
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name} is {getattr(self, name)!r}. Choose from {choices}.")
        for name in ("spacing_m", "side_m", "reference_distance_m", "bandwidth_hz"):
            self._check_range(name, 0, math.inf, open_below=True)
        for name in (
            "height_m",
            "rician_factor",
            "angular_spread_deg",
            "max_distance_m",
            "shadowing_distance_m",
        ):
            self._check_range(name, 0, math.inf)
        for name in ("max_power_dbm", "noise_dbm_per_hz"):
            self._check_range(name, -300, 300)
        for name in ("tx_correlation", "rx_correlation"):
            self._check_range(name, 0, 1)
        self._check_range(
            "min_distance_m", 0, (self.side_m if self.geometry == "square" else self.spacing_m) / 2
        )
        self._check_range("path_loss_exponent", 0, 20)
        self._check_range("shadowing_db", 0, 100)
        self._check_users()
        self._check_together()
        self._check_estimation()

    @property
    def users(self) -> int:
        """K, the number of users in the network: `total_users`, or if that is 0, those of all cells."""
        counts = self.users_per_cell
        return self.total_users or (sum(counts) if isinstance(counts, tuple) else counts * self.stations)

    @property
    def stations(self) -> int:
        """The base stations: one for each sector of each site."""
        return self.cells * self.sectors

    @property
    def data_share(self) -> float:
        """The share 1 − pilots / `block_symbols` of a block that carries data, or 1 without a block length.

        Rates in bit/s/Hz are for each data symbol. A network's `bandwidth_hz` includes this factor.
        """
        return 1 - self._pilot_symbols / self.block_symbols if self.block_symbols else 1.0

    @property
    def _pilot_symbols(self) -> int:
        """τ, the number of orthogonal pilots, and so the length of each."""
        return self.pilots or self.users * self._fading_shape[-2]

    @property
    def _joint(self) -> bool:
        """Whether the base stations act as one array, as in a cell-free network."""
        return self.cell_free or self.cluster_size > 0

    @property
    def _uniform_on_square(self) -> bool:
        """Whether the users are placed on a square without regard to the sites."""
        return self.geometry == "square" and not self.max_distance_m

    @property
    def _fading_shape(self) -> tuple[int, ...]:
        """The shape of one sample's channel: [band, user, station, user's antenna, station's antenna]."""
        antennas = (1, 1) if self.power_control else (self.rx_antennas, self.tx_antennas)
        return (self.bands, self.users, self.stations, *antennas)

    @property
    def _noise_power(self) -> float:
        """The noise in W at each antenna, in each band."""
        return watts(self.noise_dbm_per_hz) * self.bandwidth_hz

    @property
    def _estimated(self) -> bool:
        """Whether the base stations have only estimates of the channels."""
        return self.pilot_power_dbm is not None or self.ageing is not None or self.feedback_bits > 0

    @property
    def _correlated_at_station(self) -> bool:
        """Whether the scattering is correlated among a station's antennas."""
        return self._fading_shape[-1] > 1 and bool(self.tx_correlation or self.paths or self.local_scattering)

    @property
    def _correlated_at_user(self) -> bool:
        """Whether the scattering is correlated among a user's antennas."""
        return self._fading_shape[-2] > 1 and bool(self.rx_correlation or self.paths)

    def _unused_parameters(self) -> dict[str, str]:
        """The parameters whose values make no difference here, each with a reason to follow "because"."""
        at_station = ("tx_correlation", "local_scattering", "angular_spread_deg")
        antennas = ("tx_antennas", "rx_antennas", "rx_correlation", *at_station)
        cases = [
            (self.tx_antennas == 1, at_station, "stations have single antennas"),
            (self.rx_antennas == 1, ("rx_correlation",), "users have single antennas"),
            (self.power_control, antennas, "power control has single antennas"),
            (
                not (self.paths or self.local_scattering),
                ("angular_spread_deg",),
                "it needs paths or local_scattering",
            ),
            (not self.shadowing_db, ("shadowing_distance_m",), "there is no shadowing"),
            (
                self.total_users or self._uniform_on_square,
                ("uneven",),
                "users are already spread at random",
            ),
            (
                self.path_loss == "itu-1411",
                ("path_loss_exponent", "reference_distance_m"),
                "itu-1411 has its own constants",
            ),
            (self.stations == 1, ("uneven", "association", "cell_free"), "there is one base station"),
            (self._joint, ("association",), "the base stations serve the users jointly"),
            (self.cluster_size, ("cell_free",), "clusters already make the network cell-free"),
        ]
        return {name: reason for holds, names, reason in cases if holds for name in names}

    def _check_range(self, name: str, low: float, high: float, *, open_below: bool = False) -> None:
        """Refuse a parameter outside [low, high), or outside (low, high) if `open_below`."""
        value = getattr(self, name)
        if not (isinstance(value, Real) and low <= float(value) < high) or (open_below and value == low):
            bracket = "(" if open_below else "["
            raise InputError(f"{name} is {value!r}. Give a number in {bracket}{low:g}, {high:g}).")

    def _check_users(self) -> None:
        """Check `users_per_cell`, and store a list as a tuple so that the scenario is hashable."""
        counts = self.users_per_cell
        if not isinstance(counts, list | tuple):
            check_whole("users_per_cell", counts, 1)
            return
        object.__setattr__(self, "users_per_cell", tuple(counts))
        for count in counts:
            check_whole("An entry of users_per_cell", count, 0)
        if len(counts) != self.stations or not any(counts):
            raise InputError(
                f"users_per_cell is {counts}. Give one number, or {self.stations} numbers that are not all 0."
            )

    def _check_together(self) -> None:
        """Refuse parameters that contradict each other, or of which one would be ignored."""
        square, correlated = self.geometry == "square", self.tx_correlation or self.rx_correlation
        faults = {
            f"cells is {self.cells}. Choose from {tuple(hexagons.RINGS)}, or take the geometry 'square'.": (
                not square and self.cells not in hexagons.RINGS
            ),
            f"total_users is {self.total_users}, which leaves users_per_cell unused. Change total_users, or "
            "set it to 0.": self.total_users and self.users_per_cell != Parameters.users_per_cell,
            "Users are uniform over a square, so users_per_cell must be one number.": (
                self._uniform_on_square and isinstance(self.users_per_cell, tuple)
            ),
            "max_distance_m is for the geometry 'square'. In hexagons, change spacing_m.": (
                self.max_distance_m and not square
            ),
            f"max_distance_m is {self.max_distance_m}. Give a distance from min_distance_m to half of "
            f"side_m, here {self.min_distance_m:g} to {self.side_m / 2:g}.": (
                self.max_distance_m and not self.min_distance_m <= self.max_distance_m <= self.side_m / 2
            ),
            "A square has no spacing_m: change side_m.": square and self.spacing_m != Parameters.spacing_m,
            "Hexagons have no side_m: change spacing_m.": not square and self.side_m != Parameters.side_m,
            "A square has no cells to wrap by: set wrap to 'user' or 'none'.": square and self.wrap == "cell",
            "power_control draws gains, but cell_free and cluster_size need phases. Leave one out.": (
                self.power_control and self._joint
            ),
            f"cluster_size is {self.cluster_size}. Choose from 1 to {self.stations}, or 0 for all sites.": (
                self.cluster_size > self.stations
            ),
            "The angles of paths already correlate the antennas: leave out tx_correlation and "
            "rx_correlation, or paths.": self.paths and correlated,
            "local_scattering already correlates a station's antennas: leave out tx_correlation and paths, "
            "or turn local_scattering off.": self.local_scattering and (self.tx_correlation or self.paths),
            "pilot_clusters chooses the clusters of a cell-free network: set cell_free and leave out "
            "cluster_size, or turn pilot_clusters off.": (
                self.pilot_clusters and (self.cluster_size or not self.cell_free)
            ),
        }
        _refuse(faults)

    def _check_estimation(self) -> None:
        """Refuse an estimate that has no model here, or whose error a `Network` cannot describe."""
        piloted, bits = self.pilot_power_dbm is not None, self.feedback_bits
        if piloted:
            self._check_range("pilot_power_dbm", -300, 300)
        if self.ageing is not None and not (isinstance(self.ageing, Real) and 0 < float(self.ageing) <= 1):
            raise InputError(f"ageing is {self.ageing!r}. Give a correlation in (0, 1], or leave it out.")
        *_, at_user, at_station = self._fading_shape
        faults = {
            "pilots needs the power at which they are sent: give pilot_power_dbm too, such as 23.": (
                self.pilots and not piloted
            ),
            "pilot_clusters and block_symbols need pilots: give pilot_power_dbm too, or turn both off.": (
                (self.pilot_clusters or self.block_symbols) and not piloted
            ),
            f"block_symbols is {self.block_symbols}, which leaves no data after {self._pilot_symbols} "
            "pilots. Give more, or fewer pilots.": 0 < self.block_symbols <= self._pilot_symbols,
            f"pilots is {self.pilots}, but each of a user's {at_user} antennas needs its own. Give more.": (
                0 < self.pilots < at_user
            ),
            "feedback_bits takes the place of pilots: leave out either it or pilot_power_dbm.": (
                bits and piloted
            ),
            f"feedback_bits is {bits}. Give at most 1000, or 0 for no quantisation.": bits > 1000,
            "Stations measure the uplink themselves: give pilot_power_dbm in place of feedback_bits.": (
                bits and self.uplink
            ),
            "A link between single antennas has no direction for feedback_bits to quantise: give "
            "pilot_power_dbm instead.": bits and at_user * at_station == 1,
            "feedback_bits is modelled for uncorrelated antennas: leave out tx_correlation, paths and "
            "local_scattering, or give pilot_power_dbm instead.": bits and self._correlated_at_station,
            "A network holds an estimation error that is correlated among a user's antennas only in the "
            "uplink of separate cells with uncorrelated antennas: leave out rx_correlation and paths, or set "
            "rx_antennas to 1.": (
                self._estimated
                and self._correlated_at_user
                and (not self.uplink or self._joint or self.paths or self._correlated_at_station)
            ),
        }
        _refuse(faults)


def _refuse(faults: dict[str, Any]) -> None:
    """Raise the first message whose condition holds."""
    for message, present in faults.items():
        if present:
            raise InputError(message)


def watts(dbm: float) -> float:
    """A power in dBm, in W."""
    return 10 ** ((dbm - 30) / 10)


def check_whole(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`. Unlike `checks.whole`, it needs no PyTorch."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least}.")
