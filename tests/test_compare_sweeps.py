"""`compare --sweep`, and the resuming of an interrupted comparison."""

import csv
import io
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_compare import SMALL, UTILITY

from torchpct import solve
from torchpct.cli.main import main
from torchpct.experiments import comparison
from torchpct.io import save_network

PRESET = "--preset dense --users-per-cell 2 --tx-antennas 4 --rx-antennas 1 --draws 5 --methods rzf,zf"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("set.npz", SMALL.draw(5))


def run(words):
    return main(["compare", "--out", "out", *words.split()])


def column(name, method):
    with open("out/sweep.csv", encoding="utf-8") as file:
        return [float(row[name]) for row in csv.DictReader(file) if row["method"] == method]


def curve(method, tag):
    events = EventAccumulator(f"out/tensorboard/{method}").Reload().Scalars(tag)
    return {event.step: event.value for event in events}


@pytest.mark.parametrize(
    ("name", "values", "tag", "steps"),
    [
        ("max_power_dbm", [40, -5, 20], "max_power_dbm", [40, -5, 20]),
        ("users_per_cell", [1, 3], "users_per_cell", [1, 3]),
        ("tx_correlation", [0, 0.25], "tx_correlation_times_1e2", [0, 25]),
        ("association", ["strongest", "cell"], "association_from_0_(strongest,cell)", [0, 1]),
    ],
)
def test_every_method_sees_the_same_draws_at_each_value(name, values, tag, steps):
    assert run(f"{PRESET} --count 2 --seed 3 --sweep {name}={','.join(map(str, values))}") == 0
    networks = [replace(SMALL, **{name: value}).draw(5, seed=3) for value in values]
    rzf, zf = (
        np.array([solve(each, UTILITY, m).utility.numpy() for each in networks]) for m in ("rzf", "zf")
    )
    assert column("utility", "zf") == pytest.approx(zf.mean(1))
    assert curve("rzf", f"sweep/utility_by_{tag}") == pytest.approx(
        dict(zip(steps, rzf.mean(1), strict=True))
    )
    low, high = stats.ttest_rel(rzf, zf, axis=1).confidence_interval()
    paired = np.add(column("gap_to_best_ci95", "rzf"), column("gap_to_best_ci95", "zf"))
    assert paired == pytest.approx(np.nan_to_num(high - low) / 2, abs=1e-9)
    assert Path("out/sweep.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("words", "changes", "utility"),
    [
        ("--count 2 --noise-dbm 0 --sweep noise_power=1e-9", {"noise_power": 1e-9}, UTILITY),
        ("--count 2 --sweep max-power-dbm=30", {"max_power": 1.0}, UTILITY),
        ("--count 2 --sweep snr_gap_db=3", {"snr_gap_db": 3}, UTILITY),
        ("--sweep percentile=100", {}, "sum"),
    ],
)
def test_a_file_is_swept_with_its_results(words, changes, utility):
    network = SMALL.draw(5).replace(**changes)
    solution = solve(network, utility, "zf")
    np.save("theirs_30.npy", solution.beamformers.numpy())
    result = "theirs_{}.npy" if "max_power" in changes else "theirs_30.npy"
    assert run(f"set.npz --methods zf --result {result} {words}") == 0
    for method in ("zf", "theirs" if "{}" in result else "theirs_30"):
        assert column("utility", method) == pytest.approx([solution.utility.mean().item()], rel=1e-5)


def test_a_flag_that_the_sweep_replaces_is_named(capsys):
    assert run("set.npz --methods zf --count 2 --noise-dbm 0 --sweep noise_power=1e-9") == 0
    assert "--noise-dbm is not used" in capsys.readouterr().err


def test_scenario_flags_without_effect_are_named(capsys):
    flags = "--preset power-control --draws 2 --count 1 --methods full-power --angular-spread-deg 5"
    assert run(f"{flags} --sweep tx_antennas=2,4") == 0
    assert len(set(column("utility", "full-power"))) == 1
    errors = capsys.readouterr().err
    assert all(f"--{name} makes no difference" in errors for name in ("tx-antennas", "angular-spread-deg"))


def test_a_sweep_of_the_error_has_the_same_columns_where_it_is_zero():
    assert run(f"{PRESET} --count 2 --sweep csi_error=0,0.2") == 0
    true, promised, missed = (
        column(name, "zf (naive)") for name in ("utility", "promised_utility", "missed_share")
    )
    assert (promised[0], missed[0]) == (true[0], 0)
    assert true[1] < true[0]
    assert column("true_channel_drawn", "zf (naive)") == [0, 1]
    assert curve("zf_naive", "sweep/missed_share_by_csi_error_times_1e1") == pytest.approx(
        {0: 0, 2: missed[1]}
    )


def test_an_interrupted_sweep_solves_only_what_is_missing(monkeypatch, capsys):
    score, scored, stop = comparison._score, [], 3

    def counted(entry, *others):
        if len(scored) == stop:
            raise KeyboardInterrupt
        scored.append(entry.label)
        return score(entry, *others)

    monkeypatch.setattr(comparison, "_score", counted)
    command = f"{PRESET} --count 2 --sweep max_power_dbm=20,30,40"
    assert run(command) == 130
    assert [path.name for path in Path("out").iterdir()] == ["compare.partial"]

    scored, stop = [], None
    assert run(f"{command} --seed 1") == 0
    assert len(scored) == 6
    assert "chunks of a run with other settings" in capsys.readouterr().err

    scored = []
    next(Path("out/compare.partial").iterdir()).write_bytes(b"cut short")
    assert run(command) == 0
    assert len(scored) == 4
    assert "Resumed 2 of 6 chunks" in capsys.readouterr().err
    assert not Path("out/compare.partial").exists()
    networks = [replace(SMALL, max_power_dbm=value).draw(5) for value in (20, 30, 40)]
    for method in ("rzf", "zf"):
        expected = [solve(network, UTILITY, method).utility.mean().item() for network in networks]
        assert column("utility", method) == pytest.approx(expected)


def test_a_terminal_shows_the_progress_of_a_sweep(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert run(f"{PRESET} --count 2 --sweep max_power_dbm=20,30") == 0
    assert all(text in terminal.getvalue() for text in ("max_power_dbm=30", "1/2", "5/5"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (f"{PRESET} --sweep max_power_db=20", "Did you mean max_power_dbm"),
        (f"{PRESET} --sweep max_power_dbm=20,20.0", "repeats a value"),
        (f"{PRESET} --sweep max_power_dbm=20,", "lacks a value"),
        (f"{PRESET} --sweep tx_antennas=2,2.5", "cannot set tx_antennas to '2.5'"),
        (f"{PRESET} --sweep uplink=1", "true or false"),
        (f"{PRESET} --sweep cells=7,5", "At cells=5"),
        (f"{PRESET} --sweep uplink=false,true", "At uplink=true: The method rzf cannot"),
        (f"{PRESET} --sweep count=2,99", "At count=99"),
        (f"{PRESET} --sweep cells=7 --sweep bands=1", "one parameter"),
        ("set.npz --sweep tx_antennas=2,4", "for a file"),
        ("set.npz --sweep max_power=1,2 --result theirs.mat", "theirs_{}.mat"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_solved(capsys, words, cause):
    assert run(f"--count 2 {words}") == 2
    printed, errors = capsys.readouterr()
    assert cause in errors
    assert not printed
    assert not Path("out").exists()
