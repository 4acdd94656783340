"""The true channel behind an estimate."""

from typing import TYPE_CHECKING

from torchpct.scenarios.seeding import Seed, Stream, complex_normal, generators

if TYPE_CHECKING:
    from torchpct.network import Network


def draw_true_channel(estimate: "Network", seed: Seed = 0, *, first: int = 0) -> "Network":
    """The network with true channels H = Ĥ + E, on which to score a design made for `estimate`.

    E is independent of Ĥ, as the error of an MMSE estimate is. Its entries are CN(0, v), where v is
    `estimate.error_variance`, or `estimate.csi_error` times the mean |entry|² of that link's Ĥ. The result
    has no error of its own. Samples are numbered from `first`, so that a set can be drawn in parts.
    """
    from torchpct.network import units

    channel = estimate.channel
    if estimate.error_variance is not None:
        variance = units.link_values(estimate, estimate.error_variance).flatten(0, 6 - channel.ndim)
    elif estimate.csi_error:
        variance = estimate.csi_error * channel.abs().square().mean((-2, -1), keepdim=True)
    else:
        return estimate
    rngs = generators(seed, Stream.CSI_ERROR, range(first, first + len(estimate)))
    error = channel.new_tensor(complex_normal(rngs, channel.shape[1:]))
    # A row or column of zeros only pads a smaller array, and gets no error.
    present = (channel != 0) | (channel == 0).all((-2, -1), keepdim=True)
    error *= present.any(-1, keepdim=True) & present.any(-2, keepdim=True)
    truth = channel + variance.sqrt() * error
    exact = {"error_variance": None, "true_channel": None}
    if estimate.power_control:
        return estimate.replace(gains=truth[..., 0, 0].abs().square(), **exact)
    return estimate.replace(channel=truth, csi_error=0.0, **exact)


def with_true_channel(network: "Network", seed: Seed = 0, *, first: int = 0) -> "Network":
    """The network, with a `true_channel` from `draw_true_channel` if it has an error but no true channel."""
    truth = draw_true_channel(network, seed, first=first) if network.true_channel is None else network
    if truth is network:
        return network
    return network.replace(true_channel=truth.gains if network.power_control else truth.channel)
