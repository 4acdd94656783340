"""Which pilot each user sends, and the clusters that follow from it. Both depend only on the mean gains."""

import numpy as np

from torchpct.scenarios.drops import Drop
from torchpct.scenarios.parameters import Parameters


def pilot_sets(scenario: Parameters) -> int:
    """How many users can have pilots of their own. A user takes one pilot for each of its antennas."""
    return min(scenario._pilot_symbols // scenario._fading_shape[-2], scenario.users)


def assign_pilots(scenario: Parameters, drop: Drop) -> np.ndarray:
    """Each user's set of pilots, [sample, user], counted from 0."""
    if scenario.pilot_clusters:
        return _in_turn(drop.gains, pilot_sets(scenario))
    serving = drop.gains.argmax(-1) if scenario._joint else drop.serving
    return _weakest_first(drop.gains, np.broadcast_to(serving, drop.gains.shape[:2]), pilot_sets(scenario))


def clusters_by_pilot(scenario: Parameters, drop: Drop) -> np.ndarray:
    """Booleans [sample, user, site]: each site serves the strongest user of each pilot.

    Each user is also served by its own strongest site.
    """
    gains, pilots = drop.gains, assign_pilots(scenario, drop)
    clusters = gains.argmax(2)[..., None] == np.arange(gains.shape[2])
    for pilot in range(pilot_sets(scenario)):
        strongest = np.where(pilots[..., None] == pilot, gains, -1).argmax(1, keepdims=True)
        np.put_along_axis(clusters, strongest, True, 1)
    return clusters


def _in_turn(gains: np.ndarray, count: int) -> np.ndarray:
    """Each user's pilot out of `count`, by Algorithm 4.1 of Demir, Björnson and Sanguinetti (2021).

    The users choose in their order, and each takes the pilot that its strongest site so far receives with
    the least power. So the first `count` users get one each.
    """
    samples, users, sites = gains.shape
    rows, received = np.arange(samples), np.zeros((samples, count, sites))
    pilots = np.empty((samples, users), dtype=int)
    for user in range(users):
        pilots[:, user] = chosen = received[rows, :, gains[:, user].argmax(1)].argmin(1)
        received[rows, chosen] += gains[:, user]
    return pilots


def _weakest_first(gains: np.ndarray, serving: np.ndarray, count: int) -> np.ndarray:
    """Each user's pilot [sample, user] out of `count`, from the mean gains g [sample, user, station].

    The weakest users choose first. User k, served by station b(k), takes the pilot with the least mutual
    contamination, Σ_j g_j,b(k) / g_k,b(k) + g_k,b(j) / g_j,b(j) over the users j that already have it.
    """
    samples, users, _ = gains.shape
    at_station = np.take_along_axis(gains, serving[:, None], 2)
    own = at_station.diagonal(axis1=1, axis2=2)
    relative = at_station / own[:, None]
    mutual = relative + relative.swapaxes(1, 2)
    rows, costs = np.arange(samples), np.zeros((samples, count, users))
    pilots = np.empty((samples, users), dtype=int)
    for user in own.argsort(kind="stable").T:
        pilots[rows, user] = chosen = costs[rows, :, user].argmin(1)
        costs[rows, chosen] += mutual[rows, user]
    return pilots
