"""Sites and their budgets, and reading some of a file's users."""

import re

import cvxpy as cp
import h5py
import numpy as np
import pytest
import scipy.io
import torch
from channel_files import UNIT_FLAGS, UNITS, fading, run
from hypothesis import given
from hypothesis import strategies as st

from torchpct import ChannelWarning, InputError, Network
from torchpct.io import from_bjornson, load_network, load_solution, open_channels, save_network

pytestmark = pytest.mark.filterwarnings("error::torchpct.errors.ChannelWarning")


def least_site_power(channel, sinr):
    """The lowest budget for each site at which all users of [user, site, antenna] reach `sinr`."""
    users, _, antennas = channel.shape
    beams = cp.Variable((channel[0].size, users), complex=True)
    received = channel.reshape(users, -1) @ beams
    reach = [
        cp.norm(cp.hstack([received[k], np.ones(1)])) <= np.sqrt(1 + 1 / sinr) * cp.real(received[k, k])
        for k in range(users)
    ]
    norms = [cp.norm(beams[first : first + antennas], "fro") for first in range(0, beams.shape[0], antennas)]
    return cp.Problem(cp.Minimize(cp.maximum(*norms)), reach).solve(cp.CLARABEL) ** 2


def test_a_site_axis_gives_the_optimum_under_site_budgets(tmp_path, capsys):
    stored = fading(2, 1, 5, 4) / 3
    scipy.io.savemat(tmp_path / "h.mat", {"H": stored})
    flags = "--axes tx_ant,_,site,user --max-site-power 2 --noise-power 1 --count 1 --out"
    assert run(capsys, "solve", tmp_path / "h.mat", flags, tmp_path / "r.npz")[0] == 0
    solution = load_solution(tmp_path / "r.npz")
    assert solution.beamformers.abs().square().reshape(4, 5, 2).sum((0, 2)).max() <= 2 + 1e-9
    sinr = 2 ** solution.utility.item() - 1
    assert least_site_power(stored[:, 0].T, sinr) == pytest.approx(2, rel=5e-3)


@given(order=st.permutations(range(4)))
def test_antennas_are_numbered_site_by_site(tmp_path_factory, order):
    channel, path = fading(2, 3, 4, 2), tmp_path_factory.mktemp("sites") / "h.npy"
    np.save(path, channel.transpose(order))
    axes = [("sample", "user", "site", "tx_ant")[axis] for axis in order]
    network = load_network(path, axes=axes, noise_power=1, max_site_power=[1, 2, 3, 4])
    assert np.array_equal(network.channel[:, :, 0, 0], channel.reshape(2, 3, 8))
    assert (network.sites.tolist(), network.max_power) == ([0, 0, 1, 1, 2, 2, 3, 3], 10)
    assert load_network(path, axes=axes, max_site_power=1, **UNITS).max_power == UNITS["max_power"]


@pytest.mark.parametrize(
    ("beside", "options"),
    [
        ({"L": 3.0, "N": 2.0}, {}),
        ({"R": fading(2, 2, 3, 4)}, {}),
        ({"L": 2.0, "N": 3.0}, {"sites": 3}),
        ({}, {"sites": [0, 0, 1, 1, 2, 2]}),
    ],
)
def test_the_cell_free_book_with_a_budget_at_each_access_point(tmp_path, beside, options):
    book = fading(6, 5, 4)
    scipy.io.savemat(tmp_path / "h.mat", {"H": book, **beside})
    split = book.reshape(3, 2, 5, 4).transpose(1, 2, 0, 3)
    for network in (
        load_network(tmp_path / "h.mat", key="H", layout="bjornson-cell-free", max_site_power=0.5, **options),
        from_bjornson(book, sites=3, max_site_power=0.5),
        from_bjornson(split, max_site_power=0.5),
    ):
        assert np.array_equal(network.channel[:, :, 0, 0], book.conj().transpose(1, 2, 0))
        assert (network.sites.tolist(), network.max_power) == ([0, 0, 1, 1, 2, 2], 1.5)


def test_from_bjornson_passes_serving_and_noise_on():
    network = from_bjornson(fading(4, 3, 1, 2, 2), max_power=1, serving=[1, 1], noise_power=0.25)
    assert (network.serving.tolist(), network.noise_power) == ([1, 1], 0.25)
    with pytest.raises(InputError, match="no power budget"):
        from_bjornson(fading(4, 3, 2))


