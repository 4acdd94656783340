"""Statistics of an array that help to tell its axes apart.

Path loss varies among users and stations, but not among antennas or subcarriers. The phases of neighbouring
antennas and subcarriers are often correlated, and those of users are not. Users who are listed cell by cell
are mostly strongest at their own station.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from torchpct.io.path_loss import AxisPathLoss, log_power, mean_of_known, path_loss_by_axis, unit_phasors

_PATH_LOSS_VARIANCES = np.geomspace(0.05, 60, 60)  # of ln(path loss), which are deviations of 1 to 34 dB


@dataclass(frozen=True)
class AxisStatistics:
    """What the values show along the axes, which are identified by their positions.

    Attributes:
        path_loss: for each axis, the likelihood ratio that path loss varies along it, against that it does
            not. It is at least 1 / min(length, 6)³.
        correlation: for each axis, the kind of correlation that `_phase_correlation` finds, or "" if unknown.
        own_cell: the pairs (user axis, station axis) for which `_strongest_in_own_cell` holds.
    """

    path_loss: list[float]
    correlation: list[str]
    own_cell: set[tuple[int, int]]


def axis_statistics(values: np.ndarray, shape: tuple[int, ...]) -> AxisStatistics:
    """Measure complex amplitudes or linear power gains, which are the first part of an array of `shape`."""
    # Two users may well be equally far away, so a short axis never rules path loss out firmly.
    floors = [min(length, 6) ** -3 for length in values.shape]
    path_loss = list(map(max, map(_path_loss_ratio, path_loss_by_axis(values)), floors))
    correlation = _correlations(values) if np.iscomplexobj(values) else [""] * values.ndim
    levels = log_power(values)
    levels = np.nan_to_num(levels - mean_of_known(levels))
    whole = [at for at, length in enumerate(shape) if values.shape[at] == length and path_loss[at] > 1]
    own_cell = {pair for pair in itertools.permutations(whole, 2) if _strongest_in_own_cell(levels, *pair)}
    # A square matrix with a strong diagonal fits either way round.
    own_cell |= {(second, first) for first, second in own_cell if shape[first] == shape[second]}
    return AxisStatistics(path_loss, correlation, own_cell)


def _path_loss_ratio(measured: AxisPathLoss) -> float:
    """The likelihood of a measured variance of ln(path loss) if path loss varies, over that if it does not.

    The measurement is taken as Gaussian, with its standard error and a relative error of 30%. Without path
    loss the true variance is 0, or rarely up to 0.4 under correlated fading. The ratio is at most 10,000,
    and is 1 where nothing could be measured.
    """
    if not math.isfinite(measured.error):
        return 1.0

    def density(variances: np.ndarray) -> float:
        errors = np.hypot(measured.error, 0.3 * variances)
        return float((np.exp(-0.5 * ((max(measured.excess, 0) - variances) / errors) ** 2) / errors).mean())

    without = 0.99 * density(np.zeros(1)) + 0.01 * density(np.linspace(0, 0.4, 12))
    return min(1e4, (density(_PATH_LOSS_VARIANCES) + 1e-6) / (without + 1e-10))


def _correlations(values: np.ndarray) -> list[str]:
    """The kind of phase correlation along each axis. It is measured on z = h/|h|, which has no path loss.

    A correlation below a fifth of the strongest axis's counts as `none`.
    """
    phasors = unit_phasors(values)
    known = phasors != 0
    phasors = (phasors - phasors.sum() / max(known.sum(), 1)) * known  # a common mean marks no axis
    phasors /= max(math.sqrt((abs(phasors) ** 2).mean()), 1e-3)
    found = [_phase_correlation(np.moveaxis(phasors, axis, 0)) for axis in range(values.ndim)]
    # Users are weakly correlated too, through the phase of a reference antenna.
    threshold = 0.2 * max(strength for _, strength in found)
    return ["none" if 0 < strength < threshold else kind for kind, strength in found]


def _phase_correlation(lines: np.ndarray) -> tuple[str, float]:
    """The kind and strength (0 to 1) of the correlation of unit phasors z[n] along the first axis.

    With the steps s[n] = z[n + 1] conj(z[n]), the common part is |E s|², and the part of each line is what
    that gains if the mean is taken line by line. The kinds are:

    - `none`: neither part is significant, or "" if there are also no more than 40 steps to judge by.
    - `steering`: each line has its own phase step, as a steering vector does.
    - `delay`: all lines share a phase step, as a delay gives over subcarriers.
    - `smooth`: neighbours are alike, with no phase step.
    """
    steps = lines[1:] * lines[:-1].conj()
    count, pairs, near = len(steps), steps.size, steps.mean()
    common = max(0.0, abs(near) ** 2 - 1 / pairs)
    within = (abs(steps.sum(0)) ** 2 - (abs(steps) ** 2).sum(0)).mean() / max(count * (count - 1), 1)
    by_line = max(0.0, float(within) - common)
    common *= common > max(0.02, 10 / pairs)
    by_line *= by_line > max(0.03, 6 / math.sqrt(pairs * count))
    if not common and not by_line:
        kind = "none" if pairs > 40 else ""
    elif by_line > max(0.5 * common, 0.1) or not common:
        kind = "steering"
    else:
        noise = math.sqrt((1 - min(common, 1)) / (common * pairs))
        kind = "delay" if abs(np.angle(near)) > max(0.04, 3 * noise) else "smooth"
    return kind, common + by_line


def _strongest_in_own_cell(levels: np.ndarray, user_axis: int, station_axis: int) -> bool:
    """Whether equal groups of users, consecutive or interleaved, are each strongest at their own station.

    `levels` is ln|h|². At least 60% of the users must be, and more than chance explains.
    """
    users, cells = levels.shape[user_axis], levels.shape[station_axis]
    if users % cells or cells < 2:
        return False
    links = np.moveaxis(levels, (user_axis, station_axis), (0, 1)).reshape(users, cells, -1)
    means = links.mean(-1)
    means = means - means.mean(0) - means.mean(1, keepdims=True) + means.mean()
    for cell in (np.arange(users) * cells // users, np.arange(users) % cells):
        hits = int((means.argmax(1) == cell).sum())
        chance = math.comb(users, hits) / cells**hits if users < 200 else float(hits < 0.7 * users)
        # Two or three users can match by chance, unless the pattern is strong over many entries.
        repeated = hits == users and links.shape[-1] >= 20 and means.std() > 1
        if hits >= 0.6 * users and means.std() >= 0.3 and (chance < 0.005 or repeated):
            return True
    return False
