"""Layouts, adapters, settings and slip warnings."""

import copy
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from channel_files import UNITS, fading

from torchpct import ChannelWarning, InputError, Network, SLqP, solve
from torchpct.io import (
    from_bjornson,
    from_deepmimo,
    from_quadriga,
    from_sionna,
    load_network,
    open_channels,
    save_network,
)

pytestmark = pytest.mark.filterwarnings("error::torchpct.errors.ChannelWarning")


def load(folder, values, **options):
    np.save(folder / "h.npy", values)
    return load_network(folder / "h.npy", **UNITS | options)


def test_sionna(tmp_path):
    response = fading(2, 3, 2, 4, 5, 2, 3)
    for network in (
        from_sionna(response, **UNITS),
        load(tmp_path, response, layout="sionna", serving="strongest"),
    ):
        assert np.array_equal(network.channel[1 * 6 + 1 * 3 + 2, 2, 3], response[1, 2, :, 3, :, 1, 2])
    bands = load(tmp_path, response, layout="sionna", subcarriers="bands", serving="strongest")
    assert np.array_equal(bands.channel[1 * 2 + 0, 2, 1, 3], response[1, 1, :, 3, :, 0, 2])
    traced = from_sionna((response[1].real, response[1].imag), subcarriers="bands", **UNITS)
    assert torch.equal(traced.channel, bands.channel[2:])


def test_adapters_pass_gradients():
    response = torch.tensor(fading(1, 2, 1, 1, 3, 1, 1), requires_grad=True)
    assert torch.autograd.gradcheck(lambda h: from_sionna(h, **UNITS).rates(np.ones((1, 2, 3))), response)


def test_deepmimo(tmp_path):
    stations = [fading(6, 2, 4, 3, seed=seed) for seed in range(2)]
    network = from_deepmimo(stations, total_subcarriers=64, users=[[0, 5], [4, 1]], **UNITS)
    assert network.channel.shape == (6, 2, 2, 2, 4)
    assert np.array_equal(network.channel[3 + 2, 0, 1], 8 * stations[1][4, :, :, 2])

    np.savez(tmp_path / "h.npz", *stations)
    saved = load_network(tmp_path / "h.npz", layout="deepmimo", serving="strongest", **UNITS)
    assert torch.equal(saved.channel, from_deepmimo(stations, total_subcarriers=1, **UNITS).channel)
    assert torch.equal(
        load(tmp_path, stations, layout="deepmimo", serving="strongest").channel, saved.channel
    )
    assert torch.equal(load(tmp_path, stations[0], layout="deepmimo").channel, saved.channel[:, :, :1])


def test_quadriga(tmp_path):
    links = np.empty((3, 2), object)
    for user, tx in np.ndindex(3, 2):
        links[user, tx] = fading(2, 3 + tx, 5, seed=2 * user + tx)
    scipy.io.savemat(tmp_path / "h.mat", {"H": links})
    network = from_quadriga(links.tolist(), **UNITS)
    assert np.array_equal(network.channel[4, 2, 0], np.pad(links[2, 0][..., 4], ((0, 0), (0, 1))))
    saved = load_network(tmp_path / "h.mat", layout="quadriga", serving="strongest", **UNITS)
    assert torch.equal(saved.channel, network.channel)


def test_bjornson_gives_the_books_downlink_sinr(tmp_path):
    book = fading(4, 3, 2, 2, 2) / 30
    scipy.io.savemat(tmp_path / "h.mat", {"H": book})
    saved = load_network(tmp_path / "h.mat", layout="bjornson", max_power_dbm=20)
    for network in (saved, from_bjornson(book, max_power=0.1)):
        solution = solve(network, SLqP(count=1), "matched-filter")
        milliwatt = solution.beamformers.numpy().reshape(3, 2, 2, 4) * 1000**0.5
        received = abs(np.einsum("mnkjl,nlim->njkli", book.conj(), milliwatt)).reshape(3, 4, 4) ** 2
        signal = received.diagonal(axis1=1, axis2=2)
        assert np.allclose(solution.rates, np.log2(1 + signal / (received.sum(2) - signal + 1)))
        assert np.allclose(solution.powers.sum(1), 0.2)


