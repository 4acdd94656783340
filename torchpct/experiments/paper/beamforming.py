"""The convergence of Algorithms 1 and 2, and their comparison with the baselines on 14 users.

In the titles, Kq is the paper's K_q, and `network/system.py` defines K, M and N.
"""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from torchpct.experiments.paper.experiment import (
    TO_MBPS,
    DrawBatch,
    Experiment,
    Measurements,
    Metric,
    plot_mean,
)
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.updates.surrogates import SURROGATES, surrogate_rates
from torchpct.utilities import SLqP

_UTILITY = SLqP(count=2)
_STEPS = 10
# The methods that are compared on 14 users, with what the paper says of each.
_METHODS = {"mqft": "best", "wmse": "best", "sqp": "about the start", "cwsr": "", "zf-nulling": "above sqp"}
_BASELINE_STEPS = 50


def _slqp_and_auxiliary_histories(draws: DrawBatch, algorithm: str) -> tuple[np.ndarray, np.ndarray]:
    """The SLqP of the rates and of the algorithm's auxiliary rates, each [draw, step] in bit/s/Hz.

    Both are taken just after the receivers are updated, where the paper shows them to be equal.
    """
    network = draws.network(Scenario.preset("paper"))
    system, start = units.normalise(network), None
    original, auxiliary = [], []
    for step in range(_STEPS + 1):
        solution = draws.solve(network, _UTILITY, algorithm, iterations=min(step, 1), start=start)
        start, beams = solution.beamformers, units.to_beams(network, solution.beamformers)
        surrogate = SURROGATES[algorithm](system, beams, rates.receivers(system, beams))
        original.append(solution.utility.numpy())
        auxiliary.append(_UTILITY(surrogate_rates(system, surrogate, beams)).numpy())
    return np.stack(original, 1), np.stack(auxiliary, 1)


def _convergence_metrics(history: np.ndarray, gain: str) -> Iterator[Metric]:
    """The start, end and gain of an SLqP history [draw, step] in Mbps. `gain` is the paper's claim."""
    yield Metric.mean("matched filter, Mbps", history[:, 0])
    yield Metric.mean(f"after {_STEPS} iterations, Mbps", history[:, -1])
    yield Metric("ratio of the means", MeanWithInterval.of_ratio(history[:, -1], history[:, 0]), gain)
    yield Metric.percent("% of draws that never decrease", (np.diff(history) >= -1e-12).all(1), "100")


def _measure_mqft(draws: DrawBatch) -> Measurements:
    """The convergence of Algorithm 1: the SLqP and its auxiliary objective, [draw, step] in Mbps."""
    original, auxiliary = _slqp_and_auxiliary_histories(draws, "mqft")
    return {"slqp_mbps": TO_MBPS * original, "auxiliary_mbps": TO_MBPS * auxiliary}


def _plot_mqft(data: Measurements, axes: Axes) -> None:
    plot_mean(axes, data["slqp_mbps"], "SLqP rate", 0)
    axes.plot(data["auxiliary_mbps"].mean(0), "ko", fillstyle="none", markersize=9, label="auxiliary")
    axes.set_ylabel("SLqP rate (Mbps)")


def _mqft_metrics(data: Measurements) -> Iterator[Metric]:
    gap = MeanWithInterval(abs(data["slqp_mbps"] - data["auxiliary_mbps"]).max())
    yield from _convergence_metrics(data["slqp_mbps"], "")
    yield Metric("largest auxiliary gap, Mbps", gap, "0")


def _measure_wmse(draws: DrawBatch) -> Measurements:
    """The convergence of Algorithm 2: its SLqP, its objective SGqP-WMSE and MQFT's SLqP, [draw, step]."""
    original, auxiliary = _slqp_and_auxiliary_histories(draws, "wmse")
    mqft = draws.history(draws.network(Scenario.preset("paper")), _UTILITY, "mqft", _STEPS)
    # The weighted MSE, w e − log w − 1 for the MSE e and its weight w, is minus the auxiliary rate in nats.
    return {
        "slqp_mbps": TO_MBPS * original,
        "sgqp_wmse": -math.log(2) * auxiliary,
        "mqft_mbps": TO_MBPS * mqft,
    }


def _plot_wmse(data: Measurements, left: Axes, right: Axes) -> None:
    plot_mean(left, data["sgqp_wmse"], "SGqP-WMSE", 1)
    plot_mean(right, data["mqft_mbps"], "MQFT", 0)
    plot_mean(right, data["slqp_mbps"], "SGqP-WMSE", 1)
    left.set_ylabel("sum of the greatest weighted MSEs")
    right.set_ylabel("SLqP rate (Mbps)")


def _wmse_metrics(data: Measurements) -> Iterator[Metric]:
    behind = data["mqft_mbps"][:, -1] - data["slqp_mbps"][:, -1]
    yield from _convergence_metrics(data["slqp_mbps"], "nearly 2")
    yield Metric.mean("MQFT less SGqP-WMSE, Mbps", behind, "slightly above 0")


def _measure_baselines(draws: DrawBatch) -> Measurements:
    """The SLqP history [draw, step] in Mbps of both algorithms and the baselines, on 14 users."""
    network = draws.network(Scenario.preset("paper", users_per_cell=2, tx_antennas=4, rx_antennas=1))
    return {name: TO_MBPS * draws.history(network, _UTILITY, name, _BASELINE_STEPS) for name in _METHODS}


def _plot_baselines(data: Measurements, axes: Axes) -> None:
    for index, name in enumerate(_METHODS):
        plot_mean(axes, data[name], name, index)
    axes.set_ylabel("SLqP rate (Mbps)")


def _baseline_metrics(data: Measurements) -> Iterator[Metric]:
    """Each method's final SLqP, and how often the paper's claims on the baselines hold."""
    final = {name: data[name][:, -1] for name in _METHODS}
    falls = (np.diff(data["cwsr"]) < 0).any(1)
    yield Metric.mean("matched filter (the start), Mbps", data["mqft"][:, 0])
    for name, claim in _METHODS.items():
        yield Metric.mean(f"{name}, Mbps", final[name], claim)
    yield Metric.percent("% of draws with zf-nulling above sqp", final["zf-nulling"] > final["sqp"])
    yield Metric.percent("% of draws on which cwsr is not monotone", falls, "not monotone")


MQFT_CONVERGENCE = Experiment("MQFT, K = 35, Kq = 2", _measure_mqft, _plot_mqft, _mqft_metrics)
WMSE_CONVERGENCE = Experiment("SGqP-WMSE, K = 35, Kq = 2", _measure_wmse, _plot_wmse, _wmse_metrics, panels=2)
BASELINES = Experiment("K = 14, Kq = 2, M = 4, N = 1", _measure_baselines, _plot_baselines, _baseline_metrics)
