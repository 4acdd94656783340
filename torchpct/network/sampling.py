"""The rates of beams on seeded draws of the true channel, for the stochastic designs.

Every sample gets the same normal numbers, so its rates do not depend on the rest of its batch. The draws come
in antithetic pairs, E and −E, which cancels the part of a mean's sampling error that is linear in E.
`network/system.py` defines the sizes in the shapes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpct.network import units
from torchpct.network.algebra import Packing, abs2, safe_sqrt
from torchpct.network.channels import Downlink
from torchpct.network.estimation import ErrorDraws, error_support, rates_on
from torchpct.network.network import Network
from torchpct.network.system import System

_BATCH_ENTRIES = 2**18  # of the channel, in the draws that are scored in one call
_GROUP = 192  # draws of the signals at a time

# From normalised beams and a number of draws to the rates [draw, S, G] in bit/s/Hz. Each call draws afresh.
# The rates are differentiable in the beams and in the network.
RateSampler = Callable[[Tensor, int], Tensor]


def rate_sampler(network: Network, system: System, seed: int) -> RateSampler:
    """The fastest sampler that is exact for this network."""
    generator = torch.Generator().manual_seed(seed % 2**63)
    error = system.channel.error
    if type(system.channel) is Downlink and error is not None and error.uniform:
        receive, transmit = units.present_antennas(network)
        if (
            not network.csi_error
            or ((error_support(network) == (receive & transmit)) | (error.moments == 0)).all()
        ):
            return SignalSampler(system, receive, transmit, generator)
    return ChannelSampler(network, system, generator)


class ChannelSampler:
    """Draws whole true channels, and scores the beams on each. It serves every network."""

    def __init__(self, network: Network, system: System, generator: torch.Generator) -> None:
        self._network, self._system, self._generator = network, system, generator
        self._truth = ErrorDraws(network)
        self._copies: dict[int, tuple[Network, System]] = {}

    def __call__(self, beams: Tensor, count: int) -> Tensor:
        # The numbers are drawn in groups whose size does not depend on the batch.
        size = 2 * max(1, _BATCH_ENTRIES // (16 * self._network.channel[0].numel()))
        sizes = [min(size, count - first) for first in range(0, count, size)]
        return torch.cat([self._draw(beams.to(torch.complex128), each) for each in sizes]).to(
            beams.real.dtype
        )

    def _draw(self, beams: Tensor, count: int) -> Tensor:
        """The rates [count, S, G] on one group of draws, scored as one batch."""
        network, samples = self._network, len(beams)
        if count not in self._copies:
            rows = torch.arange(samples, device=beams.device).repeat(count)
            self._copies[count] = network[rows], self._system[rows]
        normal = _normal((-(-count // 2), 1, *network.channel.shape[1:]), self._generator).to(beams.device)
        normal = torch.cat([normal, -normal])[:count]
        truth, repeated = self._truth(normal).flatten(0, 1), beams.repeat(count, 1, 1, 1, 1)
        return rates_on(truth, *self._copies[count], repeated).unflatten(0, (count, samples))


class SignalSampler:
    """Draws the received signals of a downlink whose error has one variance σ² for each link.

    Beam j reaches user k as x_kj = a_kj + σ_k,b(j) y_j, with a_kj = Ĥ_k,b(j) v_j and y_j = Z_b(j) v_j for
    a standard normal Z_b. All users share the same draws of Z, so the covariance of the interference,

        I + Σ_j x_kj x_kjᴴ = I + Σ_j a_kj a_kjᴴ + Σ_j σ_kj (y_j a_kjᴴ + a_kj y_jᴴ) + Σ_j σ²_kj y_j y_jᴴ,

    takes two matrix products for all users and draws. User k then takes its draws in an order that is
    rotated by k. There are at least 2K draws, so the users of any one draw have independent errors.
    It works in the precision of the beams, or in double where users have several antennas.
    """

    def __init__(self, system: System, receive: Tensor, transmit: Tensor, generator: torch.Generator) -> None:
        """`receive` and `transmit` are the masks of `units.present_antennas`."""
        channel = system.channel
        assert channel.error is not None
        self._system, self._generator = system, generator
        self._packing = Packing(channel.beam_serving, channel.coupling.shape[1], system.transmitters)
        self._matrices = channel.matrices.transpose(2, 3).flatten(3, 4).mT
        variance = channel.error.mean_variance.take_along_dim(channel.beam_serving[:, None, None], 3)
        self._deviation = safe_sqrt(variance).repeat_interleave(system.streams, 2)
        self._receive = None if receive.all() else receive[:, :, :, 0].repeat_interleave(system.streams, 2)
        self._transmit = None if transmit.all() else transmit[:, :, 0]

    def __call__(self, beams: Tensor, count: int) -> Tensor:
        size = max(_GROUP, 2 * self._system.channel.coupling.shape[2])
        return torch.cat([self._draw(beams, min(size, count - first)) for first in range(0, count, size)])

    def _draw(self, beams: Tensor, count: int) -> Tensor:
        """The rates [count, S, G] on one group of draws."""
        rate, (_, _, users, _, antennas, _) = self._system.rate, self._system.channel.coupling.shape
        draws = max(count + count % 2, 2 * users)
        sinr = self._sinr(beams if antennas == 1 else beams.to(torch.complex128), draws)
        rotation = torch.arange(users, device=beams.device).repeat_interleave(rate.streams)[:, None]
        order = (rotation + torch.arange(count, device=beams.device)) % draws
        sinr = sinr.gather(3, order.expand(*sinr.shape[:2], -1, -1)).to(beams.real.dtype)
        nats = (sinr if rate.gap == 1 else sinr / rate.gap).log1p()
        return rate.message_rates(nats.permute(3, 0, 1, 2).flatten(0, 1)).unflatten(0, (count, -1))

    def _sinr(self, beams: Tensor, draws: int) -> Tensor:
        """[S, F, L, draw] with the best receivers, before the rotation."""
        channel, packing = self._system.channel, self._packing
        _, bands, users, transmitters, antennas, width = channel.coupling.shape
        packed, own = packing.pack(beams.flatten(2, 3)), channel.own_beam
        normal = _normal((bands, transmitters, width, antennas, draws // 2), self._generator).to(beams)
        normal = torch.cat([normal, -normal], 4).flatten(3)
        sent = packed if self._transmit is None else packed * self._transmit
        mean = packing.unpack(packed @ self._matrices.to(beams.dtype)).unflatten(3, (users, antennas))
        mean = mean.permute(0, 1, 3, 4, 2).repeat_interleave(channel.streams, 2)  # a, [S, F, L, N, J]
        deviation = self._deviation.to(beams.real.dtype)[:, :, :, None]
        own_mean, own_deviation = (
            each.gather(4, own[:, None, None].expand(*each.shape[:4], 1)) for each in (mean, deviation)
        )
        mean, deviation = mean * channel.interferes[:, None], deviation * channel.interferes[:, None]
        variance, wanted = deviation[:, :, :, 0].square(), own if channel.groups is not None else slice(None)

        noise = packing.unpack(sent @ normal).unflatten(3, (antennas, draws))  # y, [S, F, J, N, draw]
        signal = own_mean + own_deviation * noise[:, :, wanted]
        cross = (mean.conj() * deviation).flatten(2, 3) @ noise.flatten(3)
        if antennas == 1:
            power = 1 + abs2(mean).sum(4) + 2 * cross.real + variance @ abs2(noise.flatten(3))
            return abs2(signal.flatten(3)) / power.clamp(min=1)
        cross = cross.view(*signal.shape[:4], antennas, draws)
        products = torch.view_as_real(noise[:, :, :, :, None] * noise[:, :, :, None].conj())
        square = torch.view_as_complex((variance @ products.flatten(3)).view(*cross.shape, 2))
        covariance = (mean @ mean.mH)[..., None] + cross.transpose(3, 4) + cross.conj() + square
        if self._receive is not None:
            signal = signal * self._receive
            covariance = covariance * (self._receive[..., None] & self._receive[:, :, :, None])
        return _quadratic_form(covariance, signal)


def _quadratic_form(covariance: Tensor, signal: Tensor) -> Tensor:
    """xᴴ(I + C)⁻¹x, [S, F, L, draw], for C [S, F, L, N, N, draw] and x [S, F, L, N, draw].

    Gaussian elimination on whole rows of draws is several times faster than a solve for each draw.
    """
    terms = []
    while signal.shape[3]:
        pivot = 1 + covariance[:, :, :, 0, :1].real.clamp(min=0)
        terms.append(abs2(signal[:, :, :, :1]) / pivot)
        column = covariance[:, :, :, 1:, 0] / pivot
        signal = signal[:, :, :, 1:] - column * signal[:, :, :, :1]
        covariance = covariance[:, :, :, 1:, 1:] - column[:, :, :, :, None] * covariance[:, :, :, :1, 1:]
    return torch.cat(terms, 3).sum(3)


def _normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Independent CN(0, 1) numbers on the CPU."""
    return torch.randn(shape, generator=generator, dtype=torch.complex64, device="cpu")