def test_bjornson_cell_free(tmp_path):
    book = fading(6, 3, 2)
    network = from_bjornson(book, max_power=2, sites=[0, 0, 1, 1, 2, 2], max_site_power=0.2)
    assert np.array_equal(network.channel[2, 1, 0, 0], book[:, 2, 1].conj())
    assert torch.equal(load(tmp_path, book, layout="bjornson-cell-free").channel, network.channel)


def test_a_cell_axis_numbers_users_cell_by_cell(tmp_path):
    gains = abs(fading(2, 3, 4, 4))
    network = load(tmp_path, gains, gains=True, axes="sample,user,cell,tx")
    assert network.serving.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]
    assert network.gains[1, 2 * 3 + 1].tolist() == gains[1, 1, 2].tolist()


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize(
    "network",
    [
        Network(fading(3, 2, 2, 1, 1), [[0, 1], [1, 1], [1, 0]], [0.1, 0.2], [3, 4], bandwidth_hz=1e6),
        Network(fading(1, 2, 3, 1, 2, 2), streams=2, max_antenna_power=[1, 2], csi_error=0.1, min_rate=0.5),
        Network(fading(1, 3, 1, 1, 2), sites=[0, 1], max_site_power=[1, 2], groups=[0, 1, 0]),
        Network(fading(3, 1, 2, 1, 2), [[0], [1], [0]]),
        Network.from_gains(abs(fading(2, 3, 2, 2)), min_rate=[0, 1]),
    ],
)
def test_a_saved_network_comes_back_whole(tmp_path, suffix, network):
    save_network(tmp_path / f"n{suffix}", network)
    for name, value in vars(load_network(tmp_path / f"n{suffix}")).items():
        assert np.array_equal(value, getattr(network, name)), name


def test_format_1_opens_and_a_newer_one_does_not(tmp_path):
    fixture = Path(__file__).parent / "fixtures" / "channels_v1.npz"
    network = load_network(fixture)
    assert network.channel.squeeze().tolist() == [[3, 4j], [0, 2]]
    assert (network.noise_power, network.max_power, network.bandwidth_hz) == (0.5, 2, 1e6)
    np.savez(tmp_path / "n.npz", **dict(np.load(fixture)) | {"format_version": 5})
    with pytest.raises(InputError, match=r"format 4.*Upgrade"):
        load_network(tmp_path / "n.npz")


def test_another_programs_version_and_names_are_left_alone(tmp_path):
    np.savez(tmp_path / "h.npz", H=fading(2, 3), format_version=7, streams=4)
    assert load_network(tmp_path / "h.npz", axes="user,tx_ant", **UNITS).streams == 1


def test_constraints_without_a_version_are_not_dropped_silently(tmp_path):
    np.savez(tmp_path / "n.npz", channel=fading(1, 2, 1, 2, 2), streams=2, min_rate=1, **UNITS)
    with pytest.warns(ChannelWarning, match="ignored: min_rate. Save format_version"):
        assert load_network(tmp_path / "n.npz", streams=1).min_rate is None


def test_options_override_the_file_and_samples_keep_their_serving(tmp_path):
    network = Network(fading(5, 2, 2, 1, 2), [[0, 0], [0, 1], [1, 0], [1, 1], [0, 1]], 0.1, 5)
    save_network(tmp_path / "n.h5", network)
    source = copy.deepcopy(open_channels(tmp_path / "n.h5", samples="-2::-1", noise_dbm=20.0, max_power=7))
    assert len(source) == 4
    assert torch.equal(source[1:3].channel, network.channel[[2, 1]])
    assert source[1:3].serving.tolist() == [[1, 0], [0, 1]]
    assert (float(source[0].noise_power), float(source[0].max_power)) == pytest.approx((0.1, 7))


