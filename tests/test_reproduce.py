import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from torchpct import SLqP, solve
from torchpct.cli.main import main
from torchpct.experiments.paper import EXPERIMENTS, bands, beamforming, hybrids, long_term
from torchpct.scenarios import Scenario

FIXTURE = Path(__file__).parent / "fixtures" / "experiment_v1.npz"
NAME = "mqft-convergence"


@pytest.fixture
def short(monkeypatch):
    """The same networks, for fewer steps."""
    monkeypatch.setattr(beamforming, "_BASELINE_STEPS", 10)
    monkeypatch.setattr(hybrids, "_STEPS", 4)
    monkeypatch.setattr(bands, "_STEPS", 8)
    monkeypatch.setattr(long_term, "_SLOTS", 3)
    monkeypatch.setattr(long_term, "_WARM_UP_SLOTS", 2)


def reproduce(out, name, *arguments):
    return main(["reproduce", name, "--out", str(out), *map(str, arguments)])


def measure(out, name, draws=1):
    assert reproduce(out, name, "--draws", draws) == 0
    assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    with np.load(out / f"{name}.npz") as file:
        return dict(file)


def metrics(out, name):
    with open(out / f"{name}.csv", encoding="utf-8") as file:
        return {row["quantity"]: row for row in csv.DictReader(file)}


def test_mqft_convergence_is_algorithm_1(tmp_path):
    data = measure(tmp_path, NAME, 2)
    history = solve(Scenario().draw(2), SLqP(count=2), "mqft", iterations=10, tolerance=0).history.numpy()
    assert data["slqp_mbps"] == pytest.approx(20 * history, rel=1e-4)
    assert data["auxiliary_mbps"] == pytest.approx(data["slqp_mbps"], rel=1e-9)
    ratio = history[:, -1].mean() / history[:, 0].mean()
    assert float(metrics(tmp_path, NAME)["ratio of the means"]["mean"]) == pytest.approx(ratio, rel=1e-4)


def test_the_weighted_mse_falls_as_the_rate_rises(tmp_path):
    data = measure(tmp_path, "wmse-convergence")
    assert data["sgqp_wmse"] == pytest.approx(-np.log(2) * data["slqp_mbps"] / 20)
    assert data["slqp_mbps"][0, -1] > 1.2 * data["slqp_mbps"][0, 0]


def test_the_baselines_share_a_start_and_lose(tmp_path, short):
    data = measure(tmp_path, "baselines")
    assert [data[name][0, 0] for name in ("wmse", "sqp", "cwsr")] == pytest.approx([data["mqft"][0, 0]] * 3)
    assert data["mqft"][0, -1] > max(data[name][0, -1] for name in ("sqp", "cwsr", "zf-nulling"))


def test_the_weight_trades_sum_rate_for_edge_rate(tmp_path):
    data = measure(tmp_path, "tradeoff")
    assert (data["sum_mbps"][..., 0] > 2 * data["sum_mbps"][..., -1]).all()
    assert (data["edge_mbps"][..., 0] < 0.01 * data["edge_mbps"][..., -1]).all()


def test_per_cell_utilities_are_ordered(tmp_path, short):
    ten, five = (measure(tmp_path, f"per-cell-{percentile}") for percentile in (10, 5))
    for data in (ten, five):
        start = [data[f"{name}_mbps"][..., 0] for name in ("minimum", "geometric_mean", "arithmetic_mean")]
        assert (np.diff(start, axis=0) > 0).all()
    assert (five["minimum_mbps"][..., -1] < ten["minimum_mbps"][..., -1]).all()


def test_qft_leads_over_three_bands(tmp_path, short):
    data = measure(tmp_path, "bands")
    assert (data["qft"] > data["full-power"]).all()
    assert (data["full-power"] > data["wmmse"]).all()
    assert (np.diff(data["full-power"]) > 0).all()


def test_proportional_fair_slqp_is_in_log_mbps(tmp_path, short):
    history = measure(tmp_path, "proportional-fair")["slqp_of_log_mbps"]
    start = solve(Scenario.preset("power-control", users_per_cell=10).draw(1), "sum", "uniform-power")
    assert history[0, 0, 0] == pytest.approx((20 * start.rates[0]).sort().values[:7].log().sum())
    assert (history[..., -1] > history[..., 0]).all()


def test_long_term_averages_build_up(tmp_path, short):
    data = measure(tmp_path, "long-term")
    for method in ("qft", "lft"):
        assert (np.diff(data[f"{method}_mbps"]) > 0).all()
        assert (data[f"{method}_mbps"][..., -1] > data["wmmse-pf_mbps"][..., -1]).all()


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    whole, experiment, calls = measure(tmp_path / "whole", NAME, 3), beamforming.MQFT_CONVERGENCE, []

    def interrupted_once(draws):
        calls.append(draws.numbers.start)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return experiment.measure(draws)

    monkeypatch.setattr(beamforming, "MQFT_CONVERGENCE", replace(experiment, measure=interrupted_once))
    monkeypatch.setitem(EXPERIMENTS, NAME, EXPERIMENTS[NAME]._replace(batch=2))
    assert reproduce(tmp_path, NAME, "--draws", 3) == 130
    assert measure(tmp_path, NAME, 3)["slqp_mbps"] == pytest.approx(whole["slqp_mbps"], rel=1e-9)
    assert calls == [0, 2, 2]


def test_stored_draws_are_used_and_never_dropped(tmp_path, capsys):
    shutil.copy(FIXTURE, tmp_path / f"{NAME}.npz")
    stored = measure(tmp_path, NAME, 1)["slqp_mbps"]
    assert (tmp_path / f"{NAME}.npz").read_bytes() == FIXTURE.read_bytes()
    assert len(stored) == 2
    assert "1 of 1 draws come from" in capsys.readouterr().err
    assert float(metrics(tmp_path, NAME)["matched filter, Mbps"]["mean"]) == stored[0, 0]


@pytest.mark.parametrize(
    ("changes", "draws", "cause"),
    [
        ({"format_version": 2}, 2, "newer"),
        ({"seed": 5}, 2, "--seed 5"),
        ({"failed_solves": None}, 2, "damaged"),
        ({"slqp_mbps": None}, 2, "lacks"),
        ({"slqp_mbps": np.ones((2, 4))}, 3, "other measurements"),
    ],
)
def test_data_from_another_run_is_left_alone(tmp_path, capsys, changes, draws, cause):
    path = tmp_path / f"{NAME}.npz"
    with np.load(FIXTURE) as file:
        np.savez(path, **{key: value for key, value in (dict(file) | changes).items() if value is not None})
    before = path.read_bytes()
    assert reproduce(tmp_path, NAME, "--draws", draws) == 2
    assert cause in capsys.readouterr().err
    assert path.read_bytes() == before


def test_a_truncated_file_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "long-term.npz").write_bytes(FIXTURE.read_bytes()[:200])
    assert reproduce(tmp_path, "all", "--quick") == 2
    assert "damaged" in capsys.readouterr().err
    assert len(list(tmp_path.iterdir())) == 1


def test_an_unknown_name_lists_the_experiments(tmp_path, capsys):
    assert reproduce(tmp_path, "figure-1") == 2
    message = capsys.readouterr().err
    assert all(name in message for name in EXPERIMENTS)
