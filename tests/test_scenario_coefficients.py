"""Power control on statistics: `Scenario.coefficients`, and the flags of `generate` for it and for plots."""

import itertools
import tracemalloc
from pathlib import Path

import pytest
import torch
from channel_files import run

from torchpct import InputError, solve
from torchpct.io import load_network
from torchpct.scenarios import Scenario

SMALL = {
    "geometry": "square",
    "side_m": 300.0,
    "cells": 3,
    "total_users": 4,
    "tx_antennas": 3,
    "rx_antennas": 1,
}
PILOTS = SMALL | {"pilots": 2, "pilot_power_dbm": -25.0, "path_loss_exponent": 1.5}


def closed_form(scenario, seed=0):
    """The matched filter's signal, downlink interference and loads, from the first drop's variances."""
    network, antennas = Scenario(**vars(scenario) | {"uplink": False}).draw(1, seed), scenario.tx_antennas
    first = (0,) * (network.channel.ndim - 4)  # sample and band
    beta, estimates = network.large_scale[0], network.channel[first].flatten(1)[:, :antennas]
    gamma = beta - network.error_variance[first].flatten(1)[:, :: antennas if scenario._joint else 1]
    directions = estimates / estimates.norm(dim=1, keepdim=True)
    sharing = ((directions @ directions.mH).abs() > 1 - 1e-9).fill_diagonal_(False)
    if scenario.cluster_size:
        used = beta >= beta.topk(scenario.cluster_size).values[:, -1:]
    else:
        used = (
            network.serving[0, :, None] == torch.arange(3)
            if network.clusters is None
            else network.clusters[0]
        )
    power = (gamma * used).sum(1)
    coherent = antennas * (gamma.sqrt() @ (gamma * used).sqrt().T) ** 2 * sharing
    return (
        antennas * power,
        (beta @ (gamma * used).T + coherent) / power,
        (gamma * used).T / power,
        coherent / power,
    )


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"uplink": True, "cluster_size": 2},
        {"cell_free": True, "pilot_clusters": True, "ageing": 0.8, "bands": 2},
    ],
)
def test_the_matched_filter_meets_its_closed_form(changes):
    scenario, slots = Scenario(**PILOTS | changes), 3000
    found = scenario.coefficients(1, 0, "matched-filter", slots)
    signal, interference, loads, coherent = closed_form(scenario)
    assert (coherent / interference).max() > 0.3
    if scenario.uplink:
        assert found.loads is None
        interference = interference.T
    else:
        torch.testing.assert_close(found.loads[0], loads, atol=0.02, rtol=0)
    # Each term has a relative deviation of at most about 1.5 in one slot.
    for ours, theirs in ((found.signal, signal), (found.interference, interference)):
        assert (ours / theirs - 1).abs().max() < 4 * 1.5 / slots**0.5
        assert (ours / theirs).mean().item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("changes", [PILOTS, SMALL | {"feedback_bits": 4}, SMALL | {"rician_factor": 2.0}])
def test_a_models_beams_are_averaged_over_the_slots_of_the_drop(changes, monkeypatch):
    monkeypatch.setattr("torchpct.scenarios.coefficients._CHUNK_ENTRIES", 4 * 36)
    scenario, sizes = Scenario(**changes), []

    def model(network, utility):
        """Robust beams with an arbitrary phase, which leave user 0 out."""
        assert network.true_channel is None
        sizes.append(len(network))
        beams = solve(network, utility, "robust-mmse").beamformers
        return beams * torch.exp(1j * 1e9 * beams[..., :1].abs()) * torch.arange(4).bool()[:, None]

    with pytest.warns(UserWarning, match="User 0"):
        found = scenario.coefficients(1, 3, model, 10, first=1)
    assert sizes == [4, 4, 2]

    gains, powers = [], []
    for slot in itertools.islice(scenario.slots(1, 3, first=1), 10):
        beams = solve(slot, "sum", "robust-mmse").beamformers[0]
        truth = slot.channel if slot.true_channel is None else slot.true_channel
        gains.append(torch.einsum("kjm,jm->kj", truth[0, :, slot.serving[0], 0], beams))
        powers.append(beams.abs().square().sum(1))
    gains = (torch.stack(gains) / torch.stack(powers).mean(0).sqrt())[:, 1:, 1:]
    signal = gains.mean(0).diag().abs().square()
    noise = gains.abs().square().mean(0).sum(1) - signal + found.noise_power
    rates = found.rates(torch.ones(1, 4, 1))[0]
    torch.testing.assert_close(rates[1:], torch.log2(1 + signal / noise), rtol=1e-9, atol=0)
    assert rates[0] == 0
    assert torch.equal(found.cells, slot.serving)