def test_the_true_channel_keeps_the_estimates_association(tmp_path):
    estimate = Network(fading(4, 3, 2, 1, 2), [0, 0, 1], csi_error=0.2)
    truth = estimate.replace(channel=fading(4, 3, 2, 1, 2, seed=1), csi_error=0.0)
    save_network(tmp_path / "n.npz", estimate, truth=truth)
    source = open_channels(tmp_path / "n.npz", serving="strongest", samples="1:")
    loaded = source.truth()[:]
    assert (source[0].csi_error, loaded.csi_error) == (0.2, 0)
    assert torch.equal(loaded.channel, truth.channel[1:])
    assert torch.equal(loaded.serving, source[:].serving)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("true_channel", fading(1, 2, 1, 1, 2), "differs in shape"),
        ("true_channel", fading(2, 2, 1, 1, 2) * np.nan, "true_channel .* holds NaN"),
        ("channel", fading(2, 2, 1, 1, 2) * 1e200, "overflows"),
    ],
)
def test_check_refuses_what_would_spoil_a_run_later(tmp_path, name, values, cause):
    np.savez(tmp_path / "n.npz", **{"channel": fading(2, 2, 1, 1, 2), name: values}, **UNITS)
    with pytest.raises(InputError, match=cause):
        open_channels(tmp_path / "n.npz").check()


def test_matlab_vectors_and_whole_numbers(tmp_path):
    contents = {
        "H": fading(3, 3),
        "serving": np.uint8([[1, 1, 2]]),
        "noise_power": [[1], [2], [3]],
        "streams": 9,
    }
    scipy.io.savemat(tmp_path / "h.mat", contents)
    with pytest.warns(ChannelWarning, match="subtract 1"):
        network = load_network(tmp_path / "h.mat", axes="user,tx", max_power=1)
    assert (network.serving.tolist(), network.noise_power.tolist(), network.streams) == (
        [1, 1, 2],
        [1, 2, 3],
        1,
    )


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda h: h * 1e-4, "below -40 dB"),
        (lambda h: h * 1e6, "above 100 dB"),
        (lambda h: h / abs(h), "unit power"),
        (lambda h: h / np.linalg.norm(h, axis=2, keepdims=True), "unit power"),
        (lambda h: h * (np.arange(3000) < 2998)[:, None, None], r"User 0 of sample 2998 .*\(4 in all\)"),
        (abs, "--gains"),
    ],
)
def test_each_slip_is_reported_once_for_the_whole_file(tmp_path, change, warning):
    with pytest.warns(ChannelWarning, match=warning) as caught:
        load(tmp_path, change(fading(3000, 2, 4)), axes="sample,user,tx_ant", samples="10:")
    assert len(caught) == 1


def test_one_usual_snr_is_enough(tmp_path):
    channel = fading(3000, 2, 4) * 1e-4
    channel[-1] *= 1e4
    assert len(load(tmp_path, channel, axes="sample,user,tx_ant")) == 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": None}, "does not say which axis is which. Add --axes"),
        ({"axes": "user,tx"}, "3 axes, but --axes names 2"),
        ({"axes": "users,tx,tx_ant"}, "Did you mean user"),
        ({"axes": "user,user,tx_ant"}, "twice"),
        ({"axes": "user,_,tx_ant"}, "must have length 1"),
        ({"axes": "user,re_im,tx_ant"}, "complex already"),
        ({"axes": "cell,tx,user", "serving": None}, "4 cells and 2 tx"),
        ({"axes": None, "layout": "sionna"}, "Sionna channels have the axes"),
        ({"layout": "sionna"}, "not both"),
        ({"subcarriers": "bands"}, "needs a --layout"),
        ({"serving": None, "noise_power": None}, "Add --serving .* and --noise-power"),
        ({"serving": [1, 1, 2, 2]}, "subtract 1"),
        ({"serving": [0, 1]}, "one transmitter for each user"),
        ({"gains": True}, "is complex"),
        ({"db": True}, "Add --gains"),
        ({"key": "G"}, "no array 'G'.*'data'"),
        ({"samples": "1:"}, "selects none"),
        ({"samples": "3"}, "not a slice"),
        ({"noise": 1}, "no file option 'noise'"),
    ],
)
def test_a_wrong_or_missing_option_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, fading(4, 2, 3), **{"axes": "user,tx,tx_ant", "serving": [0, 0, 1, 1]} | options)
