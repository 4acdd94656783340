"""Generate channel files as researchers save them, each with its right reading.

The files vary in the kind of network, sizes, path loss, fading model, units, order of axes, file format and
the other arrays of the workspace. Nothing here uses torchpct.
"""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import torch

# The share of each kind of network among the files.
KINDS = {
    "one cell": 0.34,
    "cells": 0.13,
    "by cell": 0.06,  # users are counted within their cell
    "stations": 0.1,  # several stations, and any number of users anywhere among them, mostly in one drop
    "cell-free": 0.08,
    "gains": 0.14,  # cellular power control
    "d2d": 0.11,  # pairs of devices: a square matrix, which is saved either way round
    "ofdma": 0.04,
}
REAL_KINDS = ("gains", "d2d", "ofdma")
UNITS = {"linear": 0.45, "amplitude": 0.2, "db": 0.25, "loss": 0.1}
FADINGS = ("rayleigh", "rician", "constant mean", "ageing", "kronecker", "scattering", "multipath")
# The axes in which everything is drawn.
AXES = ("sample", "band", "user", "tx", "rx_ant", "tx_ant")
CHANNEL_NAMES = ("H", "H", "h", "channel", "Hall", "H_dl", "chan", "csi", "Hmat", "channels", "data", "G")
GAIN_NAMES = ("G", "gains", "g", "beta", "channel_gain", "H2", "data")
COUNT_NAMES = {
    "sample": ("trials", "nMC", "num_samples", "T", "nbrOfRealizations"),
    "band": ("Nsc", "num_subcarriers", "F"),
    "user": ("K", "K", "num_users", "nUE", "U"),
    "tx": ("B", "L", "num_bs", "nCells"),
    "site": ("L", "M", "num_aps"),
    "rx_ant": ("Nr", "N", "n_rx"),
    "tx_ant": ("Nt", "M", "N", "num_antennas"),
}


@dataclass(frozen=True)
class Case:
    """A file and its right reading. `about` holds the properties by which results are grouped."""

    path: Path
    key: str
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    units: str  # one of UNITS, or "" for a complex channel
    about: dict[str, str]


def write_case(folder: Path, seed: int) -> Case:
    """Draw a network from `seed`, and save it in `folder`."""
    rng = np.random.default_rng(seed)
    kind = rng.choice(list(KINDS), p=list(KINDS.values()))
    sizes, real = _sizes(rng, kind), kind in REAL_KINDS
    loss = rng.choice(["none", "fixed", "drops"], p=[0.3, 0.35, 0.35] if sizes["tx"] == 1 else [0, 0.4, 0.6])
    loss = "none" if kind == "d2d" and rng.random() < 0.3 else loss  # the Gaussian interference channel
    fading = "rayleigh" if real else rng.choice(FADINGS)
    gains, places = _path_gains(rng, kind, sizes, loss)
    values = _fading(rng, fading, sizes, redrawn=loss == "drops" or rng.random() < 0.3)
    values = values * np.sqrt(gains)[:, None, :, :, None, None]
    units = rng.choice(list(UNITS), p=list(UNITS.values())) if real else ""
    if real:
        faded = kind == "ofdma" or loss == "none" or (units != "loss" and rng.random() < 0.7)
        values = abs(values) ** 2 if faded else gains[:, None, :, :, None, None]
        units = "linear" if loss == "none" and units != "amplitude" else units
        decibels = 10 * np.log10(values)
        values = {"linear": values, "amplitude": np.sqrt(values), "db": decibels, "loss": -decibels}[units]

    names = ["site" if name == "tx" and kind == "cell-free" else name for name in AXES]
    if kind == "by cell" or (kind == "gains" and sizes["user"] > sizes["tx"] and rng.random() < 0.3):
        values = values.reshape(*values.shape[:2], sizes["tx"], -1, *values.shape[3:])
        names.insert(2, "cell")
    names = [name for name, length in zip(names, values.shape, strict=True) if length > 1]
    values = values.squeeze()
    suffix = rng.choice([".mat", ".mat", ".npz", ".npz", ".h5", ".pt", ".npy"])
    suffix = ".csv" if real and values.ndim == 2 and rng.random() < 0.5 else suffix
    shuffled = rng.random() < 0.5
    order = rng.permutation(len(names)) if shuffled else _usual_order(rng, names, suffix == ".mat")
    values, names = values.transpose(order), [names[axis] for axis in order]
    if kind == "d2d" and rng.random() < 0.5:
        values = values.swapaxes(names.index("user"), names.index("tx"))
        names = [{"user": "tx", "tx": "user"}.get(name, name) for name in names]

    key = rng.choice(
        ("PL", "pathloss_db", "data") if units == "loss" else GAIN_NAMES if real else CHANNEL_NAMES
    )
    cluttered = suffix not in (".npy", ".csv") and rng.random() < 0.7
    contents = (
        _other_arrays(rng, dict(zip(names, values.shape, strict=True)), places, real) if cluttered else {}
    )
    if cluttered and key[0] in "Hh" and not real and rng.random() < 0.3:
        contents[f"{key}_{rng.choice(['est', 'hat'])}"] = values * (1 + 0.1 * _normal(rng, *values.shape))
    parts = "whole" if real else rng.choice(["whole", "re_im", "pair"], p=[0.84, 0.08, 0.08])
    if parts == "re_im":
        values, names = np.stack([values.real, values.imag], -1), [*names, "re_im"]
    elif parts == "pair" and suffix != ".npy":
        contents[f"{key}_imag"], key, values = values.imag, f"{key}_real", values.real
    path = folder / f"{seed}{suffix}"
    key = _save(rng, path, str(key), values, contents)
    about = {"network": kind, "fading": fading, "path loss": loss}
    about |= {"order": "shuffled" if shuffled else "usual", "clutter": "yes" if cluttered else "no"}
    return Case(path, key, tuple(names), values.shape, str(units), about)


