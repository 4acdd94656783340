"""The versions of the stored formats."""

from collections.abc import Mapping

from torchpct.errors import InputError
from torchpct.io.arrays import Array
from torchpct.io.keys import scalar
from torchpct.network.settings import SETTINGS

# The newest. Each file is written in the lowest format that holds it, so that older releases read it too.
CHANNEL_FORMAT = max(declared.file_version for declared in SETTINGS.values())
RESULT_FORMAT = 4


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
        raise InputError(f"{array} is not a whole number from 1. Save the file again.")
