"""`compare` on estimated channels: every row is designed on the estimate and scored on the true channel."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from test_compare import SMALL, UTILITY, compare, curves

from torchpct import Network, solve
from torchpct.cli.main import main
from torchpct.io import save_network
from torchpct.scenarios import draw_true_channel

pytestmark = pytest.mark.filterwarnings("ignore:.*knows nothing of estimation error")

EXACT = SMALL.draw(12)
TRUTH = draw_true_channel(EXACT.replace(csi_error=0.1), seed=7).channel
ERRORS = {
    "csi_error": {"csi_error": 0.1},
    "error_variance": {"error_variance": 0.1 * EXACT.channel.abs().square().mean((-2, -1))},
}
SPY = """
import torchpct
seen = []
def model(network, utility):
    seen.append(network)
    return torchpct.solve(network, utility, "matched-filter").beamformers
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rates(channel, beamformers):
    """[sample, user], from the definition."""
    links = channel.numpy()[:, :, EXACT.serving.expand(12, -1)[0], 0]
    received = abs(np.einsum("skjm,sjm->skj", links, beamformers.numpy())) ** 2
    signal = received.diagonal(axis1=1, axis2=2)
    return np.log2(1 + signal / (received.sum(2) - signal + EXACT.noise_power.item()))


def check(row, solution, channel):
    true = rates(channel, solution.beamformers)
    assert row["utility"] == pytest.approx(np.sort(true)[:, :2].sum(1).mean(), rel=1e-3)
    assert row["rate_mean"] == pytest.approx(true.mean(), rel=1e-3)
    assert row["promised_utility"] == pytest.approx(solution.utility.mean().item(), rel=1e-3)
    assert row["missed_share"] == pytest.approx((true < solution.rates.numpy()).mean(), abs=0.01)


def test_a_true_channel_counts_even_if_no_error_is_stated(tmp_path, capsys):
    save_network("set.npz", EXACT.replace(true_channel=TRUTH))
    solutions = {name: solve(EXACT, UTILITY, name) for name in ("learned", "rzf")}
    solutions["theirs"] = solve(EXACT, UTILITY, "zf")
    np.save("theirs.npy", solutions["theirs"].beamformers.numpy())
    flags = ["set.npz", "--count", "2", "--methods", "learned,rzf", "--result", "theirs.npy"]
    _, rows = compare(tmp_path, *flags)
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("the given true channels", "promised", "missed"))
    assert list(rows) == list(solutions)
    for label, row in rows.items():
        check(row, solutions[label], TRUTH)
        assert row["true_channel_drawn"] == 0
        logged = curves(f"tensorboard/{label}")
        for key in ("utility", "promised_utility", "missed_share"):
            assert logged[f"final/{key}"] == pytest.approx({0: row[key]})

    assert main(["compare", *flags, "--sweep", "snr_gap_db=0", "--out", "."]) == 0
    swept = np.genfromtxt("sweep.csv", delimiter=",", names=True)
    assert swept["utility"] == pytest.approx([row["utility"] for row in rows.values()])


@pytest.mark.parametrize(
    ("error", "stored"), [("csi_error", False), ("csi_error", True), ("error_variance", False)]
)
def test_robust_and_naive_designs_are_scored_on_the_truth(tmp_path, capsys, error, stored):
    estimate = EXACT.replace(**ERRORS[error])
    truth = TRUTH if stored else draw_true_channel(estimate, seed=3).channel
    save_network("set.npz", estimate.replace(true_channel=TRUTH) if stored else estimate)
    flags = ["--methods", "mqft,zf,learned", "--iterations", 15, "--seed", 3]
    _, rows = compare(tmp_path, "set.npz", "--count", 2, *flags)
    assert ("drawn from the error" in capsys.readouterr().out) != stored
    assert list(rows) == ["mqft", "mqft (naive)", "zf (naive)", "learned"]
    check(rows["mqft"], solve(estimate, UTILITY, "mqft", iterations=15), truth)
    check(rows["mqft (naive)"], solve(EXACT, UTILITY, "mqft", iterations=15), truth)
    check(rows["zf (naive)"], solve(estimate, UTILITY, "zf"), truth)
    assert torch.equal(*(solve(each, UTILITY, "zf").beamformers for each in (estimate, EXACT)))
    check(rows["learned"], solve(estimate, UTILITY, "learned"), truth)
    assert rows["mqft"]["gain_over_naive"] > rows["mqft"]["gain_over_naive_ci95"] > 0
    assert rows["mqft"]["true_channel_drawn"] == (not stored)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("error", ["csi_error", "error_variance"])
def test_a_model_sees_the_error_and_never_the_true_channel(tmp_path, monkeypatch, error, stored):
    Path("spy.py").write_text(SPY)
    monkeypatch.delitem(sys.modules, "spy", raising=False)
    estimate = EXACT.replace(**ERRORS[error])
    save_network("set.npz", estimate.replace(true_channel=TRUTH) if stored else estimate)
    _, rows = compare(tmp_path, "set.npz", "--count", 2, "--methods", "spy.model")
    seen = sys.modules.pop("spy").seen
    assert list(rows) == ["spy.model"]
    assert all(network.true_channel is None for network in seen)
    assert torch.allclose(seen[-1].channel, EXACT.channel, atol=0)
    assert np.allclose(getattr(seen[-1], error), ERRORS[error][error], atol=0)


def test_power_control_is_scored_on_the_true_gains(tmp_path):
    gains, true = np.random.default_rng(0).exponential(size=(2, 5, 3, 3))
    save_network("gains.npz", Network.from_gains(gains, true_channel=true))
    _, rows = compare(tmp_path, "gains.npz", "--count", 1, "--then", "sum", "--methods", "full-power")
    signal = true.diagonal(axis1=1, axis2=2)
    expected = np.log2(1 + signal / (true.sum(2) - signal + 1))
    assert rows["full-power"]["utility"] == pytest.approx(expected.min(1).mean())
    assert rows["full-power"]["then"] == pytest.approx(expected.sum(1).mean())
