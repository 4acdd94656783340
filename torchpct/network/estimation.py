"""The true channel behind an estimate: draws of it from the error, and the rates that beams reach on it.

`network/system.py` defines the sizes in the shapes.
"""

import copy

import torch
from torch import Tensor

from torchpct.network import rates, units
from torchpct.network.algebra import abs2, safe_sqrt
from torchpct.network.error_model import block_factors
from torchpct.network.settings import NO_ERROR, NetworkSettings
from torchpct.network.system import System


def drawn_truth(network: NetworkSettings, normal: Tensor) -> Tensor:
    """Ĥ + E, shaped as `true_channel` is, from independent CN(0, 1) entries `normal`.

    E has the network's variance or covariance, and is independent of Ĥ as the error of an MMSE estimate is.
    It is 0 on antennas that only pad an array. `normal` has the shape of the channel. Any further leading
    axes number the draws, and the sample axis may have length 1.
    """
    channel = network.channel
    bandless = 6 - channel.ndim
    if network.cells is not None:
        normal = _shared_by_receiver(network, normal)
    present = torch.logical_and(*units.present_antennas(network)).flatten(0, bandless)
    if network.error_covariance is not None:
        covariance, receiving = units.error_covariance(network)
        factors = block_factors(covariance.flatten(0, bandless))
        rows = (normal.mT if receiving else normal).to(factors.dtype).unflatten(-1, factors.shape[-3:-1])
        rows = torch.einsum("...ncw,...cvw->...ncv", rows, factors if receiving else factors.conj()).flatten(
            -2
        )
        error = present * (rows.mT if receiving else rows)
    elif network.error_variance is not None:
        error = safe_sqrt(units.link_values(network, network.error_variance).flatten(0, bandless))
        error = error * present * normal
    else:
        # An error in proportion to the link's power leaves out all of that link's silent antennas.
        present = (channel != 0).any(-1, keepdim=True) & (channel != 0).any(-2, keepdim=True)
        error = safe_sqrt(network.csi_error * abs2(channel).mean((-2, -1), keepdim=True)) * present * normal
    return channel + error if network.gains is None else abs2((channel + error)[..., 0, 0])


def _shared_by_receiver(network: NetworkSettings, normal: Tensor) -> Tensor:
    """The same numbers for the users of a cell whose gains are all equal, as at one station of an uplink."""
    assert network.cells is not None
    channel, cells = units.channel_with_bands(network), network.cells.expand(len(network.channel), -1)
    first = (cells[:, :, None] == cells[:, None]).int().argmax(2)
    same = (channel == channel.take_along_dim(first[:, None, :, None, None, None], 2)).all((1, 3, 4, 5))
    source = first.where(same, torch.arange(cells.shape[1], device=cells.device))
    source = source[:, None, :, None, None, None].flatten(0, 6 - network.channel.ndim)
    return normal.take_along_dim(source[(None,) * (normal.ndim - source.ndim)], -4)


def rates_on(truth: Tensor, network: NetworkSettings, system: System, beams: Tensor) -> Tensor:
    """The rates [S, G] of normalised beams on a true channel. `system` is that of the network's estimate.

    A user of the downlink knows its own channel, and has the best receiver for it. A station of the uplink
    only has the estimate, so its combiners are those of `system`.
    """
    exact = copy.copy(network)
    vars(exact).update(NO_ERROR)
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


def is_missed(true: Tensor, promised: Tensor) -> Tensor:
    """Whether each true rate is below the promised one by more than rounding. Both are in bit/s/Hz."""
    return true < (1 - 1e-6) * promised - 1e-9
