"""The true channel behind an estimate: draws of it from the error, and the rates that beams reach on it."""

import copy

from torch import Tensor

from torchpct.network import rates, units
from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.settings import NetworkSettings
from torchpct.network.system import System


def drawn_truth(network: NetworkSettings, normal: Tensor) -> Tensor:
    """Ĥ + E, shaped as `true_channel` is, from independent CN(0, 1) entries `normal`.

    E has the network's error variance, and is independent of Ĥ as the error of an MMSE estimate is. `normal`
    has the shape of the channel. Any further leading axes number the draws, and the sample axis may have
    length 1.
    """
    channel = network.channel
    if network.error_variance is None:
        variance = network.csi_error * abs2(channel).mean((-2, -1), keepdim=True)
    else:
        variance = units.link_values(network, network.error_variance).flatten(0, 6 - channel.ndim)
    # Antennas that only pad an array stay silent.
    present = (channel != 0) | (channel == 0).all((-2, -1), keepdim=True)
    present = present.any(-1, keepdim=True) & present.any(-2, keepdim=True)
    truth = channel + safe_sqrt(variance) * present * normal
    return truth if network.gains is None else abs2(truth[..., 0, 0])


def rates_on(truth: Tensor, network: NetworkSettings, system: System, beams: Tensor) -> Tensor:
    """The rates [S, G] of normalised beams on a true channel. `system` is that of the network's estimate.

    A user of the downlink knows its own channel, and has the best receiver for it. A station of the uplink
    only has the estimate, so its combiners are those of `system`.
    """
    exact = copy.copy(network)
    exact.csi_error, exact.error_variance = 0.0, None
    setattr(exact, "channel" if network.gains is None else "gains", truth)
    actual = units.normalise(exact)
    if not network.uplink:
        return rates.user_rates(actual, beams)
    return actual.rate.message_rates(
        rates.sinr(actual, beams, rates.receivers(system, beams).filters).log1p()
    )


def true_rates(network: NetworkSettings, system: System, beams: Tensor) -> Tensor | None:
    """`rates_on` the network's `true_channel`, or None if it has none."""
    return None if network.true_channel is None else rates_on(network.true_channel, network, system, beams)