def _sizes(rng: np.random.Generator, kind: str) -> dict[str, int]:
    """The length of each of AXES, with at most about 200,000 entries in all."""
    sizes = dict.fromkeys(AXES, 1)
    if rng.random() < 0.85:
        sizes["sample"] = rng.choice(
            [8, 10, 20, 32, 50, 64, 100, 128, 150, 200, 500, 1000, rng.integers(5, 300)]
        )
    if kind in ("one cell", "cells", "by cell"):
        sizes["tx_ant"] = rng.choice([2, 4, 4, 4, 6, 8, 8, 8, 10, 12, 16, 16, 24, 32, 32, 64])
        sizes["rx_ant"] = min(rng.choice([1, 1, 1, 1, 1, 2, 2, 2, 3, 4]), sizes["tx_ant"])
        most = sizes["tx_ant"] * (2 if rng.random() < 0.15 else 1)
        sizes["user"] = rng.integers(2, min(most, 16 if kind == "one cell" else 6) + 1)
    if kind in ("cells", "by cell", "gains"):
        sizes["tx"] = rng.choice([2, 3, 3, 4, 7, 7, 9] + [12, 19] * (kind == "gains"))
        sizes["user"] = sizes["tx"] * (rng.integers(1, 7) if kind == "gains" else sizes["user"])
    if kind == "stations":
        sizes |= {"tx": rng.integers(2, 9), "tx_ant": rng.choice([2, 4, 8, 16, 32, 64])}
        sizes["user"] = rng.choice([10, 12, 20, 30, 50, 64, 100, 200, rng.integers(4, 60)])
        sizes["sample"] = 1 if rng.random() < 0.7 else sizes["sample"]
    if kind == "d2d":
        sizes["user"] = sizes["tx"] = rng.choice([3, 4, 5, 6, 8, 10, 10, 16, 20, 30, 50])
    if kind == "cell-free":
        sizes |= {"tx": rng.choice([9, 16, 20, 25, 40, 64]), "tx_ant": rng.choice([1, 2, 4, 4])}
        sizes["user"] = rng.integers(3, min(sizes["tx"], 20))
    if kind == "ofdma":
        sizes["user"] = rng.integers(2, 12)
    if kind == "ofdma" or (kind in ("one cell", "cells") and rng.random() < 0.15):
        sizes["band"] = rng.choice([12, 16, 32, 48, 64])
    while np.prod(list(sizes.values())) > 200_000 and sizes["sample"] > 9:
        sizes["sample"] //= 2
    return {name: int(length) for name, length in sizes.items()}


