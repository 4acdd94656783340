"""True channels and error variances in files, and what `solve` says of them."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from channel_files import UNITS, as_matlab, fading, run

from torchpct import InputError, Network
from torchpct.io import load_network, load_solution, open_channels, save_network
from torchpct.scenarios import draw_true_channel

FIXTURES = Path(__file__).parent / "fixtures"
SERVING = [0, 1, 1, 0]
H, TRUE, ERROR = fading(5, 4, 2, 1, 3), fading(5, 4, 2, 1, 3, seed=1), abs(fading(5, 4, 2, seed=2))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def downlink_rates(channel, beamformers):
    """Rates of single-antenna users who are served by `SERVING`, at the noise of `UNITS`."""
    received = abs(np.einsum("skjm,sjm->skj", np.asarray(channel)[:, :, SERVING, 0], beamformers)) ** 2
    signal = received.diagonal(axis1=1, axis2=2)
    return np.log2(1 + signal / (received.sum(2) - signal + UNITS["noise_power"]))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize(
    ("build", "estimate", "truth"),
    [
        (Network, H, TRUE),
        (Network, fading(5, 4, 4, 2, 1, 3), fading(5, 4, 4, 2, 1, 3, seed=1)),  # as many bands as users
        (Network.from_uplink, H.swapaxes(3, 4), TRUE.swapaxes(3, 4)),
        (Network.from_gains, abs(H[..., 0, 0]), abs(TRUE[..., 0, 0])),
    ],
)
def test_a_saved_network_keeps_its_error_and_its_truth(suffix, build, estimate, truth):
    save_network(f"n{suffix}", build(estimate, SERVING, error_variance=ERROR, true_channel=truth))
    source = open_channels(f"n{suffix}", users="3,1", samples="1:")
    found, banded = source[[3, 0]], estimate.ndim == 6
    expected = truth[[4, 1]].take([3, 1], 1 + banded)
    assert np.array_equal(found.true_channel, expected)
    assert np.array_equal(
        found.error_variance[:, -1] if banded else found.error_variance, ERROR[[4, 1]][:, [3, 1]]
    )
    exact = copy.deepcopy(source.truth())[[3, 0]]
    assert np.array_equal(exact.gains if exact.power_control else exact.channel, expected)
    assert (exact.error_variance, exact.true_channel) == (None, None)


def test_format_3_is_written_only_where_older_readers_would_drop_something():
    gains = abs(H[..., 0, 0])
    for version, network in [
        (1, Network(H, SERVING, csi_error=0.1, true_channel=TRUE)),
        (3, Network(H, SERVING, error_variance=0.25)),
        (3, Network.from_gains(gains, SERVING, true_channel=2 * gains)),
    ]:
        save_network("n.npz", network)
        assert np.load("n.npz")["format_version"] == version


def test_the_files_of_format_3():
    network, result = load_network(FIXTURES / "estimate_v3.npz"), load_solution(FIXTURES / "result_v3.npz")
    assert (network.channel.item(), network.true_channel.item(), network.error_variance.item()) == (
        2,
        1j,
        0.5,
    )
    assert result.rates.item() == pytest.approx(np.log2(1 + 4 / 1.5))
    assert result.true_rates.item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (ERROR.T, ERROR),
        (ERROR.T[None], ERROR),
        (np.broadcast_to(ERROR.T, (3, 2, 4, 5)), ERROR),
        (ERROR[0].T, ERROR[:1]),
        (ERROR[0, :, 0], ERROR[:1, :, :1]),
        (np.array(0.25), 0.25),
    ],
)
def test_the_keys_follow_the_axes_and_the_conjugate(stored, expected):
    contents = {"H": H[:, :, :, 0].T, "Ht": TRUE[:, :, :, 0].T, "v": as_matlab(stored)}
    scipy.io.savemat("h.mat", contents)
    options = {"axes": "tx_ant,tx,user,sample", "conjugate": True, "serving": SERVING, "users": "1:"}
    network = load_network("h.mat", true_key="Ht", error_key="v", **options, **UNITS)
    assert np.array_equal(network.true_channel, TRUE[:, 1:].conj())
    assert np.array_equal(network.error_variance, np.broadcast_to(expected, ERROR.shape)[:, 1:])


def test_the_keys_follow_grouped_axes_and_separate_parts():
    h, true = (values.reshape(5, 8, 3) for values in (H, TRUE))
    np.savez("h.npz", h_re=h.real, h_im=h.imag, t_re=true.real, t_im=true.imag, v=ERROR.reshape(5, 8))
    options = {"axes": "sample,(user tx),tx_ant", "sizes": {"tx": 2}, "serving": SERVING, **UNITS}
    network = load_network("h.npz", key="h_re", imag_key="h_im", true_key="t_re", error_key="v", **options)
    assert np.array_equal(network.true_channel, TRUE)
    assert np.array_equal(network.error_variance, ERROR)


def test_true_gains_are_in_the_units_of_the_gains():
    gains, true = abs(H[..., 0, 0]), abs(TRUE[..., 0, 0])
    for convert, options in (
        (np.sqrt, {"amplitudes": True}),
        (lambda g: -10 * np.log10(g), {"loss_db": True}),
    ):
        np.savez("g.npz", g=convert(gains), t=convert(true))
        assert np.allclose(
            load_network("g.npz", true_key="t", serving=SERVING, **options, **UNITS).true_channel, true
        )


def test_an_option_for_the_error_replaces_the_files_error_of_either_kind():
    np.savez("n.npz", channel=H, serving=SERVING, csi_error=0.1, v=ERROR, format_version=1, **UNITS)
    assert load_network("n.npz", error_key="v").csi_error == 0
    save_network("n.npz", Network(H, SERVING, error_variance=ERROR))
    assert load_network("n.npz", csi_error=0.2).error_variance is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"true_key": "real"}, "is real, but the channel is complex"),
        ({"true_key": "missing"}, "no array 'missing'"),
        ({"error_key": "vector"}, "in several ways"),
        ({"error_key": "odd"}, "in no way"),
        ({"error_key": "negative"}, "negative in .* holds a negative value"),
    ],
)
def test_an_array_that_does_not_fit_is_refused(options, message):
    h = fading(3, 3, 2)
    np.savez("h.npz", H=h, real=abs(h), vector=np.ones(3), odd=np.ones(7), negative=-abs(h))
    with pytest.raises(InputError, match=message):
        load_network(
            "h.npz", **{"key": "H", "axes": "sample,user,tx", "serving": "strongest"} | options, **UNITS
        )


@pytest.mark.parametrize("stored", [True, False])
def test_solve_shows_the_promise_the_truth_and_the_misses(capsys, stored):
    network = Network(H, SERVING, error_variance=ERROR, true_channel=TRUE if stored else None, **UNITS)
    save_network("n.npz", network)
    status, printed, _ = run(capsys, "solve n.npz --count 1 --method rzf --seed 3 --chunk-size 2 --out r.mat")
    result = load_solution("r.mat")
    true = downlink_rates(TRUE if stored else draw_true_channel(network, 3).channel, result.beamformers)
    shown = [
        float(re.search(rf"^{label} +([\d.e-]+)", printed, re.M)[1]) for label in ("Utility", "True utility")
    ]
    assert status == 0
    assert shown == pytest.approx([result.rates.amin(1).mean().item(), true.min(1).mean()], rel=1e-5)
    assert re.search(rf"Missed +{np.mean(true < result.rates.numpy()):.1%}", printed)
    assert ("the file's true_channel" if stored else "drawn from the error with --seed 3") in printed
    if stored:
        torch.testing.assert_close(result.true_rates, torch.tensor(true))
    else:
        assert result.true_rates is None
