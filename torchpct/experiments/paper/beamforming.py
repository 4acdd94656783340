"""The convergence of Algorithms 1 and 2, and their comparison with the baselines on 14 users."""

import math

import numpy as np
from matplotlib.figure import Figure

from torchpct.experiments.figures import new_figure
from torchpct.experiments.paper.experiment import (
    TO_MBPS,
    DrawBatch,
    Experiment,
    Measurements,
    Metric,
    percent_of_draws,
    plot_mean,
    title_with_draws,
)
from torchpct.experiments.statistics import Estimate
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.updates.surrogates import SURROGATES, surrogate_rates
from torchpct.utilities import SLqP

_UTILITY = SLqP(count=2)
_STEPS = 10
_BASELINE_METHODS = ("mqft", "wmse", "sqp", "cwsr", "zf-nulling")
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


def _convergence_metrics(history: np.ndarray, gain: str) -> list[Metric]:
    """The start, end and gain of an SLqP history [draw, step] in Mbps. `gain` is the paper's claim."""
    return [
        Metric("matched filter, Mbps", Estimate.of(history[:, 0])),
        Metric(f"after {_STEPS} iterations, Mbps", Estimate.of(history[:, -1])),
        Metric("ratio of the means", Estimate.of_ratio(history[:, -1], history[:, 0]), gain),
        Metric(
            "% of draws that never decrease", percent_of_draws((np.diff(history) >= -1e-12).all(1)), "100"
        ),
    ]


def _measure_mqft(draws: DrawBatch) -> Measurements:
    """The convergence of Algorithm 1: the SLqP and its auxiliary objective, [draw, step] in Mbps."""
    original, auxiliary = _slqp_and_auxiliary_histories(draws, "mqft")
    return {"slqp_mbps": TO_MBPS * original, "auxiliary_mbps": TO_MBPS * auxiliary}


def _plot_mqft(data: Measurements) -> Figure:
    figure, (axes,) = new_figure(title_with_draws("MQFT, K = 35, Kq = 2", data))
    plot_mean(axes, data["slqp_mbps"], "SLqP rate", 0)
    axes.plot(data["auxiliary_mbps"].mean(0), "ko", fillstyle="none", markersize=9, label="auxiliary")
    axes.set_ylabel("SLqP rate (Mbps)")
    return figure


def _mqft_metrics(data: Measurements) -> list[Metric]:
    gap = Estimate(abs(data["slqp_mbps"] - data["auxiliary_mbps"]).max())
    return [*_convergence_metrics(data["slqp_mbps"], ""), Metric("largest auxiliary gap, Mbps", gap, "0")]


def _measure_wmse(draws: DrawBatch) -> Measurements:
    """The convergence of Algorithm 2: its SLqP, its objective SGqP-WMSE and MQFT's SLqP, [draw, step]."""
    original, auxiliary = _slqp_and_auxiliary_histories(draws, "wmse")
    mqft = draws.history(draws.network(Scenario.preset("paper")), _UTILITY, "mqft", _STEPS)
    # The weighted MSE, w e − log w − 1, is minus the auxiliary rate in nats.
    return {
        "slqp_mbps": TO_MBPS * original,
        "sgqp_wmse": -math.log(2) * auxiliary,
        "mqft_mbps": TO_MBPS * mqft,
    }


def _plot_wmse(data: Measurements) -> Figure:
    figure, (left, right) = new_figure(title_with_draws("SGqP-WMSE, K = 35, Kq = 2", data), 2)
    plot_mean(left, data["sgqp_wmse"], "SGqP-WMSE", 1)
    plot_mean(right, data["mqft_mbps"], "MQFT", 0)
    plot_mean(right, data["slqp_mbps"], "SGqP-WMSE", 1)
    left.set_ylabel("sum of the greatest weighted MSEs")
    right.set_ylabel("SLqP rate (Mbps)")
    return figure


def _wmse_metrics(data: Measurements) -> list[Metric]:
    behind = Estimate.of_difference(data["mqft_mbps"][:, -1], data["slqp_mbps"][:, -1])
    return [
        *_convergence_metrics(data["slqp_mbps"], "nearly 2"),
        Metric("MQFT less SGqP-WMSE, Mbps", behind, "slightly above 0"),
    ]


def _measure_baselines(draws: DrawBatch) -> Measurements:
    """The SLqP history [draw, step] in Mbps of both algorithms and the baselines, on 14 users."""
    network = draws.network(Scenario.preset("paper", users_per_cell=2, tx_antennas=4, rx_antennas=1))
    return {
        name: TO_MBPS * draws.history(network, _UTILITY, name, _BASELINE_STEPS) for name in _BASELINE_METHODS
    }


def _plot_baselines(data: Measurements) -> Figure:
    figure, (axes,) = new_figure(title_with_draws("K = 14, Kq = 2, M = 4, N = 1", data))
    for index, name in enumerate(_BASELINE_METHODS):
        plot_mean(axes, data[name], name, index)
    axes.set_ylabel("SLqP rate (Mbps)")
    return figure


def _baseline_metrics(data: Measurements) -> list[Metric]:
    """Each method's final SLqP, and how often the paper's claims on the baselines hold."""
    claims = {"mqft": "best", "wmse": "best", "sqp": "about the start", "zf-nulling": "above sqp"}
    final = {name: data[name][:, -1] for name in _BASELINE_METHODS}
    falls = (np.diff(data["cwsr"]) < 0).any(1)
    return [
        Metric("matched filter (the start), Mbps", Estimate.of(data["mqft"][:, 0])),
        *(
            Metric(f"{name}, Mbps", Estimate.of(final[name]), claims.get(name, ""))
            for name in _BASELINE_METHODS
        ),
        Metric("% of draws with zf-nulling above sqp", percent_of_draws(final["zf-nulling"] > final["sqp"])),
        Metric("% of draws on which cwsr is not monotone", percent_of_draws(falls), "not monotone"),
    ]


MQFT_CONVERGENCE = Experiment(_measure_mqft, _plot_mqft, _mqft_metrics)
WMSE_CONVERGENCE = Experiment(_measure_wmse, _plot_wmse, _wmse_metrics)
BASELINES = Experiment(_measure_baselines, _plot_baselines, _baseline_metrics)