def _path_gains(
    rng: np.random.Generator, kind: str, sizes: dict[str, int], loss: str
) -> tuple[np.ndarray, np.ndarray]:
    """Gains [sample, user, tx], and the users' places in m."""
    drops, users, stations = sizes["sample"] if loss == "drops" else 1, sizes["user"], sizes["tx"]
    side, radius = int(np.ceil(stations**0.5)), rng.uniform(100, 500)
    station_places = 2 * radius * (np.arange(stations) % side + 1j * (np.arange(stations) // side))
    offsets = radius * np.sqrt(rng.uniform(0.01, 1, (drops, users))) * _phases(rng, drops, users)
    if kind == "cell-free":
        station_places = 500 * (rng.random(stations) + 1j * rng.random(stations))
        places = 500 * (rng.random((drops, users)) + 1j * rng.random((drops, users)))
    elif kind == "d2d":
        station_places = 2 * radius * (rng.random((drops, 1, users)) + 1j * rng.random((drops, 1, users)))
        places = station_places[:, 0] + rng.uniform(2, 65, (drops, users)) * _phases(rng, drops, users)
    elif kind == "stations" or (kind == "cells" and rng.random() < 0.4):
        places = station_places[rng.integers(stations, size=(drops, users))] + offsets
    else:
        places = station_places.repeat(users // stations) + offsets
    distance = np.hypot(abs(places[..., None] - station_places), 10)
    db = (
        -35
        - rng.uniform(22, 40) * np.log10(distance)
        + rng.choice([0, 4, 8]) * rng.normal(size=distance.shape)
    )
    if kind == "one cell" and rng.random() < 0.3:
        db = -80 - rng.uniform(0, rng.choice([10, 20, 30]), db.shape)
    db += 100 * (kind not in REAL_KINDS and rng.random() < 0.25)  # divided by the noise
    gains = np.ones_like(db) if loss == "none" else 10 ** (db / 10)
    return np.broadcast_to(gains, (sizes["sample"], users, stations)), places.squeeze()


def _fading(rng: np.random.Generator, model: str, sizes: dict[str, int], redrawn: bool) -> np.ndarray:
    """Unit-power fading along AXES. With `redrawn`, each sample has its own angles and delays."""
    samples, bands, users, stations, receive, antennas = sizes.values()
    links = (samples if redrawn else 1, 1, users, stations, 1, 1)

    def steering(angle: np.ndarray, length: int, axis: int) -> np.ndarray:
        return np.exp(1j * np.pi * np.sin(angle) * np.arange(length).reshape(-1, *[1] * (5 - axis)))

    def ray(departure: np.ndarray) -> np.ndarray:
        return steering(departure, antennas, 5) * steering(rng.uniform(-1.5, 1.5, links), receive, 4)

    def delayed(spread: float) -> np.ndarray:
        delay = rng.exponential(spread, links)
        return np.exp(-2j * np.pi * delay * np.arange(bands).reshape(-1, 1, 1, 1, 1) / bands)

    spread, direction = rng.uniform(0.5, 4), rng.uniform(-1.05, 1.05, links)
    if model in ("scattering", "multipath"):
        count, width = (20, rng.uniform(0.1, 0.4)) if model == "scattering" else (rng.integers(1, 7), 1.0)
        values = sum(
            _normal(rng, samples, *links[1:])
            * ray(direction + width * rng.normal(size=links))
            * delayed(spread)
            for _ in range(count)
        )
        return values / count**0.5
    taps = 1 if bands == 1 else 6
    shape = (samples, 1, users, stations, receive, antennas)
    values = sum(_normal(rng, *shape) * delayed(spread) for _ in range(taps)) / taps**0.5
    if model == "kronecker":
        for axis, rho in ((4, rng.uniform(0, 0.6)), (5, rng.uniform(0.3, 0.9))):
            lags = abs(np.subtract.outer(*[np.arange(values.shape[axis])] * 2))
            values = np.moveaxis(np.tensordot(np.linalg.cholesky(rho**lags), values, (1, axis)), 0, axis)
    if model == "constant mean":
        values = (values + 1.5) / 3.25**0.5
    if model == "ageing":
        for sample in range(1, samples):
            values[sample] = 0.9 * values[sample - 1] + 0.19**0.5 * values[sample]
    if model == "rician":
        factor = 10 ** rng.uniform(0, 1.2)
        values = (values + factor**0.5 * ray(direction) * _phases(rng, *links)) / (1 + factor) ** 0.5
    return values


def _usual_order(rng: np.random.Generator, names: list[str], matlab: bool) -> list[int]:
    """The permutation of `names` into an order that is common in MATLAB, or in Python."""
    orders = (
        ("rx_ant tx_ant user cell tx site band sample", "tx_ant rx_ant site user cell tx band sample")
        if matlab
        else ("sample band cell user tx site rx_ant tx_ant", "sample cell user rx_ant tx site tx_ant band")
    )
    return [names.index(name) for name in rng.choice(orders).split() if name in names]


def _other_arrays(rng: np.random.Generator, sizes: dict[str, int], places: np.ndarray, real: bool) -> dict:
    """What else a script leaves in its workspace."""
    samples, users, antennas = (sizes.get(name, 1) for name in ("sample", "user", "tx_ant"))
    beams = _normal(rng, samples, antennas, users).squeeze()
    mixing = _normal(rng, users, antennas, antennas)
    things = {
        rng.choice(["W", "V", "precoder", "F_opt", "out"]): beams / np.linalg.norm(beams, axis=0),
        rng.choice(["theta", "Phi", "v", "ris"]): _phases(rng, 64, samples),
        rng.choice(["noise", "n", "z", "awgn"]): _normal(rng, samples, users, 100),
        rng.choice(["s", "symbols", "x", "tx_data"]): rng.choice([1, -1, 1j, -1j], (users, 1000)),
        rng.choice(["R", "C", "Q", "cov"]): mixing @ mixing.conj().swapaxes(1, 2),
        rng.choice(["y", "Y", "received"]): _normal(rng, users, 500),
        rng.choice(["rates", "SE", "sinr", "results"]): rng.exponential(3, (samples, users)),
        rng.choice(["pos", "ue_xy", "UEpositions"]): np.stack([places.real, places.imag], -1),
        rng.choice(["d", "dist"]): abs(places) + 10,
        rng.choice(["snr_db", "P_dBm"]): np.arange(-10.0, 31, 5),
        rng.choice(["phases", "angles", "aod"]): rng.uniform(0, 2 * np.pi, (samples, users, 8)),
        "sigma2": 1e-13,
        "fc": 3.5e9,
    }
    if real:  # power control has no use for the complex ones
        things = {name: value for name, value in things.items() if not np.iscomplexobj(value)}
    contents = {str(name): value for name, value in things.items() if rng.random() < 0.4}
    if rng.random() < 0.5:
        contents |= {str(rng.choice(COUNT_NAMES[name])): sizes[name] for name in COUNT_NAMES if name in sizes}
    return contents | {f"tmp{chr(97 + at)}": rng.random(rng.integers(1, 9)) for at in range(rng.integers(20))}


def _save(rng: np.random.Generator, path: Path, key: str, values: np.ndarray, others: dict) -> str:
    """Write the file, and return the key that finds `values` in it."""
    items = list((others | {key: values}).items())
    contents = dict(items[at] for at in rng.permutation(len(items)))
    nested = rng.random() < 0.25
    if path.suffix == ".mat":
        scipy.io.savemat(path, {"sim": contents} if nested else contents)
        return "sim." * nested + key
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update({"run/" * nested + name: value for name, value in contents.items()})
        return "run/" * nested + key
    if path.suffix == ".npz":
        np.savez(path, **contents)
    elif path.suffix == ".pt":
        torch.save({name: torch.tensor(np.array(value)) for name, value in contents.items()}, path)
    elif path.suffix == ".npy":
        np.save(path, values)
    else:
        np.savetxt(path, values, delimiter=",")
    return key if path.suffix in (".npz", ".pt") else "data"


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def _phases(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.exp(2j * np.pi * rng.random(shape))
