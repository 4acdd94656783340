"""Reading a part of a file: some of its samples, and some of its users."""

from pathlib import Path
from typing import Any

import numpy as np

from torchpct.errors import InputError


def choose_samples(part: Any, total: int, path: Path) -> range:
    """The numbers of the samples that a slice or its text selects, out of the `total` in a file."""
    return _sliced("samples", part, total, path, "Write A:B, as in 0:100 or 3:4")


def choose_users(part: Any, total: int, path: Path) -> np.ndarray:
    """The numbers of the users that a slice, a list or the text of either selects, in that order."""
    remedy = "Write A:B, as in 0:40 or 3:4, or a list such as 0,7,12"
    if isinstance(part, str) and "," in part:
        words = [word.strip() for word in part.strip("[], ").split(",")]
        part = [int(word) if word.removeprefix("-").isdecimal() else word for word in words]
    # A lone number could be a count or an index, so it is neither.
    if not np.ndim(part):
        return np.asarray(_sliced("users", part, total, path, remedy))
    users = np.asarray(part)
    if users.ndim != 1 or users.dtype.kind not in "iu":
        raise InputError(f"--users is not a list of whole numbers. {remedy}.")
    if len(outside := users[(users < 0) | (users >= total)]):
        raise InputError(
            f"--users names user {outside[0]}, but {path} has {total:,}. Choose from 0 to {total - 1}."
        )
    numbers, counts = np.unique(users, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"--users names user {numbers[counts.argmax()]} twice. Name each user once.")
    return users.astype(int)


def _sliced(what: str, part: Any, total: int, path: Path, remedy: str) -> range:
    """The range that a slice or its text selects from `total` samples or users. It may not be empty.

    A `part` of None selects all.
    """
    try:
        if part is None or isinstance(part, slice):
            chosen = range(total)[part or slice(None)]
        elif ":" in part:
            chosen = range(total)[slice(*(int(end) if end.strip() else None for end in part.split(":")))]
        else:
            raise ValueError(part)
    except (TypeError, ValueError) as error:
        raise InputError(f"--{what} is {part!r}, which is not a slice. {remedy}.") from error
    if not chosen:
        if isinstance(part, slice):
            part = ":".join("" if end is None else str(end) for end in (part.start, part.stop))
        raise InputError(
            f"The range {part} selects none of the {total:,} {what} in {path}. Choose {what} from 0:{total}."
        )
    return chosen
