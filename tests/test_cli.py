"""The solve and generate commands."""

import re
import shutil
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
import scipy.io
import torch
from channel_files import UNIT_FLAGS, fading, run

from torchpct import Network, SLqP, solve
from torchpct.io import load_network, load_solution, save_network
from torchpct.learned.checkpoints import shipped_path
from torchpct.methods import registry, solving
from torchpct.scenarios import Scenario, draw_true_channel

NETWORK = Network(fading(6, 4, 2, 2, 3), [0, 0, 1, 1], 0.5, 2.0, bandwidth_hz=1e7)
QUICK = "--count 1 --method rzf"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_network("net.npz", NETWORK)
    return tmp_path


def test_help_loads_nothing_heavy():
    script = """if True:
        import contextlib, sys
        from torchpct.cli.main import main
        for command in ([], ["solve"], ["inspect"], ["generate"], ["compare"], ["reproduce"], ["compile"]):
            with contextlib.suppress(SystemExit):
                main([*command, "--help"])
        assert not {"torch", "scipy", "numba", "matplotlib"} & set(sys.modules)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.count("usage: torchpct") == 7
    listed = re.sub(r"\s", "", done.stdout)
    assert [name for name in registry.METHODS if name not in listed] == []


def test_python_m_reports_bad_input_in_one_line():
    done = subprocess.run(
        [sys.executable, "-m", "torchpct", "inspect", "no.npz"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "error: Cannot read no.npz: No such file or directory. Check the path.\n"


@pytest.mark.parametrize(
    ("flags", "changes", "options"),
    [
        (
            "--method mqft --iterations 2 --tolerance 0",
            {},
            {"method": "mqft", "iterations": 2, "tolerance": 0},
        ),
        ("--starts 2 --seed 5 --iterations 2 --threads 1", {}, {"starts": 2, "seed": 5, "iterations": 2}),
        (
            "--method wmse --iterations 1 --streams 2 --max-antenna-power 0.5 --csi-error 0.1 --min-rate "
            "0.01",
            {"streams": 2, "max_antenna_power": 0.5, "csi_error": 0.1, "min_rate": 0.01},
            {"method": "wmse", "iterations": 1},
        ),
        (
            "--method rzf --serving strongest --noise-dbm -1e1 --max-power 1,3",
            {"serving": "strongest", "noise_power": 1e-4, "max_power": [1, 3]},
            {"method": "rzf"},
        ),
    ],
)
def test_solve_gives_the_librarys_answer(capsys, flags, changes, options):
    status, printed, _ = run(
        capsys, "solve net.npz --percentile 50 --samples -5: --chunk-size 2 --out r.npz", flags
    )
    network = NETWORK[1:].replace(**changes)
    parts = [solve(network[start : start + 2], SLqP(percentile=50), **options) for start in (0, 2, 4)]
    beamformers = torch.cat([part.beamformers for part in parts])
    rates = network.rates(beamformers).numpy()
    assert status == 0
    assert torch.equal(load_solution("r.npz").beamformers, beamformers)
    assert np.array_equal(np.load("r.npz")["serving"], network.serving.expand(5, -1))
    utility, mbps = re.search(r"Utility +(\S+) bit/s/Hz = (\S+) Mbps", printed).groups()
    assert (float(utility), float(mbps) / 10) == pytest.approx(
        [np.sort(rates)[:, :2].sum(1).mean()] * 2, rel=1e-4
    )
    assert ("2 streams, antenna budgets, rate floors, 10% estimation" in printed) == ("streams" in changes)
    median = re.search(r"median +(\S+)", printed)[1]
    assert float(median) == pytest.approx(np.median(rates), rel=1e-4)


def test_conjugate_gives_beamformers_for_the_users_own_formula(capsys):
    h = fading(4, 3)
    scipy.io.savemat("h.mat", {"h": h})
    assert run(capsys, "solve h.mat --axes tx_ant,user --conjugate --out r.mat", QUICK, UNIT_FLAGS)[0] == 0
    result = scipy.io.loadmat("r.mat")
    received = abs(h.conj().T @ result["beamformers"][0].T) ** 2
    signal = received.diagonal()
    assert np.allclose(result["rates"][0], np.log2(1 + signal / (received.sum(1) - signal + 0.5)))


def test_a_failed_sample_gives_status_1_and_the_rest_is_written(capsys):
    channel = NETWORK.channel.clone()
    channel[4, 2] = 0
    np.save("h.npy", channel)
    axes = "--axes sample,user,tx,rx_ant,tx_ant --serving 0,0,1,1 --samples 1: --chunk-size 2"
    status, printed, errors = run(
        capsys, "solve h.npy --utility pf --method rzf --out r.h5", axes, UNIT_FLAGS
    )
    assert status == 1
    assert [status.failed for status in load_solution("r.h5").status] == [False, False, False, True, False]
    assert "1 failed (sample 4). The utility is not finite" in printed
    assert errors.startswith("warning: User 2 of sample 4 has an all-zero channel")
    assert errors.count("\n") == 1


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required: COMMAND"),
        ("solv net.npz", "invalid choice"),
        ("solve net.npz", "--percentile --count --utility is required"),
        ("solve net.npz --percentile 5 --count 1", "not allowed with"),
        ("solve net.npz --percentile 0", "percentile"),
        ("solve net.npz --percentile 101", "percentile"),
        ("solve net.npz --percentile nan", "percentile"),
        ("solve net.npz --count 5", "4"),
        ("solve net.npz --utility __import__('os')", "utility"),
        ("solve net.npz --count 1 --serving 1,1,2,2", "counts from 0"),
        ("solve net.npz --count 1 --serving 0,0,1,5", "out of range"),
        ("solve net.npz --count 1 --serving a", "strongest"),
        ("solve net.npz --count 1 --noise-power -1e-3", "must be positive"),
        ("solve net.npz --count 1 --noise-power 1 --noise-dbm 1", "not both"),
        ("solve net.npz --count 1 --max-power-dbm 1e9", "dBm"),
        ("solve net.npz --count 1 --method best", "no method"),
        ("solve net.npz --count 1 --method qft", "cannot handle"),
        ("solve net.npz --count 1 --iterations -1", "iterations"),
        ("solve nan.npz --count 1 --chunk-size 1", "NaN or infinity, first at sample 5, user 1, tx 0"),
        ("solve . --count 1", "not a regular file"),
        ("generate --cells 5", "cells"),
        ("generate --samples 0", "from 1"),
        ("generate --users-per-cell 100000", "limit"),
        ("generate --power-control --csi-error 0.1", "--csi-error"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(capsys, folder, command, cause):
    contents = dict(np.load("net.npz"))
    contents["channel"][5, 1] = np.nan
    np.savez("nan.npz", **contents)
    status, printed, errors = run(capsys, command, "--out r.npz" if command else "")
    assert (status, printed) == (2, "")
    assert re.fullmatch(f"error: .*{re.escape(cause)}.*\n", errors)
    assert sorted(file.name for file in folder.iterdir()) == ["nan.npz", "net.npz"]


@pytest.mark.parametrize(
    ("out", "cause"),
    [
        ("net.npz", "replace an input"),
        ("link.npz", "replace an input"),
        ("missing/r.npz", "no folder"),
        ("folder.npz", "is a folder"),
        ("r.txt", ".npz, .mat, .h5"),
        ("r" * 300 + ".npz", "too long"),
    ],
)
def test_a_bad_output_is_refused_before_any_solving(capsys, folder, monkeypatch, out, cause):
    (folder / "link.npz").symlink_to("net.npz")
    (folder / "folder.npz").mkdir()
    monkeypatch.setattr(solving, "solve", lambda *_, **__: pytest.fail("solved"))
    status, _, errors = run(capsys, "solve net.npz", QUICK, "--out", out)
    assert status == 2
    assert cause in errors
    assert torch.equal(load_network("net.npz").channel, NETWORK.channel)


@pytest.fixture
def interrupted(capsys, monkeypatch):
    """A run stopped in the last of three chunks, and the list that counts the samples solved after it."""
    solved = []

    def counting(network, *arguments, **options):
        solved.append(len(network))
        return solve(network, *arguments, **options)

    def stopping(*arguments, **options):
        if len(solved) == 2:
            raise KeyboardInterrupt
        return counting(*arguments, **options)

    monkeypatch.setattr(solving, "solve", stopping)
    assert run(capsys, "solve net.npz --chunk-size 2 --out r.npz", QUICK)[0] == 130
    monkeypatch.setattr(solving, "solve", counting)
    solved.clear()
    return solved


def test_an_interrupted_run_resumes_to_the_same_result(capsys, folder, interrupted):
    assert not (folder / "r.npz").exists()
    status, printed, _ = run(capsys, "solve net.npz --chunk-size 2 --out r.npz", QUICK)
    assert (status, interrupted) == (0, [2])
    assert "4 samples from an earlier run" in printed
    run(capsys, "solve net.npz --chunk-size 2 --out whole.npz", QUICK)
    resumed, whole = np.load("r.npz"), np.load("whole.npz")
    assert [key for key in whole if not np.array_equal(resumed[key], whole[key])] == ["solve_seconds"]
    assert not (folder / "r.npz.partial").exists()


@pytest.mark.parametrize("change", ["--noise-power 0.6", "--conjugate", "--count 2", "--method zf", "file"])
def test_a_changed_question_starts_again(capsys, interrupted, change):
    if change == "file":
        save_network("net.npz", NETWORK.replace(channel=2 * NETWORK.channel))
    status, _, errors = run(
        capsys, "solve net.npz --chunk-size 2 --out r.npz", QUICK, change * (change != "file")
    )
    assert (status, interrupted) == (0, [2, 2, 2])
    assert "other settings" in errors


def test_resuming_notices_a_retrained_checkpoint_under_home(capsys, folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    questions = []
    monkeypatch.setattr("torchpct.io.results.ResultWriter", lambda *words, **_: questions.append(words[2]))
    for name in ("learned", "unrolled-mqft"):
        shutil.copy(shipped_path(name), "mine.pt")
        assert run(capsys, "solve net.npz --count 1 --checkpoint ~/mine.pt --out r.npz")[0] == 0
    assert questions[0] != questions[1]


def test_generate_sets_every_parameter(capsys):
    changed = {
        "cells": 19, "users_per_cell": 1, "tx_antennas": 3, "rx_antennas": 1, "bands": 2, "spacing_m": 300.0,
        "min_distance_m": 10.0, "path_loss": "power-law", "path_loss_exponent": 3.0,
        "reference_distance_m": 1.0,
        "wrap": "none", "shadowing_db": 4.0, "tx_correlation": 0.5, "rx_correlation": 0.2,
        "association": "strongest", "max_power_dbm": 30.0, "noise_dbm_per_hz": -170.0, "bandwidth_hz": 1e6,
    }  # fmt: skip
    square = {
        "geometry": "square", "side_m": 300.0, "height_m": 5.0, "sectors": 3, "total_users": 6, "paths": 2,
        "rician_factor": 2.0, "angular_spread_deg": 5.0, "cluster_size": 4,
    }  # fmt: skip
    switches = {"uneven", "power_control", "uplink", "cell_free"}
    pilots = {"pilot_power_dbm": 20.5, "pilots": 4, "ageing": 0.9, "users_per_cell": 1, "rx_antennas": 1}
    feedback = {"feedback_bits": 6, "users_per_cell": 1, "rx_antennas": 1}
    pairs = {"geometry": "square", "max_distance_m": 50.0, "users_per_cell": 1, "tx_antennas": 2}
    book = pilots | {"shadowing_db": 4.0, "shadowing_distance_m": 9.0, "block_symbols": 50, "tx_antennas": 2}
    book_switches = {"cell_free": True, "local_scattering": True, "pilot_clusters": True}
    stated = {*changed, *square, *switches, *pilots, *feedback, *pairs, *book, *book_switches}
    assert {field.name for field in fields(Scenario)} == stated
    for values, words, switched in (
        (changed, "--preset power-control --no-power-control --uneven", {"uneven": True}),
        (square, "--uplink --cell-free", {"uplink": True, "cell_free": True}),
        (pilots, "", {}),
        (pilots | {"tx_correlation": 0.5, "tx_antennas": 3}, "", {}),
        (pilots, "--cell-free", {"cell_free": True}),
        (pilots, "--uplink --cell-free", {"uplink": True, "cell_free": True}),
        (feedback, "", {}),
        (pairs, "", {}),
        (book, "--cell-free --local-scattering --pilot-clusters", book_switches),
    ):
        flags = [f"--{name.replace('_', '-')} {value}" for name, value in values.items()]
        assert run(capsys, "generate --out g.h5 --samples 150 --seed 3", words, *flags)[0] == 0
        expected = Scenario(**switched, **values).draw(150, 3)
        for name, value in vars(load_network("g.h5")).items():
            assert np.array_equal(value, getattr(expected, name)), name


def test_generated_gains_and_estimates_solve_with_no_flags(capsys):
    run(capsys, "generate --out g.mat --samples 2 --power-control --bands 3 --users-per-cell 1,0,2,1,1,1,1")
    assert (
        "7 users, 7 transmitters, 3 bands, power gains"
        in run(capsys, "solve g.mat --count 1 --method full-power")[1]
    )

    run(capsys, "generate --out e.npz --samples 20 --preset dense --csi-error 0.1 --tx-antennas 32")
    printed = run(capsys, "solve e.npz --count 1 --method matched-filter --out r.npz")[1]
    truth = draw_true_channel(Scenario.preset("dense", tx_antennas=32).draw(20).replace(csi_error=0.1))
    expected = truth.rates(load_solution("r.npz").beamformers).amin(1).mean().item()
    assert float(re.search(r"True utility +(\S+)", printed)[1]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("command", "note"),
    [
        (f"solve net.npz {QUICK}", ""),
        (f"solve typo.npz {QUICK}", "These keys of typo.npz are not used: min_rates, loads."),
        ("solve typo.npz --count 1 --method full-power --key min_rates --gains", "are not used: loads."),
        (
            f"solve net.npz {QUICK} --iterations 5 --tolerance 0.1",
            "does not use --iterations or --tolerance.",
        ),
        ("solve g.npz --count 1 --method full-power --conjugate", "--conjugate changes nothing"),
        (f"solve s.mat --key sim.H --axes user,tx_ant --max-power 1 {QUICK}", "not used: sim.min_rate."),
        ("generate --out d.npz --samples 2 --shadowing-db 4", ""),
        (
            "generate --out d.npz --samples 2 --angular-spread-deg 5",
            "--angular-spread-deg makes no difference",
        ),
    ],
)
def test_a_key_or_a_flag_is_used_or_the_user_is_told(capsys, command, note):
    np.savez("typo.npz", **np.load("net.npz"), min_rates=abs(fading(4, 2)), loads=np.ones((1, 4)))
    save_network("g.npz", Network.from_gains(abs(fading(2, 3, 3))))
    scipy.io.savemat("s.mat", {"sim": {"H": fading(2, 3), "noise_power": 1, "min_rate": 1, "seed": 1}})
    status, _, errors = run(capsys, command)
    assert (status, errors.count("\n")) == (0, bool(note))
    assert note in errors
