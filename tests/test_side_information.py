"""`direct_channel`, `large_scale` and `extras`: on a network, and in its files."""

import logging
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from random_problems import draw_network

from torchpct import InputError, Network
from torchpct.io import load_network, open_channels, save_network

RNG = np.random.default_rng(0)
CHANNEL = RNG.normal(size=(5, 3, 2, 1, 4)) + 1j * RNG.normal(size=(5, 3, 2, 1, 4))
BY_TX, BY_SITE = RNG.uniform(size=(5, 3, 2)), RNG.uniform(size=(5, 3, 4))
EXTRAS = {"to_surface": CHANNEL[:, 0, :, 0] * 2, "load": np.arange(5.0)}
SITES = {"sites": [0, 1, 1, 0], "max_site_power": 0.5}
FLAGS = {"serving": [0, 1, 1], "noise_power": 1, "max_power": 1}


def network(**changes):
    return Network(CHANNEL, [0, 1, 1], **SITES | {"large_scale": BY_SITE, "extras": EXTRAS} | changes)


def test_the_direct_channel_is_each_users_own_link_within_its_cluster():
    for seed in range(60):
        net = draw_network(np.random.default_rng(seed))
        for sample, user in np.ndindex(len(net), net.channel.shape[2]):
            own = net.channel[sample, :, user, net.serving.expand(len(net), -1)[sample, user]].clone()
            if net.clusters is not None:
                members = [user] if net.groups is None else net.groups == net.groups[user]
                unused = ~net.clusters[sample, members].any(0)[net.sites]
                (own.mT if net.uplink else own)[..., unused] = 0
            assert torch.equal(net.direct_channel[sample, :, user], own)
    assert network().direct_channel.shape == (5, 3, 1, 4)


def test_large_scale_and_extras_follow_their_samples():
    whole = network()
    for part in (whole[[3, 1]], pickle.loads(pickle.dumps(whole))[[3, 1]].replace(noise_power=2)):  # noqa: S301
        assert np.array_equal(part.large_scale, BY_SITE[[3, 1]])
        assert all(np.array_equal(part.extras[name], EXTRAS[name][[3, 1]]) for name in EXTRAS)
    moved = whole.to("meta")
    assert moved.large_scale.is_meta
    assert moved.extras["load"].is_meta
    assert not whole.extras["load"].is_meta
    with pytest.raises(TypeError):
        whole.extras["other"] = 1
    with pytest.raises(KeyError, match="to_surface, load"):
        whole.extras["surface"]
    plain = Network(CHANNEL, [0, 1, 1])
    assert not {"large_scale", "extras"} & vars(plain).keys()  # as in the pickles of earlier releases
    assert (plain.large_scale, dict(plain.extras)) == (None, {})


def test_replace_drops_the_large_scale_gains_that_no_longer_fit():
    assert network().replace(channel=CHANNEL[:, :2].tolist(), serving=[0, 1]).large_scale is None
    assert network().replace(sites=[0, 0, 1, 1]).large_scale is None
    assert network().replace(sites=None, max_site_power=None).large_scale is None
    assert np.array_equal(network().replace(channel=2 * CHANNEL, **SITES).large_scale, BY_SITE)
    assert np.array_equal(network(large_scale=BY_TX).replace(sites=[0, 0, 1, 1]).large_scale, BY_TX)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"large_scale": BY_SITE[..., :3]}, r"\[5, 3, 2\] or \[sample, user, tx × site\] = \[5, 3, 4\]"),
        ({"large_scale": -BY_TX}, "not in decibels"),
        ({"large_scale": 1j * BY_TX}, "real"),
        ({"extras": [CHANNEL]}, "map names to arrays"),
        ({"extras": {"a": np.ones(4)}}, "first axis must be the 5 samples"),
        ({"extras": {"a": ["x"] * 5}}, "must hold numbers"),
    ],
)
def test_bad_values_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        network(**change)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_saved_files_hold_them(tmp_path, suffix):
    path = tmp_path / f"set{suffix}"
    for saved in (
        network(),
        network(large_scale=BY_TX),
        Network(CHANNEL[:, :, :1], **SITES, large_scale=BY_TX, extras=EXTRAS),
        Network.from_uplink(CHANNEL.swapaxes(3, 4), [0, 1, 1], sites=[0, 1, 1, 0], large_scale=BY_SITE),
        Network.from_gains(BY_TX, [0, 1, 1], large_scale=2 * BY_TX),
        Network.from_coefficients(BY_TX[..., 0], BY_SITE[..., :3], large_scale=BY_SITE, extras=EXTRAS),
    ):
        save_network(path, saved)
        part = open_channels(path, users="2,0")[[4, 0, 1, 4]]
        assert torch.equal(part.large_scale, saved.large_scale[[4, 0, 1, 4]][:, [2, 0]])
        assert part.extras.keys() == saved.extras.keys()
        assert all(torch.equal(part.extras[name], v[[4, 0, 1, 4]]) for name, v in saved.extras.items())
    save_network(path, network())
    assert list(load_network(path, extras=["load"]).extras) == ["load"]
    # The new sites each hold one antenna of each of the saved ones.
    regrouped = load_network(path, sites=2).large_scale
    assert np.allclose(regrouped, BY_SITE.reshape(5, 3, 2, 2).mean(3).repeat(2, 2))
    with pytest.raises(InputError, match="rename it"):
        save_network(path, network(extras={"sim.G": CHANNEL}))


