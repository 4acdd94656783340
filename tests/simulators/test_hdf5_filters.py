"""HDF5 files whose compression needs a plugin."""

import h5py
import hdf5plugin
import numpy as np

from torchpct.io import load_network


def test_blosc(tmp_path):
    values = np.full((50, 3, 4), 2 + 1j)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("H", data=values, **hdf5plugin.Blosc())
    network = load_network(tmp_path / "h.h5", axes="sample,user,tx_ant", noise_power=1, max_power=1)
    assert np.array_equal(network.channel[:, :, 0, 0], values)
