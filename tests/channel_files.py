"""Writers for the formats that users bring, made without torchpct, and helpers to run the command line."""

import h5py
import numpy as np
import scipy.io
import torch

from torchpct.cli.main import main

UNITS = {"noise_power": 0.5, "max_power": 2.0}
UNIT_FLAGS = "--noise-power 0.5 --max-power 2"


def fading(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return 3 * (rng.standard_normal(shape) + 1j * rng.standard_normal(shape))


def run(capsys, *words):
    """The exit status, stdout and stderr of a command. Text is split at spaces, and paths are not."""
    capsys.readouterr()
    status = main(
        [part for word in words for part in (word.split() if isinstance(word, str) else [str(word)])]
    )
    return status, *capsys.readouterr()


def records(values, real, imag):
    parts = np.empty(values.shape, [(real, "f8"), (imag, "f8")])
    parts[real], parts[imag] = values.real, values.imag
    return parts


def as_matlab(values):
    """MATLAB drops trailing axes of length 1, but keeps two axes."""
    shape = list(values.shape)
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    return values.reshape(shape + [1] * (2 - len(shape)))


def write_v73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("H", data=records(as_matlab(values).T, "real", "imag"), compression="gzip")
        file["H"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/H", data=values, fletcher32=True)


def cell_of(rows):
    """A MATLAB cell array, from its rows."""
    cell = np.empty((len(rows), len(rows[0])), object)
    for row, column in np.ndindex(cell.shape):
        cell[row, column] = rows[row][column]
    return cell


def in_cell(values):
    cell = np.empty((1, 2), object)
    cell[0] = [np.eye(2), None]
    cell[0, 1] = as_matlab(values)
    return cell


# Each is a suffix, a writer of one complex array, and the options that find it again.
FORMATS = {
    "npy": (".npy", np.save, {}),
    "npy by columns": (".npy", lambda path, h: np.save(path, np.asfortranarray(h)), {}),
    "npy big-endian": (".npy", lambda path, h: np.save(path, h.astype(">c16")), {}),
    "npz": (".npz", lambda path, h: np.savez(path, H=h, seed=3), {}),
    "npz compressed": (".npz", lambda path, h: np.savez_compressed(path, H=np.asfortranarray(h)), {}),
    "npz in two parts": (
        ".npz",
        lambda path, h: np.savez(path, a=h.real, b=h.imag),
        {"key": "a", "imag_key": "b"},
    ),
    "mat v6": (".mat", lambda path, h: scipy.io.savemat(path, {"H": as_matlab(h), "note": "text"}), {}),
    "mat v7": (".mat", lambda path, h: scipy.io.savemat(path, {"H": as_matlab(h)}, do_compression=True), {}),
    "mat struct": (
        ".mat",
        lambda path, h: scipy.io.savemat(path, {"s": {"H": as_matlab(h)}}),
        {"key": "s.H"},
    ),
    "mat cell": (".mat", lambda path, h: scipy.io.savemat(path, {"c": in_cell(h)}), {"key": "c{2}"}),
    "mat v7.3": (".mat", write_v73, {}),
    "h5 r/i": (".h5", write_hdf5, {}),
    "h5 re/im": (".h5", lambda path, h: write_hdf5(path, records(h, "re", "im")), {"key": "/run/H"}),
    "h5 Real/Imag": (".hdf5", lambda path, h: write_hdf5(path, records(h, "Real", "Imag")), {}),
    "pt": (".pt", lambda path, h: torch.save(torch.tensor(h), path), {}),
    "pt dict": (
        ".pt",
        lambda path, h: torch.save({"H": [torch.tensor(h.conj()).conj()]}, path),
        {"key": "H[0]"},
    ),
}
