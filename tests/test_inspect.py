"""What `torchpct inspect` suggests, how sure it says it is, and that it fits on a screen."""

import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from channel_files import cell_of, fading, run

from torchpct import Network
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.scenarios import Scenario

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def inspect(capsys, name, contents=None, flags=""):
    """What is printed for a file of these contents, and its commands."""
    if contents is not None:
        scipy.io.savemat(name, contents) if name.endswith(".mat") else np.savez(name, **contents)
    status, printed, _ = run(capsys, "inspect", Path(name), flags)
    assert status == 0
    return printed, re.findall(r"torchpct (solve .*)", printed)


def assert_all_run(commands):
    for command in commands:
        quick = ["--method", "matched-filter", "--samples", "0:1"]
        assert main([*shlex.split(command.replace(" W", " 1")), *quick]) == 0


def losses(*shape, db=10):
    return 10 ** (db * np.random.default_rng(1).standard_normal(shape) / 20)


def steering(users, antennas):
    return np.exp(1j * np.outer(np.linspace(-2.5, 2.5, users), np.arange(antennas)))


@pytest.mark.parametrize(
    ("contents", "flags"),
    [
        ({"H": fading(200, 3, 16), "angles": np.arange(5.0)}, "--key H --axes sample,user,tx_ant"),
        ({"H": fading(2, 6, 2, 3, 8, 1, 4) * losses(2, 6, 1, 3, 1, 1, 1)}, "--layout sionna --serving str"),
        ({"H_re": fading(8, 3).real, "H_im": fading(8, 3).imag}, "H_re --imag-key H_im --axes tx_ant,user"),
        ({"H": fading(50, 3, 8, 1).view(float)}, "--axes sample,user,tx_ant,re_im"),
        ({"G": -90 + 10 * fading(50, 3, 7, 7).real + 40 * np.eye(7)}, "--db --axes sample,user,cell,tx"),
        (
            {"H": fading(100, 6, 20, 2) * losses(100, 6, 20, 1)},
            "sample,user,site,tx_ant --noise-power W --max-s",
        ),
        ({"H": fading(4100, 1, 4, 2) * losses(4100, 1, 1, 1), "n_users": 4100}, "--users 0:40"),
        ({f"ue{k}": fading(100, 8, seed=k) * 3**k for k in range(3)}, "'ue*' --axes user,sample,tx_ant"),
    ],
)
def test_the_right_flags_come_first_and_every_command_runs(capsys, contents, flags):
    _, commands = inspect(capsys, "my file.npz", contents)
    assert flags in commands[0]
    assert_all_run(commands)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize(
    ("channel", "reason"),
    [
        (fading(100, 8, 8) * losses(8, 1, db=3), "Path loss varies along user"),
        (fading(100, 8, 8) + 6 * steering(8, 8) * np.exp(1j * fading(100, 8, 1).real), "along tx_ant"),
    ],
)
def test_values_tell_users_from_as_many_antennas(capsys, order, channel, reason):
    printed, commands = inspect(capsys, "h.npz", {"H": channel.transpose(order)})
    assert f"--axes {','.join(np.array(['sample', 'user', 'tx_ant'])[list(order)])} " in commands[0]
    assert reason in printed
    # Only the usual sizes speak for 100 samples, until the file says so too.
    assert "Sure" not in printed
    printed, again = inspect(capsys, "h.npz", {"H": channel.transpose(order), "num_samples": 100})
    assert re.search("Sure|Likely", printed)
    assert again[0] == commands[0]


def asks(printed):
    """The question that was printed, which must be the only one, with no claim beside it."""
    assert not re.search("Sure|Likely", printed)
    (question,) = re.findall(r"Cannot tell from the file\. (.*\?)", printed)
    return question


