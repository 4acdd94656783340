"""The drop: where the users and sites are, and the mean power gain of each link.

Points in the plane are complex numbers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchpct.scenarios import hexagons
from torchpct.scenarios.parameters import Parameters

_THIRD = 2 * np.pi / 3
_BORESIGHTS = np.pi / 6 + _THIRD * np.arange(3)  # towards corners, so that a sector is a rhombus
_BEAMWIDTH, _FRONT_TO_BACK_DB = np.radians(70), 20
_WAVELENGTH_M, _ANTENNA_HEIGHT_M = 299_792_458 / 2.4e9, 1.5  # of the path loss itu-1411


class Drop(NamedTuple):
    """The large-scale quantities of a batch of drops, which stay fixed while the fading changes."""

    gains: np.ndarray  # [sample, user, station], the mean power of each channel entry
    bearings: np.ndarray  # [sample, user, station], radians from the array's broadside to the user
    serving: np.ndarray  # [user] or [sample, user]
    elevations: np.ndarray | None  # like the bearings, radians below the horizon. Only for local scattering.


class Layout(NamedTuple):
    """The places in a batch of drops, in units of the site spacing or of the square's side."""

    users: np.ndarray  # [sample, user]
    sites: np.ndarray  # [site] or [sample, site]
    offsets: np.ndarray  # [sample, user, site], from each site or its wrapped image to each user
    shadowing: np.ndarray | float  # [sample, user, site], independent and standard normal, or 0.0
    own_stations: np.ndarray  # [user] or [sample, user]. A station is one sector of a site.
    unit_m: float


