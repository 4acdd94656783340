"""The axis orders and conventions of well-known channel sources."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Order:
    """One way in which a source orders its axes.

    Attributes:
        axes: their names. `subcarrier` is a sample or a band.
        stacked: how many leading axes run over arrays that were saved one by one.
        version: what writes it, if the source has others.
        trimmed: whether MATLAB may have dropped its trailing axes of length 1.
    """

    axes: str
    stacked: int = 0
    version: str = ""
    trimmed: bool = True

    @property
    def names(self) -> list[str]:
        return self.axes.split(",")

    def named(self, subcarriers: str | None) -> tuple[str, ...]:
        """The axes as `--axes` takes them."""
        meaning = "band" if subcarriers == "bands" else "sample"
        return tuple(meaning if name == "subcarrier" else name for name in self.names)


@dataclass(frozen=True)
class Layout:
    """How a source arranges its channels.

    `conjugate` says that it writes hᴴx, and `noise_power` is the noise in W that its scaling implies, or
    None if it implies none. The user is shown `note` when the layout is used.
    """

    source: str
    orders: tuple[Order, ...]
    note: str
    conjugate: bool = False
    noise_power: float | None = None
    from_paths: str = ""  # how to get a frequency response, for a source that can give paths in its place


VERSION_1, VERSION_2, VERSION_NR, TIMES = "version 1", "version 2 or 3", "the 5G NR version", "several times"

_BOOK_UNITS = "The books divide channels by the noise for powers in mW, so the noise power here is 0.001 W."
_GRID = "user,rx_ant,tx_ant,subcarrier"
# DeepMIMO for Python gives an array for each station. For MATLAB it gives one for each user of each station,
# and of each scene if the scenario moves.
_DEEPMIMO = (
    Order(_GRID),
    Order(f"tx,{_GRID}", 0, "stacked stations", trimmed=False),
    Order(f"{_GRID},sample", 0, TIMES, trimmed=False),
    Order(f"tx,{_GRID},sample", 0, TIMES, trimmed=False),
    Order(f"tx,{_GRID}", 1, "an array for each station"),
    Order(f"sample,{_GRID}", 1, "an array for each scene"),
    Order(f"tx,{_GRID},sample", 1, TIMES, trimmed=False),
    *(
        Order(f"{cells},{link}", cells.count(",") + 1, version)
        for cells in ("user", "tx,user", "user,tx", "sample,user", "sample,tx,user")
        for link, version in (
            ("rx_ant,tx_ant,subcarrier", VERSION_2),
            ("tx_ant,subcarrier", VERSION_1),
            ("sample,rx_ant,tx_ant,subcarrier", VERSION_NR),
        )
    ),
)

LAYOUTS = {
    "sionna": Layout(
        "Sionna",
        (
            Order("sample,user,rx_ant,tx,tx_ant,sample,subcarrier", 0, "a batch"),
            Order("user,rx_ant,tx,tx_ant,sample,subcarrier", 0, "the ray tracer", trimmed=False),
        ),
        "Sionna's channels must be downlink frequency responses, made without normalize_channel.",
        from_paths="Save the result of cir_to_ofdm_channel, or of the ray tracer's cfr",
    ),
    "deepmimo": Layout(
        "DeepMIMO",
        _DEEPMIMO,
        "DeepMIMO divides the power by the number of subcarriers: give the budget of the whole band and "
        "the noise of one subcarrier.",
        from_paths="Generate OFDM channels, in the frequency domain",
    ),
    "quadriga": Layout(
        "QuaDRiGa",
        (
            Order("rx_ant,tx_ant,subcarrier,sample,user,tx"),
            Order("user,rx_ant,tx_ant,subcarrier,sample", 1),
            Order("tx,rx_ant,tx_ant,subcarrier,sample", 1),
            Order("user,tx,rx_ant,tx_ant,subcarrier,sample", 2),
            Order("tx,user,rx_ant,tx_ant,subcarrier,sample", 2),
        ),
        "QuaDRiGa's channels must be frequency responses, from fr(), not the path coefficients.",
        from_paths="Call fr(bandwidth, carriers) on each link (quadriga-lib: baseband_freq_response), and "
        "save that",
    ),
    "bjornson": Layout(
        "Massive MIMO Networks",
        (Order("tx_ant,sample,user,cell,tx"),),
        _BOOK_UNITS,
        conjugate=True,
        noise_power=1e-3,
    ),
    "bjornson-cell-free": Layout(
        "Foundations of User-Centric Cell-Free Massive MIMO",
        (Order("tx_ant,sample,user"), Order("tx_ant,sample,site,user", trimmed=False)),
        _BOOK_UNITS + " All access points act as one. In the downlink, --max-site-power gives each a budget.",
        conjugate=True,
        noise_power=1e-3,
    ),
}