def test_it_asks_which_of_two_alike_axes_is_which(capsys):
    printed, commands = inspect(capsys, "miso.mat", {"channel": fading(2, 2, 100)})
    assert asks(printed) == "What do the axes stand for, in order?"
    assert "If channel is 2 tx antennas × 2 users × 100 samples:\n  torchpct " + commands[0] in printed
    assert "--axes tx_ant,user,sample" in commands[0]
    assert "--axes user,tx_ant,sample" in commands[1]
    assert "--conjugate" in printed


def d2d_gains(drops=60, pairs=6):
    """Power gains [sample, user, tx] of pairs of devices in a 500 m square."""
    rng = np.random.default_rng(2)
    senders = 500 * rng.random((drops, 1, pairs, 2))
    receivers = senders.swapaxes(1, 2) + rng.uniform(5, 40, (drops, pairs, 1, 2))
    return 1e-3 * np.linalg.norm(receivers - senders, axis=-1) ** -3.5 * abs(fading(drops, pairs, pairs)) ** 2


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("units", ["--gains", "--amplitudes", "--db"])
def test_square_gains_are_asked_about_and_one_answer_gives_their_rates(capsys, units, transposed):
    gains = d2d_gains()
    stored = {"--gains": gains, "--amplitudes": gains**0.5, "--db": 10 * np.log10(gains)}[units]
    printed, commands = inspect(capsys, "d2d.npz", {"G": stored.swapaxes(1, 2) if transposed else stored})
    assert ("powers or amplitudes" in asks(printed)) == (units != "--db")
    axes = "sample,tx,user" if transposed else "sample,user,tx"
    (right,) = (command for command in commands if f"{units} --axes {axes} " in command)
    right = right.replace("--noise-power W", "--noise-power 1e-10").replace(" W", " 1")
    assert main([*shlex.split(right), "--method", "matched-filter", "--out", "r.npz"]) == 0
    signal = gains.diagonal(axis1=1, axis2=2)
    assert np.allclose(load_solution("r.npz").rates, np.log2(1 + signal / (gains.sum(2) - signal + 1e-10)))
    assert_all_run(commands)


def test_only_the_units_are_asked_if_labels_give_the_axes(capsys):
    Path("g.csv").write_text("name,BS1,BS2\nUE1,0.5,0.1\nUE2,0.2,0.7\nUE3,0.3,0.05\n")
    printed, commands = inspect(capsys, "g.csv")
    assert asks(printed) == "Are the values powers or amplitudes?"
    assert ["--amplitudes" in command for command in commands] == [False, True]
    assert_all_run(commands)


@pytest.mark.parametrize("users", [30, 200, 1000])
def test_stations_are_not_taken_for_users_nor_users_for_samples(capsys, users):
    printed, commands = inspect(capsys, "w.mat", {"H": fading(16, 4, users) * losses(4, users)})
    asks(printed)
    assert any("--axes tx_ant,user,sample" in command for command in commands)
    assert any(re.search("--axes tx_ant,tx,user .*--serving strongest", command) for command in commands)
    assert_all_run(commands)


def test_a_lone_matrix_may_stack_antennas(capsys):
    printed, _ = inspect(capsys, "w.mat", {"H": fading(12, 32) * losses(6, 1).repeat(2, 0), "Nt": 32})
    asks(printed)
    assert "--sizes rx_ant=2" in printed


def test_seven_axes_in_another_order_than_sionnas_get_a_question(capsys):
    response = fading(2, 6, 2, 3, 8, 1, 4) * losses(2, 6, 1, 3, 1, 1, 1)
    assert re.search("Sure.*\n.*--layout sionna", inspect(capsys, "h.npz", {"H": response})[0])
    asks(inspect(capsys, "h.npz", {"H": response.swapaxes(1, 4)})[0])


def test_a_setting_of_the_file_that_fits_one_answer_does_not_break_the_others(capsys):
    contents = {
        "H": fading(6, 3, 8) * losses(6, 3, 1),
        "serving": [0, 0, 1, 1, 2, 2],
        "noise_power": np.ones(6),
    }
    _, commands = inspect(capsys, "w.npz", contents)
    assert any(command.endswith("--axes user,tx,tx_ant --max-power W") for command in commands)
    assert_all_run(commands)


