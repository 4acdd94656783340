"""The adapter and the layout, on channels that DeepMIMO 4 computes from rays made up here."""

import deepmimo
import numpy as np
import pytest

from torchpct import ChannelWarning, InputError
from torchpct.cli.main import main
from torchpct.io import from_deepmimo, load_network

pytestmark = pytest.mark.filterwarnings("error::torchpct.errors.ChannelWarning")
UNITS = {"noise_power": 1e-13, "max_power": 1}
USERS, SUBCARRIERS = 6, 64


def station(seed, paths=4, ragged=True):
    rng = np.random.default_rng(seed)
    ranges = {"phase": (-180, 180), "delay": (0, 1e-6), "power": (-110, -90)}
    ranges |= {f"{end}_az": (-180, 180) for end in ("aoa", "aod")} | {
        "aoa_el": (60, 120),
        "aod_el": (60, 120),
    }
    rays = {name: rng.uniform(*bounds, (USERS, paths)) for name, bounds in ranges.items()}
    rays["inter"] = np.ones((USERS, paths))
    for values in rays.values() if ragged else ():
        values[::2, 2:] = np.nan
    rays["doppler"] = rng.uniform(-100, 100, (USERS, paths))
    return deepmimo.Dataset(rays | {"rx_pos": rng.uniform(0, 99, (USERS, 3)), "tx_pos": np.zeros((1, 3))})


def channels(dataset, times=None, selected=3, frequency_domain=True):
    parameters = deepmimo.ChannelParameters(doppler=True, freq_domain=frequency_domain)
    parameters.bs_antenna.shape, parameters.ue_antenna.shape = np.array([8, 1]), np.array([2, 1])
    parameters.ofdm.subcarriers, parameters.ofdm.selected_subcarriers = SUBCARRIERS, np.arange(selected)
    return dataset.compute_channels(parameters, times=times)


def test_the_adapter_gives_back_the_power_of_the_ray():
    dataset = station(0, paths=1, ragged=False)
    network = from_deepmimo(channels(dataset), total_subcarriers=SUBCARRIERS, **UNITS)
    assert network.channel.shape == (3, USERS, 1, 2, 8)
    assert np.allclose(20 * network.channel.abs().log10().numpy(), dataset.power[..., None, None], atol=1e-3)


@pytest.mark.parametrize("times", [None, np.array([0, 1e-3])])
@pytest.mark.parametrize("stations", [1, 2])
def test_every_way_to_save_stations_and_times(tmp_path, times, stations):
    saved = [channels(station(seed), times) for seed in range(stations)]
    expected = np.stack(saved).reshape(stations, USERS, 2, 8, -1).transpose(4, 1, 0, 2, 3)
    whole = np.stack(saved) if stations > 1 else saved[0]
    np.savez(tmp_path / "apart.npz", *saved)
    np.save(tmp_path / "whole.npy", whole)
    for path in tmp_path.iterdir():
        assert np.array_equal(
            load_network(path, layout="deepmimo", serving="strongest", **UNITS).channel, expected
        )
    for given in (saved, whole):
        assert np.array_equal(from_deepmimo(given, total_subcarriers=1, **UNITS).channel, expected)


def test_inspect_offers_the_axes_of_a_nameless_file(tmp_path, capsys):
    np.savez(tmp_path / "x.npz", *(channels(station(seed), selected=16) for seed in range(3)))
    assert main(["inspect", str(tmp_path / "x.npz")]) == 0
    assert "--axes tx,user,rx_ant,tx_ant,band" in capsys.readouterr().out


@pytest.mark.parametrize(("ragged", "outcome"), [(True, InputError), (False, ChannelWarning)])
def test_the_time_domain_is_not_taken_for_subcarriers(ragged, outcome):
    paths = channels(station(0, ragged=ragged), frequency_domain=False)
    with pytest.raises(outcome, match=r"path coefficients.*frequency domain"):
        from_deepmimo(paths, total_subcarriers=SUBCARRIERS, **UNITS)
