"""The uplink, clusters, coefficients and the gap in files and on the command line."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from channel_files import fading, run
from link_settings import CLUSTERS, LOADS, SETTINGS, SITES, cell_free, coefficients, downlink, levels, uplink

from torchpct import ChannelWarning, Network, solve
from torchpct.io import load_network, load_solution, open_channels, save_network
from torchpct.scenarios import Scenario, draw_true_channel

FIXTURES = Path(__file__).parent / "fixtures"
UNITS = {"noise_power": 0.5, "max_power": 2.0}
STORED = SETTINGS | {
    "as many samples as users": lambda: cell_free(samples=4),
    "one budget": lambda: coefficients(loads=LOADS[2:], cells=[0, 0, 1, 1]),
    "one sample": lambda: coefficients(samples=1, loads=LOADS),
    "cell-free uplink": lambda: Scenario.preset("cell-free", cells=3, total_users=2, uplink=True).draw(2),
    "uplink power control": lambda: Scenario.preset("power-control", uplink=True, uneven=True).draw(2),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(found, expected):
    """The same beamformers are feasible, and give the same rates."""
    wanted = solve(expected, "sum", "matched-filter")
    raw = 10 * wanted.beamformers + 1
    torch.testing.assert_close(found.project(raw), expected.project(raw))
    torch.testing.assert_close(found.rates(wanted.beamformers), wanted.rates)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize("name", STORED)
def test_a_saved_network_comes_back_whole_and_in_parts(name, suffix):
    network = STORED[name]()
    save_network(f"n{suffix}", network)
    found = load_network(f"n{suffix}")
    assert_same(found, network)
    assert_same(open_channels(f"n{suffix}", samples="-1:")[0], network[-1])
    assert np.array_equal(found.cells, network.cells)


def test_the_version_rises_only_where_an_older_reader_would_go_wrong():
    plain = Network(fading(2, 3, 1, 1, 6), sites=SITES, max_site_power=0.5, min_rate=0.1)
    newer = [
        plain.replace(**{name: value})
        for name, value in {"clusters": 2, "snr_gap_db": 1, "noise_power": [[1], [2]]}.items()
    ]
    for network in (plain, *newer, uplink(), coefficients()):
        save_network("n.npz", network)
        assert np.load("n.npz")["format_version"] == (1 if network is plain else 2)


def test_the_files_of_format_2():
    network, result = load_network(FIXTURES / "uplink_v2.npz"), load_solution(FIXTURES / "result_v2.npz")
    assert_same(network, uplink(receive=6, sites=SITES, clusters=CLUSTERS, snr_gap_db=2))
    torch.testing.assert_close(network.rates(result.beamformers), result.rates)
    again = solve(network, "min", lambda *_: result.beamformers)
    torch.testing.assert_close(result.combiners, again.combiners)
    assert_same(load_network(FIXTURES / "coefficients_v2.npz"), coefficients(loads=LOADS))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_an_uplink_from_the_command_line(capsys, suffix):
    values = fading(2, 3, 4, 5)  # a site's antenna, site, user, sample
    np.save("h.npy", values)
    status, printed, _ = run(
        capsys,
        "solve h.npy --uplink --axes rx_ant,site,user,sample --cluster-size 2 --snr-gap-db 3 --count 1",
        f"--noise-power 0.5 --max-power 1,2,3,4 --method mqft --iterations 2 --chunk-size 2 --out r{suffix}",
    )
    assert status == 0
    assert (
        "4 users, 1 base station, 1 transmit × 6 receive antennas, uplink, clusters, 3 dB SNR gap" in printed
    )
    channel = values.T.reshape(5, 4, 1, 6, 1)
    network = Network.from_uplink(channel, None, 0.5, [1, 2, 3, 4], sites=SITES, clusters=2, snr_gap_db=3)
    found, expected = load_solution(f"r{suffix}"), solve(network, "min", "mqft", iterations=2)
    torch.testing.assert_close(found.combiners, expected.combiners, rtol=1e-4, atol=1e-6)


def test_an_uplink_needs_no_axes_in_the_native_order():
    network = uplink()
    np.savez("n.npz", **{name: getattr(network, name) for name in ("channel", "serving", *UNITS)})
    assert_same(load_network("n.npz", uplink=True), network)


def test_a_stored_downlink_is_turned_round_by_its_axes():
    save_network("n.npz", Scenario().draw(2))
    found = load_network("n.npz", uplink=True, axes="sample,user,rx,tx_ant,rx_ant")
    assert_same(found, Scenario(uplink=True).draw(2))


@pytest.mark.parametrize("axes", ["sample,user,site,tx_ant", "sample,user,rx,tx_ant"])
def test_an_uplink_with_the_downlinks_antenna_names_is_doubted(axes):
    np.save("h.npy", fading(2, 4, 3, 2))
    options = {"uplink": True, "serving": "strongest", "noise_power": 1, "max_power": 1}
    with pytest.warns(ChannelWarning, match="sends from 2 antennas, and each .* receives with only 1"):
        load_network("h.npy", axes=axes, **options)
    with warnings.catch_warnings(action="error"):
        load_network("h.npy", axes=axes.replace("tx_ant", "rx_ant"), **options)


def test_the_cell_free_book_holds_the_uplink_channel():
    values = fading(6, 2, 4)
    scipy.io.savemat("b.mat", {"H": values, "L": 3, "N": 2})
    found = load_network("b.mat", layout="bjornson-cell-free", uplink=True, cluster_size=1, max_power=0.1)
    channel = values.transpose(1, 2, 0)[:, :, None, :, None]
    assert_same(found, Network.from_uplink(channel, None, 1e-3, 0.1, sites=SITES, clusters=1))


def test_gains_of_an_uplink_are_power_control():
    gains = levels(2, 4, 3, seed=0)
    np.save("g.npy", gains)
    options = {"serving": "strongest", "noise_power": [0.1, 0.2, 0.3], "max_power": [1, 2, 3, 4]}
    found = load_network("g.npy", gains=True, uplink=True, **options)
    assert found.power_control
    assert_same(found, Network.from_uplink(gains.sqrt()[..., None, None], **options))


def test_coefficients_as_matlab_writes_them():
    network = coefficients(loads=LOADS).replace(**UNITS)
    signal, interference = network.signal[:, 0].numpy(), network.interference[:, 0].numpy()
    scipy.io.savemat(
        "one.mat", {"signal": signal[0, :, None], "interference": interference[0], "loads": LOADS.numpy()}
    )
    assert_same(load_network("one.mat", **UNITS), network[0])
    scipy.io.savemat("all.mat", {"signal": signal.T, "interference": interference.T, "loads": LOADS.numpy()})
    assert_same(load_network("all.mat", axes="tx,user,sample", **UNITS), network)


@pytest.mark.parametrize(
    "build",
    [
        downlink,
        lambda: cell_free(clusters=CLUSTERS),
        lambda: uplink(receive=6, sites=SITES, clusters=2),
        coefficients,
        lambda: coefficients(loads=torch.cat([LOADS, LOADS[:1]])),
    ],
)
def test_some_users_are_the_network_with_the_others_silent(build):
    network, users = build(), [3, 0]
    save_network("n.npz", network)
    found = load_network("n.npz", users=users)
    beamformers = torch.zeros_like(solve(network, "sum", "matched-filter").beamformers)
    beamformers[:, users] = 10
    torch.testing.assert_close(found.project(beamformers[:, users]), network.project(beamformers)[:, users])
    torch.testing.assert_close(found.rates(beamformers[:, users]), network.rates(beamformers)[:, users])


def test_clusters_are_chosen_on_the_estimate():
    estimate = uplink(samples=8, receive=6, sites=SITES, csi_error=1.0)
    save_network("n.npz", estimate, truth=draw_true_channel(estimate))
    source = open_channels("n.npz", cluster_size=1, samples="2:")
    assert torch.equal(source.truth()[:].clusters, estimate.replace(clusters=1).clusters[2:])


def test_a_cluster_size_overrides_the_stored_clusters():
    save_network("n.npz", cell_free(clusters=CLUSTERS))
    assert_same(load_network("n.npz", cluster_size=0), cell_free())
    assert_same(load_network("n.npz", cluster_size=1), cell_free(clusters=1))


def test_keys_without_a_version_are_not_dropped_in_silence():
    np.savez("n.npz", channel=fading(2, 3, 1, 1, 2), uplink=1, snr_gap_db=3, **UNITS)
    with pytest.warns(ChannelWarning, match="ignored: snr_gap_db, uplink"):
        load_network("n.npz")


def test_compare_takes_an_uplink_preset(capsys):
    status, *_ = run(
        capsys,
        "compare --preset cell-free --cells 4 --total-users 3 --uplink --cluster-size 2 --snr-gap-db 3",
        "--count 1 --draws 2 --iterations 2",
    )
    assert status == 0
    network = Scenario.preset("cell-free", cells=4, total_users=3, uplink=True, cluster_size=2).draw(2)
    table = np.genfromtxt("runs/compare/table.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    for method in ("fractional-power", "full-power"):
        expected = solve(network.replace(snr_gap_db=3), "min", method).utility.mean().item()
        assert table["utility"][table["method"] == method] == pytest.approx([expected], rel=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("h.npy --axes sample,user,rx,rx_ant", "Add --uplink"),
        ("h.npy --axes sample,user,tx,rx_ant --uplink", "An uplink has no axis tx"),
        ("h.npy --axes sample,user,rx,rx_ant --uplink", "which of its 3 base stations"),
        ("h.npy --axes sample,user,site,rx_ant --uplink --max-site-power 1", "no max_site_power"),
        ("h.npy --axes sample,user,site,tx_ant --cluster-size 4", "choose from 1 to 3"),
        ("h.npy --axes sample,user,site,tx_ant --snr-gap-db -1", "from 0 to 100"),
        ("h.npy --axes sample,user,rx_ant,tx_ant --cluster-size 1", "which --cluster-size needs"),
        ("h.npy --layout sionna --uplink", "is for downlinks"),
        ("down.npz --uplink", "holds a downlink"),
        ("c.npz --uplink", "Leave out --uplink"),
        ("c.npz --cluster-size 2", "--cluster-size needs complex channels"),
        ("negative.npz", "signal in negative.npz holds a negative coefficient"),
        ("short.npz", "signal in short.npz is real 2×3"),
        ("oblong.npz", "must be square"),
        ("loads.npz", "first axis must be the 2 samples"),
        ("empty.npz", "User 1 has an empty cluster"),
    ],
)
def test_bad_input_gets_one_message(capsys, words, message):
    np.save("h.npy", fading(2, 4, 3, 2))
    save_network("down.npz", downlink())
    good = {"signal": np.ones((2, 4)), "interference": np.ones((2, 4, 4))}
    for name, change in {
        "c": {},
        "negative": {"signal": -good["signal"]},
        "short": {"signal": np.ones((2, 3))},
        "oblong": {"interference": np.ones((2, 4, 3))},
        "loads": {"loads": np.ones((3, 1, 4))},
    }.items():
        np.savez(name, **good | change)
    clusters = CLUSTERS.numpy() & ~CLUSTERS[1].numpy()
    np.savez("empty", channel=fading(2, 4, 1, 1, 6), sites=SITES, clusters=clusters, format_version=2)
    status, printed, errors = run(
        capsys, "solve", words, "--count 1 --noise-power 1 --max-power 1 --out r.npz"
    )
    assert (status, printed) == (2, "")
    assert message in " ".join(errors.split())
    assert not list(Path().glob("r.npz*"))