def test_memory_does_not_grow_with_the_slots():
    scenario, peaks = Scenario.preset("cell-free", total_users=20), []
    for slots in (2, 100, 400):
        tracemalloc.start()
        scenario.coefficients(1, 0, "matched-filter", slots)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"rx_antennas": 2}, {}, "rx_antennas to 1"),
        ({"power_control": True}, {}, "only gains"),
        ({}, {"slots": 1}, "slots is 1"),
        ({}, {"count": 0}, "count is 0"),
        ({}, {"method": "local-mmse", "iterations": 3}, "takes no iterations"),
        ({}, {"method": "nothing"}, "no method"),
    ],
)
def test_what_has_no_coefficients_is_refused(changes, arguments, message):
    with pytest.raises(InputError, match=message):
        Scenario(**SMALL | changes).coefficients(**{"count": 1, "method": "rzf"} | arguments)


@pytest.mark.parametrize("uplink", [False, True])
def test_generate_writes_coefficients_and_a_plot(uplink, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "generate --preset cell-free-book --cells 4 --total-users 12 --samples 2 --seed 5"
    words += " --out c.mat --coefficients matched-filter --slots 9" + (
        " --uplink" if uplink else " --plot d.SVG"
    )
    assert run(capsys, words)[0] == 0
    scenario = Scenario.preset("cell-free-book", cells=4, total_users=12, uplink=uplink)
    expected = scenario.coefficients(2, 5, "matched-filter", 9)
    for name in (
        "signal",
        "interference",
        "loads",
        "large_scale",
        "max_power",
        "noise_power",
        "bandwidth_hz",
    ):
        torch.testing.assert_close(
            getattr(load_network("c.mat"), name), getattr(expected, name), atol=0, rtol=0
        )
    assert uplink or "x (m)" in Path("d.SVG").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--out"),
        ("--plot d.png --coefficients rzf", "--out"),
        ("--out c.npz --plot d.txt", ".png"),
        ("--out c.npz --slots 5", "--coefficients"),
        ("--out c.npz --coefficients rzf --csi-error 0.1", "--pilot-power-dbm"),
        ("--out c.npz --coefficients rzf --plot d.png", "rx_antennas"),
    ],
)
def test_generate_refuses_before_it_writes(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, errors = run(capsys, "generate", words)
    assert (status, message in errors, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize("method", ["local-mmse", "partial-mmse"])
@pytest.mark.parametrize(
    "changes", [{"uplink": True}, {"uplink": True, "cell_free": True, "tx_correlation": 0.5}]
)
def test_the_uplink_combines_by_mmse_without_scaling_each_slot(method, changes):
    scenario = Scenario(
        **PILOTS | changes | {"max_power_dbm": -20.0, "cells": 2 if "cell_free" in changes else 1}
    )
    found, gains, powers = scenario.coefficients(1, 0, method, 6), [], []
    for slot in itertools.islice(scenario.slots(1), 6):
        estimates, truth = slot.channel[0, :, 0, :, 0].T, slot.true_channel[0, :, 0, :, 0].T
        if slot.error_variance is None:
            errors = torch.block_diag(*slot.error_covariance[0, :, 0].sum(0))
        else:
            errors = slot.error_variance.sum() * torch.eye(3)
        received = estimates @ estimates.mH + errors + slot.noise_power / 1e-5 * torch.eye(len(errors))
        local = torch.block_diag(*[torch.ones(3, 3)] * scenario.cells)
        combiners = torch.linalg.solve(received * local if method == "local-mmse" else received, estimates)
        gains.append(combiners.mH @ truth)
        powers.append(combiners.abs().square().sum(0))
    gains = torch.stack(gains) / torch.stack(powers).mean(0).sqrt()[:, None]
    signal = gains.mean(0).diag().abs().square()
    torch.testing.assert_close(found.signal[0], signal, rtol=1e-6, atol=0)
    torch.testing.assert_close(
        found.interference[0], gains.abs().square().mean(0) - signal.diag(), rtol=1e-6, atol=0
    )


def test_a_model_that_changes_the_channel_is_refused():
    def amplified(network, utility):
        return {"beamformers": solve(network, utility, "rzf").beamformers, "channel": 2 * network.channel}

    with pytest.raises(InputError, match="changes the channel"):
        Scenario(**SMALL).coefficients(1, 0, amplified, 2)
