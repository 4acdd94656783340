"""The axis orders and conventions of well-known channel sources."""

from dataclasses import dataclass

from torchpct.errors import InputError


@dataclass(frozen=True)
class Layout:
    """How a source arranges its channels."""

    source: str
    # Its axis orders, by how many leading axes a `*` in the key makes. `subcarrier` is a sample or a band.
    orders: tuple[tuple[int, str], ...]
    note: str
    conjugate: bool = False
    noise_power: float | None = None


_BOOK_UNITS = "The books divide channels by the noise for powers in mW, so the noise power here is 0.001 W."

LAYOUTS = {
    "sionna": Layout(
        "Sionna",
        (
            (0, "sample,user,rx_ant,tx,tx_ant,sample,subcarrier"),
            (0, "user,rx_ant,tx,tx_ant,sample,subcarrier"),  # the ray tracer has no batch axis
        ),
        "Sionna's channels must be downlink frequency responses, made without normalize_channel.",
    ),
    "deepmimo": Layout(
        "DeepMIMO",
        (
            (0, "user,rx_ant,tx_ant,subcarrier"),
            (0, "tx,user,rx_ant,tx_ant,subcarrier"),
            (1, "tx,user,rx_ant,tx_ant,subcarrier"),
            (2, "tx,user,rx_ant,tx_ant,subcarrier"),
        ),
        "DeepMIMO divides the power by the number of subcarriers: give the budget of the whole band and "
        "the noise of one subcarrier.",
    ),
    "quadriga": Layout(
        "QuaDRiGa",
        (
            (0, "rx_ant,tx_ant,subcarrier,sample,user,tx"),
            (1, "user,rx_ant,tx_ant,subcarrier,sample"),
            (2, "user,tx,rx_ant,tx_ant,subcarrier,sample"),
        ),
        "QuaDRiGa's channels must be frequency responses, from fr(), not the path coefficients.",
    ),
    "bjornson": Layout(
        "Massive MIMO Networks",
        ((0, "tx_ant,sample,user,cell,tx"),),
        _BOOK_UNITS,
        conjugate=True,
        noise_power=1e-3,
    ),
    "bjornson-cell-free": Layout(
        "Foundations of User-Centric Cell-Free Massive MIMO",
        ((0, "tx_ant,sample,user"), (0, "tx_ant,sample,site,user")),
        _BOOK_UNITS + " All access points form one transmitter: --max-site-power gives each a budget.",
        conjugate=True,
        noise_power=1e-3,
    ),
}


def layout_axes(
    name: str, shape: tuple[int, ...], stacked: int = 0, matlab: bool = False, subcarriers: str | None = None
) -> tuple[str, ...]:
    """The first of a layout's axis orders that fits an array. MATLAB's may lack trailing axes."""
    layout = LAYOUTS[name]
    for leading, order in layout.orders:
        axes = order.replace("subcarrier", "band" if subcarriers == "bands" else "sample").split(",")
        if leading == stacked and (len(axes) == len(shape) or (matlab and len(axes) > len(shape))):
            return tuple(axes)
    orders = " or ".join(dict.fromkeys(f"[{order}]" for _, order in layout.orders))
    raise InputError(
        f"{layout.source} channels have the axes {orders}, but this array is {'×'.join(map(str, shape))}. "
        "Choose another array with --key, or name the axes with --axes in place of --layout."
    )


def native_axes(key: str, rank: int, gains: bool, native: bool) -> tuple[str, ...] | None:
    """The axes that need no flag: those of gains, and of the channel in torchpct's own files."""
    if gains and rank in (2, 3):
        return ("sample", "user", "tx")[-rank:]
    if gains and rank == 4 and (key == "interference" or (native and key == "gains")):
        return ("sample", "band", "user", "tx")
    if native and key in ("channel", "true_channel") and rank in (5, 6):
        return ("sample", *["band"] * (rank - 5), "user", "tx", "rx_ant", "tx_ant")
    return None
