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


class Drop(NamedTuple):
    """The large-scale quantities of a batch of drops, which stay fixed while the fading changes."""

    gains: np.ndarray  # [sample, user, station], the mean power of each channel entry
    bearings: np.ndarray  # [sample, user, station], radians from the array's broadside to the user
    serving: np.ndarray  # [user] or [sample, user]


def draw_drop(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> Drop:
    """Draw one drop with each generator.

    A link's gain is the product of its path loss, its log-normal shadowing and, with sectors, the antenna
    pattern, which loses at most 20 dB. Distances along the ground count as at least `min_distance_m`.
    The order of the random draws must not change, or a seed would give other networks.
    """
    place = _on_square if scenario.geometry == "square" else _in_hexagons
    offsets, shadowing, own_stations = place(scenario, rngs)
    unit = scenario.side_m if scenario.geometry == "square" else scenario.spacing_m
    ground = np.maximum(abs(offsets) * unit, scenario.min_distance_m)
    ratio = np.hypot(ground, scenario.height_m) / scenario.reference_distance_m
    gains = (1 + ratio if scenario.path_loss == "bounded" else ratio) ** -scenario.path_loss_exponent
    gains *= 10 ** (scenario.shadowing_db * shadowing / 10)
    bearings = np.angle(offsets)
    if scenario.sectors == 3:
        bearings = np.angle(offsets[..., None] * np.exp(-1j * _BORESIGHTS)).reshape(*gains.shape[:2], -1)
        loss_db = np.minimum(12 * (bearings / _BEAMWIDTH) ** 2, _FRONT_TO_BACK_DB)
        gains = gains.repeat(3, -1) * 10 ** (-loss_db / 10)
    return Drop(gains, bearings, gains.argmax(-1) if scenario.association == "strongest" else own_stations)


def _in_hexagons(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> tuple[np.ndarray, ...]:
    """Place the users uniformly in hexagonal cells.

    Returns the offset from each site to each user in units of the site spacing, [sample, user, site],
    standard normal shadowing of the same shape, and each user's own station, [user] or [sample, user].
    A station is one sector of a site.
    """
    users, cells = scenario.users, scenario.cells
    clearance = scenario.min_distance_m / scenario.spacing_m
    points = np.stack([hexagons.uniform_points(rng, users, clearance) for rng in rngs])
    shadowing = np.stack([rng.standard_normal((users, cells)) for rng in rngs])
    if scenario.uneven or scenario.total_users:
        own_stations = np.sort([rng.integers(scenario.stations, size=users) for rng in rngs])
    else:
        own_stations = np.repeat(np.arange(scenario.stations), scenario.users_per_cell)
    if scenario.sectors == 3:
        points = points * np.exp(1j * _THIRD * (own_stations % 3 - _sector(points)))

    sites = hexagons.sites(cells)
    between = sites[own_stations // scenario.sectors][..., None] - sites
    offsets = points[..., None] + (hexagons.wrap(between, cells) if scenario.wrap == "cell" else between)
    return hexagons.wrap(offsets, cells) if scenario.wrap == "user" else offsets, shadowing, own_stations


def _on_square(scenario: Parameters, rngs: Sequence[np.random.Generator]) -> tuple[np.ndarray, ...]:
    """Place the sites and users uniformly on a square. A user's own station is at its nearest site.

    Returns what `_in_hexagons` does, with offsets in units of the square's side.
    """
    sites = np.stack([rng.random((1, scenario.cells, 2)) for rng in rngs])
    users = np.stack([rng.random((scenario.users, 1, 2)) for rng in rngs])
    shadowing = np.stack([rng.standard_normal((scenario.users, scenario.cells)) for rng in rngs])
    between = users - sites
    offsets = (between - between.round() if scenario.wrap == "user" else between) @ np.array([1, 1j])
    own_stations = abs(offsets).argmin(-1)
    if scenario.sectors == 3:
        own_stations = 3 * own_stations + _sector(
            np.take_along_axis(offsets, own_stations[..., None], -1)[..., 0]
        )
    return offsets, shadowing, own_stations


def _sector(offsets: np.ndarray) -> np.ndarray:
    """The sector, from 0 to 2, in which each offset from a site lies."""
    return np.rint((np.angle(offsets) - _BORESIGHTS[0]) / _THIRD).astype(int) % 3
