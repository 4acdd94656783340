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


class ErrorDraws:
    """Turns independent CN(0, 1) numbers into true channels Ĥ + E.

    E has the network's variance or covariance, and is independent of Ĥ as the error of an MMSE estimate is.
    """

    def __init__(self, network: NetworkSettings) -> None:
        self._network, channel = network, network.channel
        bandless = 6 - channel.ndim
        self._present = error_support(network).flatten(0, bandless)
        self._receiving = False
        if network.error_covariance is not None:
            covariance, self._receiving = units.error_covariance(network)
            self._root = block_factors(covariance.flatten(0, bandless))
        elif network.error_variance is not None:
            variance = units.link_values(network, network.error_variance).flatten(0, bandless)
            self._root = safe_sqrt(variance) * self._present
        else:
            variance = network.csi_error * abs2(channel).mean((-2, -1), keepdim=True)
            self._root = safe_sqrt(variance) * self._present

    def __call__(self, normal: Tensor) -> Tensor:
        """The truth, shaped as `true_channel` is, from `normal` with the shape of the channel.

        Any further leading axes number the draws, and the sample axis may have length 1.
        """
        network, root, receiving = self._network, self._root, self._receiving
        if network.cells is not None:
            normal = _shared_within_cells(network, normal)
        if network.error_covariance is None:
            error = root * normal
        else:
            rows = (normal.mT if receiving else normal).to(root.dtype).unflatten(-1, root.shape[-3:-1])
            rows = torch.einsum("...ncw,...cvw->...ncv", rows, root if receiving else root.conj()).flatten(-2)
            error = self._present * (rows.mT if receiving else rows)
        truth = network.channel + error
        return truth if network.gains is None else abs2(truth[..., 0, 0])


def error_support(network: NetworkSettings) -> Tensor:
    """Booleans, to broadcast against `channel_with_bands`: the entries that may have an error.

    Antennas that only pad an array have none. An error in proportion to the link's power, `csi_error`, also
    leaves out all of that link's silent antennas.
    """
    if not network.csi_error:
        return torch.logical_and(*units.present_antennas(network))
    used = units.channel_with_bands(network) != 0
    return used.any(-1, keepdim=True) & used.any(-2, keepdim=True)


def _shared_within_cells(network: NetworkSettings, normal: Tensor) -> Tensor:
    """The same numbers for the coefficients that stand for one physical link, which has one error.

    In an uplink the users of a cell have the same row of gains, that of their station. In a downlink they
    have the same column. Coefficients do not record their direction, so each sample's gains decide, and a
    sample that fits both counts as an uplink. In one that fits neither, all errors are independent.
    """
    assert network.cells is not None
    gains = units.channel_with_bands(network)[..., 0, 0]
    cells = network.cells.expand(len(gains), -1)
    first = (cells[:, :, None] == cells[:, None]).int().argmax(2)  # [S, K], the first user of each one's cell
    uplink, downlink = (
        (each == each.take_along_dim(first[:, None, :, None], 2)).all((1, 2, 3)) for each in (gains, gains.mT)
    )
    for axis, shared in ((-4, uplink), (-3, downlink & ~uplink)):
        source = first.where(shared[:, None], torch.arange(cells.shape[1], device=cells.device))
        shape = [1] * normal.ndim
        shape[-network.channel.ndim], shape[axis] = source.shape
        normal = normal.take_along_dim(source.view(shape), axis)
    return normal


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
