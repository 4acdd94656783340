"""The convergence of Algorithms 1 and 2, and their comparison with the baselines on 14 users."""

import math

import numpy as np
from matplotlib.figure import Figure

from torchpct.experiments.figures import new_figure
from torchpct.experiments.paper.experiment import (
    MBPS,
    Data,
    Draws,
    Experiment,
    Finding,
    percent_of_draws,
    plot_mean,
    titled,
)
from torchpct.experiments.statistics import Estimate
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.updates.surrogates import SURROGATES, surrogate_rates
from torchpct.utilities import SLqP

_UTILITY = SLqP(count=2)
_STEPS = 10
_COMPARED = ("mqft", "wmse", "sqp", "cwsr", "zf-nulling")
_COMPARED_STEPS = 50


def _trace(draws: Draws, algorithm: str) -> tuple[np.ndarray, np.ndarray]:
    """The SLqP of the rates and of the auxiliary rates, [draw, step], after each update of the receivers."""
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


def _convergence_findings(history: np.ndarray, gain: str) -> list[Finding]:
    return [
        Finding("matched filter, Mbps", Estimate.of(history[:, 0])),
        Finding(f"after {_STEPS} iterations, Mbps", Estimate.of(history[:, -1])),
        Finding("ratio of the means", Estimate.of_ratio(history[:, -1], history[:, 0]), gain),
        Finding(
            "% of draws that never decrease", percent_of_draws((np.diff(history) >= -1e-12).all(1)), "100"
        ),
    ]


def _measure_mqft(draws: Draws) -> Data:
    original, auxiliary = _trace(draws, "mqft")
    return {"slqp_mbps": MBPS * original, "auxiliary_mbps": MBPS * auxiliary}


def _plot_mqft(data: Data) -> Figure:
    figure, (axes,) = new_figure(titled("MQFT, K = 35, Kq = 2", data))
    plot_mean(axes, data["slqp_mbps"], "SLqP rate", 0)
    axes.plot(data["auxiliary_mbps"].mean(0), "ko", fillstyle="none", markersize=9, label="auxiliary")
    axes.set_ylabel("SLqP rate (Mbps)")
    return figure


def _mqft_findings(data: Data) -> list[Finding]:
    gap = Estimate(abs(data["slqp_mbps"] - data["auxiliary_mbps"]).max(), math.nan)
    return [*_convergence_findings(data["slqp_mbps"], ""), Finding("largest auxiliary gap, Mbps", gap, "0")]


def _measure_wmse(draws: Draws) -> Data:
    original, auxiliary = _trace(draws, "wmse")
    mqft = draws.history(draws.network(Scenario.preset("paper")), _UTILITY, "mqft", _STEPS)
    # The weighted MSE, w e − log w − 1, is minus the auxiliary rate in nats.
    return {"slqp_mbps": MBPS * original, "sgqp_wmse": -math.log(2) * auxiliary, "mqft_mbps": MBPS * mqft}


def _plot_wmse(data: Data) -> Figure:
    figure, (left, right) = new_figure(titled("SGqP-WMSE, K = 35, Kq = 2", data), 2)
    plot_mean(left, data["sgqp_wmse"], "SGqP-WMSE", 1)
    plot_mean(right, data["mqft_mbps"], "MQFT", 0)
    plot_mean(right, data["slqp_mbps"], "SGqP-WMSE", 1)
    left.set_ylabel("sum of the greatest weighted MSEs")
    right.set_ylabel("SLqP rate (Mbps)")
    return figure


def _wmse_findings(data: Data) -> list[Finding]:
    behind = Estimate.of_difference(data["mqft_mbps"][:, -1], data["slqp_mbps"][:, -1])
    return [
        *_convergence_findings(data["slqp_mbps"], "nearly 2"),
        Finding("MQFT less SGqP-WMSE, Mbps", behind, "slightly above 0"),
    ]


def _measure_baselines(draws: Draws) -> Data:
    network = draws.network(Scenario.preset("paper", users_per_cell=2, tx_antennas=4, rx_antennas=1))
    return {name: MBPS * draws.history(network, _UTILITY, name, _COMPARED_STEPS) for name in _COMPARED}


def _plot_baselines(data: Data) -> Figure:
    figure, (axes,) = new_figure(titled("K = 14, Kq = 2, M = 4, N = 1", data))
    for index, name in enumerate(_COMPARED):
        plot_mean(axes, data[name], name, index)
    axes.set_ylabel("SLqP rate (Mbps)")
    return figure


def _baseline_findings(data: Data) -> list[Finding]:
    claims = {"mqft": "best", "wmse": "best", "sqp": "about the start", "zf-nulling": "above sqp"}
    final = {name: data[name][:, -1] for name in _COMPARED}
    falls = (np.diff(data["cwsr"]) < 0).any(1)
    return [
        Finding("matched filter (the start), Mbps", Estimate.of(data["mqft"][:, 0])),
        *(Finding(f"{name}, Mbps", Estimate.of(final[name]), claims.get(name, "")) for name in _COMPARED),
        Finding("% of draws with zf-nulling above sqp", percent_of_draws(final["zf-nulling"] > final["sqp"])),
        Finding("% of draws on which cwsr is not monotone", percent_of_draws(falls), "not monotone"),
    ]


MQFT_CONVERGENCE = Experiment(_measure_mqft, _plot_mqft, _mqft_findings, draws=500, quick_draws=20, batch=50)
WMSE_CONVERGENCE = Experiment(_measure_wmse, _plot_wmse, _wmse_findings, draws=500, quick_draws=20, batch=50)
BASELINES = Experiment(
    _measure_baselines, _plot_baselines, _baseline_findings, draws=200, quick_draws=10, batch=20
)