def test_sizes_alone_never_make_it_sure(capsys):
    printed, commands = inspect(capsys, "h.npz", {"H": fading(1000, 3, 64)})
    assert "Sure" not in printed
    assert "--axes sample,user,tx_ant" in commands[0]


@pytest.mark.parametrize(("name", "beside"), [("h.mat", {"numUsers": 16, "Nt": 4}), ("K16_Nt4.mat", {})])
def test_named_counts_outweigh_usual_sizes(capsys, name, beside):
    printed, commands = inspect(capsys, name, {"H": fading(16, 4, 100), **beside})
    assert "--axes user,tx_ant,sample" in commands[0]
    assert "The lengths match" in printed


def test_the_papers_network_in_any_order(capsys):
    channel = Scenario.preset("dense").draw(10).channel.numpy()
    names = np.array(["sample", "user", "tx", "rx_ant", "tx_ant"])
    for order in ([4, 3, 1, 2, 0], [2, 0, 4, 1, 3]):
        assert ",".join(names[order]) in inspect(capsys, "h.npz", {"x": channel.transpose(order)})[1][0]


def test_a_layout_is_offered_on_the_mark_of_its_source(capsys):
    book = {"H": fading(16, 20, 3, 4, 4) * losses(3, 4, 4)}
    assert "--layout" not in inspect(capsys, "w.mat", book)[0]
    book["channelGaindB"] = 20 * np.log10(losses(3, 4, 4))
    assert "--key H --layout bjornson --max-power W" in inspect(capsys, "w.mat", book)[1][0]
    grid = [{"channel": fading(1, 8, 4, seed=k) * 3 ** (k % 5), "LoS_status": 1} for k in range(600)]
    assert "--layout deepmimo --users 0:40" in inspect(capsys, "w.mat", {"user": cell_of([grid])})[1][0]


def test_every_candidate_of_a_workspace_is_covered_and_phases_are_not(capsys):
    phases = np.exp(1j * fading(32, 1, 20).real)
    contents = {"theta": phases, "G": fading(32, 4, 20), "Hr": fading(4, 32, 20), "H": fading(4, 4, 20)}
    printed, commands = inspect(capsys, "w.mat", contents)
    assert list(dict.fromkeys(re.findall(r"--key (\w+)", " ".join(commands)))) == ["H", "Hr", "G"]
    assert re.search(r"theta .* like phases", printed)


def test_values_choose_among_nameless_arrays(capsys):
    mixing = fading(5, 16, 16)
    contents = {
        "a": mixing @ mixing.conj().swapaxes(1, 2),
        "b": RNG.choice([1, -1, 1j, -1j], (5, 900)),
        "c": mixing / np.linalg.norm(mixing, axis=1, keepdims=True),
        "e": fading(20, 5, 16),
    }
    assert "--key e --axes sample,user,tx_ant" in inspect(capsys, "w.npz", contents)[1][0]


@pytest.mark.parametrize(
    ("cells", "remark"),
    [
        (
            [[{"p": -90 + fading(8, k % 7).real} for k in range(120)]],
            "120 arrays, real 8×0 to 8×6 .*rays, not",
        ),
        ([[fading(1, 4, 5 + k)] * 2 for k in range(2)], "path coefficients, not channels"),
    ],
)
def test_rays_and_paths_take_one_line_and_get_no_command(capsys, cells, remark):
    printed, commands = inspect(capsys, "w.mat", {"channels": cell_of(cells)})
    assert re.search(remark, printed)
    assert (printed.count("channels{"), commands) == (1, [])


def test_losses_and_bands(capsys):
    np.save("loss.npy", [[70.0, 250], [80, 95], [250, 75], [100, 85]])
    printed, commands = inspect(capsys, "loss.npy")
    assert "like path losses in dB" in printed
    assert "--loss-db --axes user,tx" in commands[0]
    np.savetxt("ofdma.csv", 1e-7 * abs(fading(3, 16)) ** 2, delimiter=",")
    assert any("--axes user,band" in command for command in inspect(capsys, "ofdma.csv")[1])


