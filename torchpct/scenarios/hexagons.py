"""Hexagonal cells wrapped onto a torus. Points are complex numbers, in units of the site spacing."""

import numpy as np

RINGS = {1: 0, 7: 1, 19: 2}
"""The rings around the centre cell, by number of cells."""

_NEIGHBOURS = np.exp(1j * np.pi / 3 * np.arange(6))
_CORNERS = _NEIGHBOURS * np.exp(1j * np.pi / 6) / np.sqrt(3)


def sites(cells: int) -> np.ndarray:
    """The centres [cell], ring by ring from the origin."""
    rings = [
        ring * _NEIGHBOURS[side] + step * _NEIGHBOURS[(side + 2) % 6]
        for ring in range(1, RINGS[cells] + 1)
        for side in range(6)
        for step in range(ring)
    ]
    return np.array([0j, *rings])


def wrap(offsets: np.ndarray, cells: int) -> np.ndarray:
    """Wrap-around: the shortest of each offset's images when copies of the `cells` cells tile the plane."""
    rings = RINGS[cells]
    images = offsets[..., None] + np.append(0, (rings + 1 + rings * _NEIGHBOURS[1]) * _NEIGHBOURS)
    nearest = (images.real**2 + images.imag**2).argmin(-1)
    return np.take_along_axis(images, nearest[..., None], -1)[..., 0]


def uniform_points(rng: np.random.Generator, count: int, clearance: float) -> np.ndarray:
    """Points [count] uniform over the hexagon at the origin, at least `clearance` (< 1/2) from its centre."""
    points = np.empty(0, dtype=np.complex128)
    while len(points) < count:
        # Three rhombi, each spanned by two corners, tile a hexagon.
        corner = 2 * rng.integers(3, size=count)
        along, across = rng.random((2, count))
        drawn = along * _CORNERS[corner] + across * _CORNERS[(corner + 2) % 6]
        points = np.append(points, drawn[abs(drawn) > clearance])
    return points[:count]
