"""The versions of the stored formats."""

from collections.abc import Mapping

from torchpct.errors import InputError
from torchpct.io.arrays import Array
from torchpct.io.keys import scalar

# The newest. A file that needs nothing beyond format 1 is written as that, so every release reads it.
CHANNEL_FORMAT = RESULT_FORMAT = 2


def check_version(arrays: Mapping[str, Array], newest: int) -> None:
    """Refuse a file whose `format_version`, if it has one, is not among 1 to `newest`."""
    if (array := arrays.get("format_version")) is None:
        return
    version = scalar(array)
    if version is not None and version > newest:
        raise InputError(
            f"{array.path} has format {version:g}, and this torchpct reads up to format {newest}. "
            "Upgrade torchpct."
        )
    if version not in range(1, newest + 1):
        raise InputError(f"format_version in {array.path} is not a whole number from 1. Save the file again.")
