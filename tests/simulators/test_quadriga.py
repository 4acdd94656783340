"""The adapter and the layout, on the IEEE indoor channels of quadriga-lib."""

import numpy as np
import pytest
import scipy.io
from quadriga_lib import arrayant, channel

from torchpct import ChannelWarning, InputError
from torchpct.io import from_quadriga, load_network

pytestmark = pytest.mark.filterwarnings("error::torchpct.errors.ChannelWarning")
UNITS = {"noise_power": 1e-12, "max_power": 1}
USERS = 5


def links(seed):
    station, user = (arrayant.generate("3gpp", 30, 2.4e9, N=antennas) for antennas in (4, 2))
    return channel.get_ieee_indoor(station, user, "D", n_users=USERS, seed=seed)


def response(link):
    return channel.baseband_freq_response(link["coeff"], link["delay"], bandwidth=20e6, carriers=3)


def save(path, table):
    cell = np.empty((len(table), len(table[0])), object)
    for user, tx in np.ndindex(cell.shape):
        cell[user, tx] = table[user][tx]
    scipy.io.savemat(path, {"H": cell})
    return path


def test_frequency_responses(tmp_path):
    stations = [links(1), links(2)]
    table = [[response(station[user]) for station in stations] for user in range(USERS)]
    network = from_quadriga(table, **UNITS)
    assert network.channel.shape == (3, USERS, 2, 2, 4)
    # The first carrier is at the centre frequency, where the paths simply add.
    assert np.allclose(network.channel[0, 3, 1], stations[1][3]["coeff"][0].sum(2), rtol=1e-4, atol=0)
    saved = load_network(save(tmp_path / "h.mat", table), layout="quadriga", serving="strongest", **UNITS)
    assert np.array_equal(saved.channel, network.channel)
    np.savez(tmp_path / "h.npz", *(row[0] for row in table))
    assert np.array_equal(
        load_network(tmp_path / "h.npz", layout="quadriga", **UNITS).channel, saved.channel[:, :, :1]
    )


def test_path_coefficients_are_not_taken_for_a_frequency_response(tmp_path):
    table = [[link["coeff"][0]] for link in links(1)]
    with pytest.raises((InputError, ChannelWarning), match=r"path coefficients.*baseband_freq_response"):
        from_quadriga(table, **UNITS)
    with pytest.raises((InputError, ChannelWarning), match="path coefficients"):
        load_network(save(tmp_path / "h.mat", table), layout="quadriga", **UNITS)
