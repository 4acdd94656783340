"""Sizes past which a file is refused, from its headers alone. All are far above real use."""

from pathlib import Path

from torchpct.errors import InputError

LOADED_BYTES = 8 * 2**30  # of what must be held whole: compressed .npz arrays, .mat v5, .pt
STREAMED_BYTES = 2**40  # of an array that is read in parts
TEXT_BYTES = 2**28
AXES = {
    "samples": 10**7,
    "bands": 4096,
    "users": 4096,
    "transmitters": 4096,
    "receive antennas": 1024,
    "transmit antennas": 8192,
}
SAMPLE_ENTRIES = 2**27
ARRAYS = 10**6
NESTING = 32


def check_bytes(path: Path, declared: int, limit: int, remedy: str) -> None:
    """Refuse a file that declares more than `limit` bytes."""
    if declared > limit:
        raise InputError(
            f"{path} declares {declared / 2**30:,.1f} GiB, past the limit of {limit / 2**30:g} GiB. {remedy}"
        )


def check_loadable(path: Path, declared: int) -> None:
    """Refuse to hold more than LOADED_BYTES at once."""
    remedy = "Save the channels as .npy or HDF5 (MATLAB: save -v7.3), which are read in parts."
    check_bytes(path, declared, LOADED_BYTES, remedy)


def check_nesting(path: Path, depth: int) -> None:
    """Refuse groups, cells or lists that lie more than NESTING deep."""
    if depth > NESTING:
        raise InputError(f"{path} nests more than {NESTING} deep. Save the channels alone.")


def check_problem(path: Path, shape: tuple[int, ...], remedy: str) -> None:
    """Refuse channels [sample, band, user, tx, rx_ant, tx_ant] that are past the limits."""
    for (name, limit), length in zip(AXES.items(), shape, strict=True):
        if length > limit:
            raise InputError(f"{path} gives {length:,} {name}, past the limit of {limit:,}. {remedy}")
    if (entries := working_entries(shape)) > SAMPLE_ENTRIES:
        raise InputError(
            f"One sample of {path} takes {entries:,} entries to solve, past the limit of {SAMPLE_ENTRIES:,}. "
            f"{remedy}"
        )


def working_entries(shape: tuple[int, ...]) -> int:
    """The entries of a sample's largest array: its channel, its users' couplings or its covariances."""
    _, bands, users, transmitters, receive, antennas = shape
    channel = users * transmitters * receive * antennas
    return bands * max(channel, users**2 * receive, transmitters * antennas**2)
