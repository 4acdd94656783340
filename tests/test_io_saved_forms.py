"""Files as people save them: axes that hold several, amplitudes, and a budget that all users share."""

import numpy as np
import pytest
import scipy.io
from channel_files import UNITS, fading, run

from torchpct import InputError, Network, solve
from torchpct.io import grouped_axes, load_network, load_solution, open_channels, save_network

H = fading(5, 4, 3, 2, 3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("small_read", [0, 2**20])
@pytest.mark.parametrize(
    ("axes", "sizes", "stored"),
    [
        ("sample,(user rx_ant),(tx tx_ant)", "rx_ant=2,tx=3", H.swapaxes(2, 3).reshape(5, 8, 9)),
        ("(tx_ant, rx_ant, tx), (user sample)", {"tx_ant": 3, "rx_ant": 2, "sample": 5}, H.T.reshape(18, 20)),
        ("(sample user tx rx_ant tx_ant re_im)", "user=4 tx=3 rx_ant=2 tx_ant=3", H.ravel().view(float)),
    ],
)
def test_the_last_name_in_parentheses_runs_fastest(monkeypatch, small_read, axes, sizes, stored):
    monkeypatch.setattr(grouped_axes, "_SMALL_READ", small_read)
    np.save("h.npy", stored)
    scipy.io.savemat("h.mat", {"H": stored})
    for path in ("h.npy", "h.mat"):
        source = open_channels(path, axes=axes, sizes=sizes, users="1:3", serving="strongest", **UNITS)
        assert np.array_equal(source[[4, 3]].channel, H[[4, 3], 1:3])


def test_flat_amplitudes_reach_the_best_binary_powers(capsys):
    amplitudes = abs(fading(6, 2, 2))
    scipy.io.savemat("x.mat", {"X": amplitudes.reshape(6, 4).T})
    flags = "--sizes tx=2 --amplitudes --percentile 100 --noise-power 1 --max-power 1 --out r.npz"
    assert run(capsys, "solve x.mat --axes (user,tx),sample", flags)[0] == 0
    # The sum rate of two links is highest with each of them off or at full power.
    own, cross = amplitudes[:, [0, 1], [0, 1]] ** 2, amplitudes[:, [0, 1], [1, 0]] ** 2
    best = np.maximum(np.log2(1 + own).max(1), np.log2(1 + own / (1 + cross)).sum(1))
    assert np.allclose(load_solution("r.npz").utility, best, rtol=1e-4)


def test_a_total_budget_gives_the_perron_root_max_min(capsys):
    gains = abs(fading(3, 4, 4)) ** 2 + 20 * np.eye(4)
    np.save("g.npy", gains)
    assert (
        run(capsys, "solve g.npy --gains --noise-power 0.1 --max-total-power 2 --count 1 --out r.npz")[0] == 0
    )
    coupling = (gains * (1 - np.eye(4)) + 0.1 / 2) / gains.diagonal(axis1=1, axis2=2)[..., None]
    sinr = 1 / np.linalg.eigvals(coupling).real.max(1)
    assert np.allclose(load_solution("r.npz").utility, np.log2(1 + sinr), rtol=1e-4)


def test_a_result_under_a_total_budget_holds_the_association(capsys):
    np.save("g.npy", abs(fading(2, 4, 3)))
    flags = "g.npy --gains --serving 0,1,2,0 --noise-power 0.1 --max-total-power 2 --count 1"
    assert run(capsys, f"solve {flags} --out r.npz")[0] == 0
    assert np.load("r.npz")["serving"].tolist() == [[0, 1, 2, 0]] * 2
    assert run(capsys, f"compare {flags} --methods full-power --result r.npz --out table")[0] == 0


@pytest.mark.parametrize("uplink", [False, True])
def test_a_total_budget_keeps_the_rates_and_the_other_budgets(uplink):
    np.save("g.npy", abs(fading(2, 3, 4, 2)))
    budgets = [1, 4, 4, 1]
    options = {"gains": True, "axes": f"sample,band,user,{'rx' if uplink else 'tx'}", "uplink": uplink}
    options |= {"serving": [0, 1, 1, 0], "noise_power": 0.5, "max_power": budgets if uplink else [1, 4]}
    plain, shared = (load_network("g.npy", max_total_power=total, **options) for total in (None, 6))
    beamformers = solve(plain, "sum", "full-power").beamformers
    assert np.allclose(shared.rates(beamformers), plain.rates(beamformers))
    assert shared.loads.tolist() == [*np.eye(4).tolist(), [1] * 4]
    assert shared.max_power.tolist() == [[*budgets, 6]] * 2
    save_network("c.npz", shared)
    assert load_network("c.npz", max_total_power=5).max_power.tolist() == [[*budgets, 6, 5]] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sizes": None}, r"\(user rx_ant\) .* has length 6. Give --sizes"),
        ({"sizes": "rx_ant=4"}, "a product that divides 6"),
        ({"sizes": "rx_ant=1,user=3"}, "a product that divides 6"),
        ({"sizes": "rx_ant=0"}, "Give each length once"),
        ({"sizes": "rx_ant=2,tx_ant=4"}, "tx_ant, which is in no parentheses"),
        ({"axes": "(user rx_ant,tx_ant"}, "no axis"),
        ({"axes": "(user rx_ant)"}, "2 axes, but --axes names 1"),
        ({"amplitudes": True}, "Leave out --amplitudes"),
        ({"amplitudes": True, "gains": True}, "not both"),
        ({"max_total_power": 1}, "is for power control"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    np.save("h.npy", fading(6, 4))
    with pytest.raises(InputError, match=message):
        load_network("h.npy", **{"axes": "(user rx_ant),tx_ant", "sizes": "rx_ant=2"} | options, **UNITS)


def test_home_and_urls_in_paths(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    save_network("~/n.npz", network := Network(H, "strongest"))
    assert [file.name for file in tmp_path.iterdir()] == ["n.npz"]
    assert len(load_network("~/n.npz")) == len(load_network(f"file://{tmp_path}/n.npz")) == 5
    for use in (load_network, lambda path: save_network(path, network)):
        with pytest.raises(InputError, match=r"memory://bucket/n\.npz is a URL"):
            use("memory://bucket/n.npz")