@given(
    users=st.lists(st.integers(0, 11), min_size=1, max_size=6, unique=True),
    rows=st.lists(st.integers(0, 4), min_size=1, max_size=3),
)
def test_any_users_of_any_cells(tmp_path_factory, users, rows):
    stored, path = fading(4, 5, 3, 3, 2), tmp_path_factory.mktemp("users") / "h.npy"
    np.save(path, stored)
    options = {"axes": "user,sample,cell,tx,tx_ant", "noise_power": np.arange(1.0, 13), "max_power": 1}
    whole, part = (open_channels(path, users=chosen, **options)[rows] for chosen in (None, users))
    assert torch.equal(part.channel, whole.channel[:, users])
    assert part.serving.tolist() == [user // 4 for user in users]
    assert part.noise_power.reshape(-1).tolist() == [user + 1 for user in users]


@pytest.mark.parametrize("users", ["3,1", "[3, 1]", "3::-2", slice(3, 0, -2), torch.tensor([3, 1])])
def test_stored_settings_follow_their_users(tmp_path, users):
    estimate = Network(fading(2, 4, 2, 1, 2), [[0, 0, 1, 1], [1, 1, 1, 0]], [1, 2, 3, 4], csi_error=0.1)
    estimate = estimate.replace(min_rate=[0.1, 0.2, 0.3, 0.4])
    save_network(tmp_path / "n.mat", estimate, truth=estimate.replace(channel=2 * estimate.channel))
    source = open_channels(tmp_path / "n.mat", users=users)
    network = source[:]
    assert network.serving.tolist() == [[1, 0], [0, 1]]
    assert (network.noise_power.tolist(), network.min_rate.tolist()) == ([4, 2], [0.4, 0.2])
    assert torch.equal(source.truth()[:].channel, 2 * estimate.channel[:, [3, 1]])
    assert source.fingerprint != open_channels(tmp_path / "n.mat", users="1,3").fingerprint
    assert load_network(tmp_path / "n.mat", users=users, noise_power=[7, 8]).noise_power.tolist() == [7, 8]


def test_multicast_groups_are_numbered_again(tmp_path):
    save_network(tmp_path / "n.npz", Network(fading(1, 4, 1, 1, 2), groups=[0, 1, 2, 2], min_rate=[1, 2, 3]))
    network = load_network(tmp_path / "n.npz", users="1:")
    assert (network.groups.tolist(), network.min_rate.tolist()) == ([0, 1, 1], [2, 3])


def test_links_keep_their_transmitters_and_a_square_part_gets_none(tmp_path):
    np.savez(tmp_path / "g.npz", links=abs(fading(4, 4)), cells=abs(fading(4, 2)))
    options = {"gains": True, "users": "3,1", **UNITS}
    assert load_network(tmp_path / "g.npz", key="links", **options).serving.tolist() == [3, 1]
    with pytest.raises(InputError, match="Add --serving"):
        load_network(tmp_path / "g.npz", key="cells", **options)


def test_a_grid_past_the_limit_of_users_is_read_in_part(tmp_path, capsys, monkeypatch):
    stored, sizes, read = fading(5148, 1, 4, 2), [], h5py.Dataset.__getitem__
    stored[5000] = 0
    with h5py.File(path := tmp_path / "h.h5", "w") as file:
        file["H"] = stored
    status, _, errors = run(capsys, "solve", path, "--layout deepmimo --count 1", UNIT_FLAGS)
    assert status == 2
    assert re.search("5,148 users.*--users", errors)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *box: sizes.append(read(*box).size) or read(*box))
    with pytest.warns(ChannelWarning, match="User 5000 "):
        network = load_network(path, layout="deepmimo", users="0::2500", **UNITS)
    assert np.array_equal(network.channel[1, :, 0], stored[::2500, :, :, 1])
    assert sum(sizes) < stored.size / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"users": "2"}, "not a slice.*or a list"),
        ({"users": 2}, "not a slice"),
        ({"users": "1,x"}, "not a list of whole numbers"),
        ({"users": [True, False, True]}, "not a list of whole numbers"),
        ({"users": "1,3"}, "user 3, but .* has 3"),
        ({"users": [1, 1]}, "twice"),
        ({"users": "5:"}, "none of the 3 users"),
        ({"max_site_power": 1}, "Add --sites"),
        ({"sites": 2}, "Add --max-site-power"),
        ({"sites": 3, "max_site_power": 1}, "4 antennas do not make 3 equal sites"),
        ({"sites": 2, "max_site_power": [1, 2, 3], "max_power": None}, r"one for each site \(2\)"),
        ({"axes": "user,site,tx_ant", "sites": 2}, "Leave out --sites"),
        ({"axes": "user,site,tx_ant", "max_power": None}, "or --max-site-power"),
    ],
)
def test_a_bad_choice_is_named(tmp_path, options, message):
    np.save(tmp_path / "h.npy", fading(3, 2, 4))
    with pytest.raises(InputError, match=message):
        load_network(tmp_path / "h.npy", **{"axes": "user,sample,tx_ant"} | UNITS | options)