def test_shapes_decibels_and_own_files(capsys):
    printed, _ = inspect(
        capsys, "h.npz", {"H": np.array([[1e-3j, 0, np.nan], [1e-2, 0.1, 1e-2]]), "fc": 3.5e9}
    )
    assert re.search(r"H +complex 2×3 +power -60.0 to -20.0 dB, median -40.0 dB, 1 zero, 1 NaN", printed)
    assert re.search(r"fc +real scalar +3.5e\+09", printed)
    save_network("net.npz", Network(fading(6, 4, 2, 2, 3), [0, 0, 1, 1], 0.5, 2.0))
    assert inspect(capsys, "net.npz")[1] == ["solve net.npz --percentile 5"]
    coefficients = {"signal": losses(3, 5), "interference": losses(3, 5, 5)}
    assert inspect(capsys, "c.npz", coefficients)[1] == [
        "solve c.npz --percentile 5 --noise-power W --max-power W"
    ]


def test_what_solve_would_refuse_is_said_in_place_of_a_command(capsys):
    printed, commands = inspect(
        capsys, "w.npz", {"a": fading(1, 3, 1, 2, 4, 5, 2), "tau": losses(1, 3, 2, 5)}
    )
    assert "path coefficients" in printed
    assert not any("--key a " in command for command in commands)
    Path("list.csv").write_text("user,tx,gain\nA,0,0.5\nA,1,0.2\nB,0,0.1\n")
    printed, commands = inspect(capsys, "list.csv")
    assert "'tx', which is not a transmitter" in printed
    assert not commands


ODD = {
    "many names": {f"h{a}{b}x": fading(3, 4) for a in "abcdefghijklmnopqrst" for b in "abcdefghij"},
    "many ragged": {f"H{k}": fading(2 + k, 3) for k in range(300)},
    "long names": {"H" * 300: fading(4, 4), "a\nb\nc" * 20: np.ones(3)},
    "many axes": {"H": fading(*[2] * 12), "G": fading(*[2] * 8)},
    "no numbers": {"note": "text", "none": np.zeros((0, 3)), "flags": np.eye(3, dtype=bool)},
    "no values": {"H": np.full((3, 4), np.nan + 0j), "G": np.zeros((3, 4)), "g": np.full((2, 2), -np.inf)},
    "one value": {"H": np.ones((5, 3, 4), complex) / 1e6, "G": np.full((3, 4), 1e-9)},
    "extremes": {"H": 1e300 * fading(9, 3, 4), "h": 1e-320 * fading(9, 3), "G": -1e300 * losses(3, 4)},
    "small types": {"H": fading(9, 4, 2).real.astype("i1"), "G": losses(9, 3).astype("f2")},
    "vectors": {"H": fading(7), "G": fading(1, 1, 5)},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("contents", ODD.values(), ids=ODD)
def test_any_file_fits_on_a_screen(capsys, contents):
    printed, _ = inspect(capsys, "odd.npz", contents)
    assert printed.count("\n") <= 24
    assert max(len(line) for line in printed.splitlines() if "torchpct solve" not in line) <= 160
    for key in list(contents)[:3]:
        assert run(capsys, "inspect odd.npz --key", Path(key))[0] == 2 * (key == "note")


def test_all_lists_every_array(capsys):
    assert "more, which --all lists" in inspect(capsys, "w.npz", ODD["many names"])[0]
    assert inspect(capsys, "w.npz", flags="--all")[0].count("complex 3×4") == 200


def test_only_the_start_of_a_huge_array_is_read(capsys):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("H", (10**6, 12, 256), "c16", chunks=(8, 12, 256))[:64] = fading(64, 12, 256)
    assert "--axes sample,user,tx_ant" in inspect(capsys, "huge.h5")[1][0]
