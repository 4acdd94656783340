"""What a network holds, once checked."""

from torch import Tensor


class Description:
    """The attributes of `Network`, which explains them.

    The defaults also serve a network that was pickled before one of them existed.
    """

    channel: Tensor
    serving: Tensor
    noise_power: Tensor
    max_power: Tensor
    gains: Tensor | None = None
    streams: int = 1
    max_antenna_power: Tensor | None = None
    sites: Tensor | None = None
    max_site_power: Tensor | None = None
    min_rate: Tensor | None = None
    csi_error: float = 0.0
    groups: Tensor | None = None
    bandwidth_hz: float | None = None
