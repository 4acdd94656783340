"""PyTorch files: a tensor, or dicts and lists of them. Nothing else is unpickled."""

import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpct.errors import InputError
from torchpct.io.arrays import UNNAMED, Array, Entries, in_memory, unreadable
from torchpct.io.limits import check_loadable, check_nesting


def entries(path: Path) -> Entries:
    """Every tensor of the file, with its key. The file is loaded with `weights_only`."""
    check_loadable(path, path.stat().st_size)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_loadable(path, sum(member.file_size for member in archive.infolist()))
            if archive.testzip():  # torch.load does not look at checksums
                raise ValueError("a checksum is wrong")
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise InputError(f"{path} is a TorchScript program. Save the channels with torch.save.")
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        if not (refused := re.search(r"GLOBAL ([\w.]+)|Unsupported operand (149)", str(error))):
            raise ValueError("its contents cannot be unpickled") from error
        held = f"pickled objects ({refused[1]})" if refused[1] else "a pickle of a newer protocol"
        raise InputError(
            f"{path} holds {held}, which could run code when loaded. Save only tensors with torch.save: "
            "torch.from_numpy converts an array."
        ) from error
    yield from _flatten(path, "" if isinstance(contents, dict) else UNNAMED, contents, 0)


def _flatten(path: Path, name: str, value: Any, depth: int) -> Entries:
    """The tensors and numbers in nested dicts and lists, with keys such as `run.H[0]`."""
    check_nesting(path, depth)
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _flatten(path, f"{name}.{key}" if name else str(key), member, depth + 1)
    elif isinstance(value, list | tuple) and not all(isinstance(member, int | float) for member in value):
        for index, member in enumerate(value):
            yield from _flatten(path, f"{name}[{index}]", member, depth + 1)
    elif isinstance(value, int | float | list | tuple):
        yield name, in_memory(path, value)
    elif isinstance(value, torch.Tensor) and value.layout == torch.strided:
        dtype = _to_numpy(torch.empty(0, dtype=value.dtype)).dtype
        yield name, Array(path, tuple(value.shape), dtype, lambda box: _to_numpy(value[box]))
    elif isinstance(value, torch.Tensor):
        yield name, unreadable(path, "is a sparse tensor. Save it after to_dense()")
    else:
        yield name, unreadable(path)


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    """The tensor's values, in at least single precision."""
    if tensor.element_size() < 8 and (tensor.is_complex() or tensor.is_floating_point()):
        # NumPy has no bfloat16 or complex32.
        tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)
    return tensor.numpy(force=True)
