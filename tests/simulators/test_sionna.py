"""The adapter and the example, on Sionna's own output."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sionna import phy
from sionna.phy.channel import tr38901
from sionna.sys import gen_hexgrid_topology

from torchpct import ChannelWarning, InputError, SLqP, solve
from torchpct.cli.main import main
from torchpct.io import from_sionna

pytestmark = pytest.mark.filterwarnings("error::torchpct.errors.ChannelWarning")
EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sionna_uma.py"))
UNITS = {"noise_power": 1e-12, "max_power": 40}


@pytest.fixture(autouse=True)
def seeded():
    phy.config.seed = 1


def test_sionna_carries_our_beams_at_our_rates():
    response = EXAMPLE["draw_response"](1, users_per_sector=1, subcarriers=2)
    network = from_sionna(response, noise_power=1e-12, max_power=40)
    solution = solve(network, SLqP(percentile=10), "rzf")

    # Sionna itself carries each user's beam to every receiver.
    sent = torch.zeros(21, 21, 8, 1, 2, dtype=response.dtype)
    for subcarrier, user in np.ndindex(2, 21):
        sent[user, network.serving[subcarrier, user], :, 0, subcarrier] = solution.beamformers[
            subcarrier, user
        ]
    received = phy.channel.ApplyOFDMChannel()(sent, response.expand(21, *[-1] * 6))
    beams = received[..., 0, :].permute(3, 1, 2, 0).to(torch.complex128) / 1e-6
    others = beams * (1 - torch.eye(21))[:, None]
    total, interference = (torch.eye(2) + part @ part.mH for part in (beams, others))
    assert torch.allclose(solution.rates, (total.det() / interference.det()).real.log2(), atol=1e-3)

    normalised = response / response.abs().square().mean((2, 4, 5, 6), keepdim=True).sqrt()
    with pytest.warns(ChannelWarning, match="normalised"):
        from_sionna(normalised, noise_power=1, max_power=1)


def test_symbols_through_sionnas_receiver_have_our_sinrs():
    client = EXAMPLE["SionnaLink"](EXAMPLE["sort_users"](EXAMPLE["draw_response"](1)[0])[None])
    noise = torch.tensor(EXAMPLE["NOISE_POWER"], dtype=torch.float64)
    network = from_sionna(client.response, client.serving, noise_power=noise, max_power=EXAMPLE["MAX_POWER"])
    solution = solve(network, "slqp(10%)", "mqft", iterations=3)
    ours, effective = 2**solution.rates - 1, client.precode(solution.beamformers)
    torch.testing.assert_close(client.equaliser(effective), ours, rtol=1e-6, atol=0)

    double, batch = {"precision": "double"}, effective.expand(1000, *[-1] * 6)
    sent = phy.mapping.QAMSource(2, **double)([1000, 21, 2, 1, 1])
    received = phy.channel.ApplyOFDMChannel(**double)(sent, batch, noise)
    equaliser = phy.ofdm.LMMSEEqualizer(client.grid, client.streams, **double)
    estimates, variances = equaliser(received, batch, 0 * noise, noise)
    torch.testing.assert_close(1 / variances[0].flatten(), ours[0], rtol=1e-6, atol=0)
    errors = (estimates.flatten(1) - sent.flatten(1)).abs().square().mean(0)
    torch.testing.assert_close(1 / errors, ours[0], rtol=0.15, atol=0)

    rzf = 2 ** solve(network, "sum", "rzf").rates - 1
    torch.testing.assert_close(client.equaliser(client.precode_rzf()), rzf, rtol=1e-6, atol=0)


def test_the_example_beats_rzf_at_the_edge(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example", "--drops", "1", "--out", str(tmp_path / "cdf.png")])
    edge = {name: mbps.quantile(0.05) for name, mbps in EXAMPLE["main"]().items()}
    assert edge["slqp(10%)"] > 1.5 * edge["Sionna's RZF"]
    assert (tmp_path / "cdf.png").read_bytes().startswith(b"\x89PNG")


def impulse_response(direction):
    model = tr38901.UMi(
        carrier_frequency=3.5e9,
        o2i_model="low",
        ut_array=tr38901.PanelArray(1, 1, "single", "V", "omni", 3.5e9),
        bs_array=tr38901.PanelArray(1, 4, "dual", "cross", "38.901", 3.5e9),
        direction=direction,
    )
    model.set_topology(*gen_hexgrid_topology(1, 1, 1, "umi"))
    return model(num_time_samples=2, sampling_frequency=1e3)


def test_paths_and_taps_are_not_taken_for_a_frequency_response():
    paths, delays = impulse_response("downlink")
    for wrong in (paths, phy.channel.cir_to_time_channel(20e6, paths, delays, -6, 60)):
        with pytest.raises((InputError, ChannelWarning), match=r"path coefficients.*cir_to_ofdm_channel"):
            from_sionna(wrong, **UNITS)
    frequencies = phy.channel.subcarrier_frequencies(12, 1e6)
    assert len(from_sionna(phy.channel.cir_to_ofdm_channel(frequencies, paths, delays), **UNITS)) == 24


def test_inspect_knows_a_response_from_paths_by_their_values_alone(tmp_path, capsys):
    paths, delays = impulse_response("downlink")
    response = phy.channel.cir_to_ofdm_channel(phy.channel.subcarrier_frequencies(12, 1e6), paths, delays)
    for values, expected in ((response, r"Sure.*\n.*--layout sionna"), (paths, "path coefficients")):
        np.save(tmp_path / "x.npy", values)
        assert main(["inspect", str(tmp_path / "x.npy")]) == 0
        assert re.search(expected, capsys.readouterr().out)


def test_an_uplink_is_not_taken_for_a_downlink():
    response = phy.channel.cir_to_ofdm_channel(torch.zeros(1), *impulse_response("uplink"))
    with pytest.raises(ChannelWarning, match="as an uplink"):
        from_sionna(response, **UNITS)
