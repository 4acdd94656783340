"""Files that hold an uplink. One is read as the reciprocal downlink, and then transposed."""

from collections.abc import Mapping

from torchpct.errors import InputError
from torchpct.io.arrays import Array
from torchpct.io.axes import SampleReader, mirrored
from torchpct.io.keys import is_own, scalar
from torchpct.io.options import FileOptions

# These simulate either direction, and their arrays do not say which.
_EITHER_WAY = {
    "sionna": "sample,rx,rx_ant,user,tx_ant,sample,sample",
    "quadriga": "rx_ant,tx_ant,sample,sample,rx,user",
}


def is_uplink(arrays: Mapping[str, Array], key: str, options: FileOptions) -> bool:
    """Whether the options or the file's key `uplink` say that the users send."""
    stored = is_own(arrays, key) and "uplink" in arrays and scalar(arrays["uplink"]) != 0
    if options.uplink and is_own(arrays, key) and not stored and options.axes is None:
        raise InputError(
            f"{arrays['format_version'].path} has no key uplink, so it holds a downlink. To read it as an "
            "uplink, add --axes with rx for the base stations and rx_ant for their antennas, as in "
            "--axes sample,user,rx,tx_ant,rx_ant."
        )
    if options.uplink and options.layout in _EITHER_WAY:
        raise InputError(
            f"--layout {options.layout} is for downlinks. Name an uplink's axes in its place, with rx for "
            f"the base stations, as in --axes {_EITHER_WAY[options.layout]}."
        )
    return options.uplink or stored


def directed_axes(names: tuple[str, ...], uplink: bool, options: FileOptions) -> tuple[str, ...]:
    """The names of the axes in the file's own direction, in which an uplink's base stations are rx.

    A layout and torchpct's own format name them for the downlink, and `--axes` must match the direction.
    """
    if options.axes is None and uplink:
        return mirrored(names) if options.layout else tuple("rx" if name == "tx" else name for name in names)
    if uplink and "tx" in names:
        raise InputError("An uplink has no axis tx. Call its base stations rx, and their antennas rx_ant.")
    if not uplink and "rx" in names:
        raise InputError("The axis rx is an uplink's base stations. Add --uplink, or call the axis user.")
    return names


def antenna_warning(reader: SampleReader, options: FileOptions) -> str | None:
    """A warning if users have more antennas than stations, as when --uplink is added to a downlink's axes."""
    # The reader has the names of the reciprocal downlink.
    sending, receiving = reader.lengths["rx_ant"], reader.lengths["tx_ant"]
    if not (options.uplink and options.axes) or sending <= receiving:
        return None
    receiver = "site" if "site" in reader.names else "base station"
    return (
        f"Each user sends from {sending} antennas, and each {receiver} receives with only {receiving}. In an "
        f"uplink, tx_ant is a user's antennas and rx_ant a {receiver}'s: check that --axes has them so."
    )
