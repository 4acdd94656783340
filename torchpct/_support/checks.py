"""Checks on the numbers that users pass in. Each returns the checked value or raises `InputError`.

`name` is always the argument's name, for the message.
"""

import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct.errors import InputError


def numbers(name: str, values: Any) -> Tensor:
    """Finite real or complex numbers, from a tensor, an array, a list or a scalar."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{name} is not a regular array of numbers: stack it into one.") from error
        if array.dtype.kind not in "iufc":
            raise InputError(f"{name} must hold numbers, not {array.dtype} values.")
        kind = {"i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}[array.dtype.kind]
        single = array.dtype in (np.float32, np.complex64)
        values = torch.from_numpy(np.require(array, array.dtype if single else kind, ["C", "W"]))
    derivatives.check_eager(values)
    # One pass for the usual case: a finite sum has finite terms.
    if not values.detach().sum().isfinite() and not values.isfinite().all():
        where = f" at index {(~values.isfinite()).nonzero()[0].tolist()}" if values.ndim else ""
        raise InputError(f"{name} holds NaN or infinity{where}: remove or replace those values.")
    return values


def levels(name: str, values: Any, size: int, per: str, unit: str = "W", allow_zero: bool = False) -> Tensor:
    """Positive real numbers in double precision: a single one, or `size` of them, one for each `per`.

    With `allow_zero`, 0 is accepted too. `unit` is for the message.
    """
    values = numbers(name, values)
    if values.is_complex() or values.ndim > 1 or values.numel() not in (1, size):
        raise InputError(
            f"{name} must be one real number or one for each {per} ({size}), "
            f"not {str(values.dtype).removeprefix('torch.')} of shape {list(values.shape)}."
        )
    if (values < 0).any() or (not allow_zero and (values == 0).any()):
        bound = "at least 0" if allow_zero else "positive"
        raise InputError(f"{name} must be {bound}, not {values.min():g}: give it in {unit}, not in decibels.")
    return values.double().squeeze()


def within(name: str, value: Any, low: float, high: float) -> Tensor:
    """One real number from `low` to `high`."""
    value = numbers(name, value)
    if value.is_complex() or value.numel() != 1 or not low <= value.item() <= high:
        shown = value.item() if value.numel() == 1 else f"an array of shape {list(value.shape)}"
        raise InputError(f"{name} must be one number from {low:g} to {high:g}, not {shown}.")
    return value.detach()


def indices(name: str, values: Any, count: int | None = None, of: str = "") -> Tensor:
    """Whole numbers that count from 0, and stay below `count` if that is given."""
    values = numbers(name, values)
    if values.is_complex() or values.numel() == 0 or (values != values.long()).any():
        raise InputError(f"{name} must hold whole numbers, counted from 0.")
    values = values.long()
    low, high = int(values.min()), int(values.max())
    if count is not None and low >= 1 and high == count:
        raise InputError(
            f"{name} runs from {low} to {high} with {count} {of}: it counts from 0, so subtract 1."
        )
    if low < 0 or (count is not None and high >= count):
        allowed = "0 and above" if count is None else f"0 to {count - 1} for {count} {of}"
        raise InputError(f"{name} holds {low if low < 0 else high}, which is out of range: use {allowed}.")
    return values


def labels(name: str, values: Any, size: int, per: str) -> Tensor:
    """`size` group numbers, one for each `per`, which use each of 0, 1, … up to the largest."""
    values = indices(name, values)
    if values.shape != (size,):
        raise InputError(f"{name} needs one entry for each {per} ({size}), not shape {list(values.shape)}.")
    if len(values.unique()) != values.max() + 1:
        raise InputError(f"{name} skips a number: count from 0 and leave no gaps.")
    return values


def whole(name: str, value: Any, least: int) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or operator.index(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return operator.index(value)
