"""`compare --result`: beamformers from any program, scored on the same channels."""

import math

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from test_compare import SMALL, UTILITY, compare

from torchpct import solve
from torchpct.cli.main import main
from torchpct.io import save_network
from torchpct.scenarios import Scenario

NETWORK = SMALL.draw(5)
THEIRS = solve(NETWORK, UTILITY, "zf").beamformers.numpy()
FLAGS = ("set.npz", "--count", "2", "--methods", "rzf")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("set.npz", NETWORK)


def edge(beamformers):
    """The sum of each sample's two lowest rates, from the definition."""
    links = NETWORK.channel.numpy()[:, :, NETWORK.serving.expand(5, -1)[0], 0]
    heard = abs(np.einsum("skjm,sjm->skj", links, beamformers)) ** 2
    wanted = heard.diagonal(axis1=1, axis2=2)
    rates = np.log2(1 + wanted / (heard.sum(2) - wanted + NETWORK.noise_power.item()))
    return np.sort(rates)[:, :2].sum(1)


def test_results_in_any_format_are_scored_afresh(tmp_path, capsys):
    savemat("plain.mat", {"beamformers": THEIRS, "utility": 99.0, "solve_seconds": 2.0, "iterations": 7})
    savemat("struct.mat", {"result": {"beamformers": THEIRS}})
    np.save("=1+1.npy", THEIRS)
    with h5py.File("group.h5", "w") as file:
        file["run/beamformers"] = THEIRS
    assert main(["solve", "set.npz", "--count", "1", "--method", "zf", "--out", "rzf.npz"]) == 0
    files = ("plain.mat", "struct.mat", "=1+1.npy", "group.h5", "rzf.npz")
    status, rows = compare(tmp_path, *FLAGS, *(f"--result={name}" for name in files))
    assert (status, capsys.readouterr().err) == (0, "")
    assert list(rows) == ["rzf", "plain", "struct", "'=1+1", "group", "rzf.npz"]
    assert [row["utility"] for row in rows.values()][1:] == pytest.approx([edge(THEIRS).mean()] * 5, rel=1e-5)
    assert (rows["plain"]["ms_per_sample"], rows["plain"]["iterations"]) == (400, 7)
    assert math.isnan(rows["struct"]["ms_per_sample"])


def test_a_result_may_hold_the_chosen_samples_or_all(tmp_path):
    np.save("all.npy", THEIRS)
    np.save("some.npy", THEIRS[1::2])
    _, rows = compare(tmp_path, *FLAGS, "--samples", "1::2", "--result", "all.npy", "--result", "some.npy")
    expected = edge(THEIRS)[1::2].mean()
    assert [rows[name]["utility"] for name in ("all", "some")] == pytest.approx([expected] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("power-control", {"users_per_cell": 1, "bands": 2}),
        ("cell-free", {"cells": 4, "total_users": 3, "cluster_size": 2}),
        ("cell-free", {"cells": 4, "total_users": 3, "uplink": True}),
    ],
)
def test_matlab_may_drop_a_results_last_axis(preset, changes):
    network = Scenario.preset(preset, **changes).draw(2)
    solution = solve(network, "min", "matched-filter")
    save_network("other.npz", network)
    savemat("theirs.mat", {"beamformers": solution.beamformers.squeeze(-1).numpy()})
    sweep = ["--methods", "", "--result", "theirs.mat", "--sweep", "count=1", "--out", "."]
    assert main(["compare", "other.npz", *sweep]) == 0
    found = np.genfromtxt("sweep.csv", delimiter=",", names=True)["utility"]
    assert found == pytest.approx(solution.utility.mean().item(), rel=1e-5)


def test_likely_slips_in_a_result_get_a_warning(capsys):
    np.save("hermitian.npy", THEIRS.conj())
    main(["solve", "set.npz", "--count", "2", "--method", "zf", "--noise-dbm", "0", "--out", "noisy.npz"])
    main(["compare", *FLAGS, "--result", "hermitian.npy", "--result", "noisy.npz", "--sweep", "count=2"])
    assert "higher if conjugated" in capsys.readouterr().err
    main(["compare", *FLAGS, "--result", "noisy.npz"])
    assert "noisy.npz holds other rates" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"beamformers": 1.001 * THEIRS}, "breaks a power budget"),
        ({"beamformers": np.where(np.arange(4) == 3, np.nan, THEIRS)}, "NaN"),
        ({"beamformers": THEIRS.T}, "Permute its axes"),
        ({"beamformers": THEIRS[:3]}, "Choose the same samples"),
        ({"beamformers": THEIRS[:, :3]}, "Give a result for this network"),
        ({"powers": abs(THEIRS) ** 2}, "no array called beamformers"),
        ({"a.beamformers": THEIRS, "b.beamformers": THEIRS}, "Save each in a file of its own"),
    ],
)
def test_a_bad_result_is_never_scored(tmp_path, capsys, arrays, cause):
    np.savez("theirs.npz", **arrays)
    assert main(["compare", *FLAGS, "--result", "theirs.npz", "--out", "out"]) == 2
    printed, errors = capsys.readouterr()
    assert not printed
    assert "theirs.npz" in errors
    assert cause in errors
    assert not (tmp_path / "out").exists()


def test_a_result_for_another_association_is_refused(capsys):
    serving = ",".join(str((user // 2 + 1) % 7) for user in range(14))
    main(["solve", "set.npz", "--count", "2", "--method", "zf", "--serving", serving, "--out", "other.npz"])
    assert main(["compare", *FLAGS, "--result", "other.npz"]) == 2
    assert "served by other transmitters" in capsys.readouterr().err
