"""The numbers inside utilities: checked, hashable, and printed so that they read back exactly."""

from contextlib import suppress

import numpy as np
import torch

from torchpct.errors import InputError

Numbers = float | tuple[float, ...]


def check_numbers(value: object, name: str) -> Numbers:
    """A finite number, or a list of them."""
    if isinstance(value, torch.Tensor):
        if value.requires_grad:
            raise InputError(f"{name} in a utility cannot carry a gradient: detach the tensor")
        value = value.tolist()
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {value!r:.60}")
    return tuple(map(float, array)) if array.ndim else float(array)


def check_number(value: object, name: str) -> float:
    """One finite number."""
    with suppress(InputError):
        if isinstance(number := check_numbers(value, name), float):
            return number
    raise InputError(f"{name} must be a finite number, not {value!r:.60}")


def check_weights(value: object) -> Numbers:
    """A non-negative number, or a list of them."""
    weights = check_numbers(value, "a weight")
    if np.min(weights) < 0:
        raise InputError(
            f"the weight {np.min(weights):g} is negative, so the utility would fall as rates rise. "
            "A utility must be concave and non-decreasing: use weights of 0 or more"
        )
    return weights


def as_text(numbers: Numbers) -> str:
    """The shortest text that `parse_utility` reads back as exactly these numbers."""
    if isinstance(numbers, tuple):
        return f"[{', '.join(map(as_text, numbers))}]"
    return repr(float(numbers)).removesuffix(".0")