def draw_layout(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> Layout:
    """Place the users and sites of one drop with each generator.

    The order of the random draws must not change, or a seed would give other networks.
    """
    return (_on_square if scenario.geometry == "square" else _in_hexagons)(scenario, rngs)


def draw_drop(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> Drop:
    """Draw one drop with each generator.

    A link's gain is the product of its path loss, its log-normal shadowing and, with sectors, the antenna
    pattern, which loses at most 20 dB. Distances along the ground count as at least `min_distance_m`.
    """
    layout = draw_layout(scenario, rngs)
    offsets = layout.offsets
    ground = np.maximum(abs(offsets) * layout.unit_m, scenario.min_distance_m)
    gains = _path_gain(scenario, np.hypot(ground, scenario.height_m) if scenario.height_m else ground)
    if scenario.shadowing_db:
        shadowing = (
            _correlated_shadowing(scenario, layout) if scenario.shadowing_distance_m else layout.shadowing
        )
        gains *= 10 ** (scenario.shadowing_db * shadowing / 10)
    bearings = np.angle(offsets)
    if scenario.sectors == 3:
        bearings = np.angle(offsets[..., None] * np.exp(-1j * _BORESIGHTS)).reshape(*gains.shape[:2], -1)
        loss_db = np.minimum(12 * (bearings / _BEAMWIDTH) ** 2, _FRONT_TO_BACK_DB)
        gains = gains.repeat(3, -1) * 10 ** (-loss_db / 10)
    serving = gains.argmax(-1) if scenario.association == "strongest" else layout.own_stations
    elevations = None
    if scenario.local_scattering:
        elevations = np.arctan2(scenario.height_m, ground).repeat(scenario.sectors, -1)
    return Drop(gains, bearings, serving, elevations)


def _correlated_shadowing(scenario: Parameters, layout: Layout) -> np.ndarray:
    """Standard normal shadowing with the correlation 2^(−δ / `shadowing_distance_m`) at each site.

    δ is the distance between two users. With wrapping, that matrix may have negative eigenvalues. They are
    set to 0, and the variances are restored to 1.
    """
    if scenario.geometry == "square":
        between = _offsets_on_square(scenario, layout.users, layout.users)
    else:
        between = layout.users[:, :, None] - layout.users[:, None]
        between = between if scenario.wrap == "none" else hexagons.wrap(between, scenario.cells)
    powers, modes = np.linalg.eigh(2 ** (-abs(between) * layout.unit_m / scenario.shadowing_distance_m))
    root = modes * np.sqrt(powers.clip(0))[:, None] @ modes.swapaxes(1, 2)
    return root / np.linalg.norm(root, axis=-1, keepdims=True) @ layout.shadowing


def _path_gain(scenario: Parameters, distances: np.ndarray) -> np.ndarray:
    """The linear power gain at distances d in metres.

    `itu-1411` is the median line-of-sight loss of Recommendation ITU-R P.1411, for the wavelength λ and two
    antennas of height h. It is 20 log₁₀(8π h² / λ²) + 6 dB at the breakpoint 4 h² / λ, and grows by 20 dB
    a decade before it and by 40 dB a decade beyond it.
    """
    if scenario.path_loss == "itu-1411":
        breakpoint_m = 4 * _ANTENNA_HEIGHT_M**2 / _WAVELENGTH_M
        at_breakpoint = 10**-0.6 * (_WAVELENGTH_M / (2 * np.pi * breakpoint_m)) ** 2
        square_law = (breakpoint_m / distances) ** 2
        return at_breakpoint * square_law * np.minimum(square_law, 1)
    ratio = distances / scenario.reference_distance_m
    return (1 + ratio if scenario.path_loss == "bounded" else ratio) ** -scenario.path_loss_exponent


def _own_stations(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> np.ndarray:
    """The station around which each user is placed, [user] or [sample, user], in ascending order."""
    if scenario.uneven or scenario.total_users:
        return np.sort([rng.integers(scenario.stations, size=scenario.users) for rng in rngs])
    return np.repeat(np.arange(scenario.stations), scenario.users_per_cell)


def _in_hexagons(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> Layout:
    """Place the users uniformly in hexagonal cells."""
    users, cells = scenario.users, scenario.cells
    clearance = scenario.min_distance_m / scenario.spacing_m
    points = np.stack([hexagons.uniform_points(rng, users, clearance) for rng in rngs])
    shadowing = np.stack([rng.standard_normal((users, cells)) for rng in rngs])
    own_stations = _own_stations(scenario, rngs)
    if scenario.sectors == 3:
        points = points * np.exp(1j * _THIRD * (own_stations % 3 - _sector(points)))

    sites = hexagons.sites(cells)
    centres = sites[own_stations // scenario.sectors]
    between = centres[..., None] - sites
    offsets = points[..., None] + (hexagons.wrap(between, cells) if scenario.wrap == "cell" else between)
    if scenario.wrap == "user":
        offsets = hexagons.wrap(offsets, cells)
    return Layout(centres + points, sites, offsets, shadowing, own_stations, scenario.spacing_m)


def _on_square(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> Layout:
    """Place the sites uniformly on a square.

    The users are uniform too, and belong to their nearest site, unless `max_distance_m` puts them around
    their own. With sectors, a user belongs to the one in which it lies.
    """
    sites = np.stack([_uniform_points(rng, scenario.cells) for rng in rngs])
    if scenario.max_distance_m:
        own = np.broadcast_to(_own_stations(scenario, rngs) // scenario.sectors, (len(rngs), scenario.users))
        centres = np.take_along_axis(sites, own, 1)
        users = np.stack([_around(scenario, *sample) for sample in zip(centres, rngs, strict=True)])
    else:
        users = np.stack([_uniform_points(rng, scenario.users) for rng in rngs])
    offsets = _offsets_on_square(scenario, users, sites)
    shadowing: np.ndarray | float = 0.0
    if scenario.shadowing_db:
        shadowing = np.stack([rng.standard_normal(offsets.shape[1:]) for rng in rngs])
    if not scenario.max_distance_m:
        own = abs(offsets).argmin(-1)
    if scenario.sectors == 3:
        own = 3 * own + _sector(np.take_along_axis(offsets, own[..., None], -1)[..., 0])
    elif scenario.max_distance_m and not (scenario.uneven or scenario.total_users):
        own = own[0].copy()
    return Layout(users, sites, offsets, shadowing, own, scenario.side_m)


def _uniform_points(rng: np.random.Generator, count: int) -> np.ndarray:
    """Points [count] uniform over the unit square."""
    return rng.random(2 * count).view(np.complex128)


def _around(scenario: Parameters, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A point of the unit square for each centre, at a uniform bearing and a uniform distance from it.

    A point beyond the edge is wrapped around, or without wrapping is drawn again.
    """
    points, pending = np.empty_like(centres), np.arange(len(centres))
    while count := len(pending):
        distances = rng.uniform(scenario.min_distance_m, scenario.max_distance_m, count) / scenario.side_m
        points[pending] = centres[pending] + distances * np.exp(2j * np.pi * rng.random(count))
        coordinates = points.view(np.float64).reshape(-1, 2)
        if scenario.wrap == "user":
            coordinates %= 1
        pending = np.flatnonzero((abs(coordinates - 0.5) > 0.5).any(1))
    return points


def _offsets_on_square(scenario: Parameters, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """The offsets [sample, point, origin] on the unit square. With wrapping they are the shortest."""
    offsets = points[:, :, None] - origins[:, None]
    return offsets - offsets.round() if scenario.wrap == "user" else offsets


def _sector(offsets: np.ndarray) -> np.ndarray:
    """The sector, from 0 to 2, in which each offset from a site lies."""
    return np.rint((np.angle(offsets) - _BORESIGHTS[0]) / _THIRD).astype(int) % 3