def test_format_4_is_read_and_is_written_only_where_needed(tmp_path):
    stored = load_network(Path(__file__).parent / "fixtures" / "side_information_v4.npz")
    assert stored.large_scale.tolist() == [[[1, 2], [3, 4]]]
    assert stored.extras["phase"].tolist() == [[1j, -1]]
    for version, change in (
        (4, {"extras": None}),
        (4, {"large_scale": None}),
        (1, {"large_scale": None, "extras": {}}),
    ):
        save_network(tmp_path / "set.npz", network(**change))
        assert np.load(tmp_path / "set.npz")["format_version"] == version


def test_large_scale_gains_follow_the_axes_of_another_programs_file(tmp_path):
    path, cell_free = tmp_path / "theirs.mat", CHANNEL[:, :, 0, 0].T
    arrays = {
        "H": CHANNEL.T,
        "G": cell_free,
        "G4": cell_free.reshape(2, 2, 3, 5),
        "gains": BY_SITE[..., :2].T,
    }
    scipy.io.savemat(path, arrays | {"beta": BY_TX.T, "fixed": BY_TX[0].T, "db": -BY_TX.T})
    cells = {"key": "H", "axes": "tx_ant,rx_ant,tx,user,sample", **FLAGS}
    sites = {"noise_power": 1, "max_site_power": 1}
    for options in (
        cells,
        {"key": "G", "axes": "tx_ant,user,sample", "sites": 2, **sites},
        {"key": "G", "axes": "(site tx_ant),user,sample", "sizes": "site=2", **sites},
        {"key": "G4", "axes": "site,tx_ant,user,sample", **sites},
    ):
        assert np.array_equal(load_network(path, large_scale_key="beta", **options).large_scale, BY_TX)
        assert np.array_equal(load_network(path, large_scale_key="fixed", **options).large_scale[4], BY_TX[0])
    # As coefficients, each user keeps the gain to its own station.
    gains = {"key": "gains", "gains": True, "large_scale_key": "beta", **FLAGS}
    for options in (
        {"axes": "tx,user,sample", "max_total_power": 1},
        {"axes": "rx,user,sample", "uplink": True},
    ):
        assert np.array_equal(
            load_network(path, **gains, **options).large_scale, BY_TX * np.eye(2)[[0, 1, 1]]
        )
    with pytest.raises(InputError, match="not dB"):
        load_network(path, large_scale_key="db", **cells)
    for option in ("large_scale_key", "error_key", "true_key"):
        with pytest.raises(InputError, match=f"no array 'b'. Choose one with --{option.replace('_', '-')}"):
            load_network(path, **cells, **{option: "b"})


def test_an_older_file_with_another_meaning_for_these_keys_still_opens(tmp_path, caplog):
    for other in (-BY_TX, np.ones(7)):
        np.savez(
            tmp_path / "old.npz",
            channel=CHANNEL,
            large_scale=other,
            extra_note=[1],
            format_version=1,
            **FLAGS,
        )
        with caplog.at_level(logging.INFO):
            loaded = load_network(tmp_path / "old.npz")
        assert (loaded.large_scale, dict(loaded.extras)) == (None, {})
        assert "not used: large_scale, extra_note" in caplog.text


def test_named_arrays_of_any_file_become_extras(tmp_path):
    path, options = tmp_path / "theirs.npz", {"axes": "sample,user,tx,rx_ant,tx_ant", **FLAGS}
    np.savez(path, H=CHANNEL, **EXTRAS)
    source = open_channels(path, extras="to_surface,load", samples="1:", **options)
    assert np.array_equal(pickle.loads(pickle.dumps(source))[[3, 0]].extras["load"], [4, 1])  # noqa: S301
    assert source.fingerprint != open_channels(path, key="H", samples="1:", **options).fingerprint
    np.savez(path, H=CHANNEL, short=np.ones((4, 5)), bad=[0, 0, 0, np.nan, 0])
    for name, message in (
        ("missing", "other arrays: short, bad"),
        ("short", "5 samples"),
        ("bad", "sample 3"),
    ):
        with pytest.raises(InputError, match=message):
            load_network(path, key="H", extras=[name], **options)
    assert len(open_channels(path, key="H", extras=["bad"], **options)[:3]) == 3  # the others are not read
