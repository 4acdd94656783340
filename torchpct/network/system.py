"""The normalised problem, which every method works on.

Sizes: S samples, F bands, K users, G messages, D streams a message, B transmitters, N receive and
M transmit antennas. Each user has a message of its own (G = K) unless multicast groups share one.

A *beam* carries one stream of one message in one band: beams are [S, F, G, D, M], or J = GD a band.
A *link* is one user decoding one of its streams: L = KD a band.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpct.network.algebra import Batched, abs2
from torchpct.network.channels import ChannelModel, PowerGains
from torchpct.network.features import Feature
from torchpct.network.power_constraints import PowerConstraints
from torchpct.network.rate_model import RateModel
from torchpct.network.uplink import Uplink


@dataclass(frozen=True, eq=False)
class System(Batched):
    """A batch of networks in double precision, in units in which the noise and the budgets are 1.

    Attributes:
        channel: what each link receives.
        power: what the transmitters may send.
        rate: how SINRs become rates.
        cells: [S, G], the cell of each message, for per-cell utilities.
        parameters: [S, P], the P numbers of the utility that differ by sample or carry a gradient, or None.
        previous: the beams of the last time slot, from which `auto` may start, or None.
    """

    channel: ChannelModel
    power: PowerConstraints
    rate: RateModel
    cells: Tensor
    parameters: Tensor | None = None
    previous: Tensor | None = None

    def __len__(self) -> int:
        return self.cells.shape[0]

    @cached_property
    def features(self) -> frozenset[Feature]:
        """What a method must support to solve it."""
        parts = self.channel.features, self.power.features, self.rate.features
        return frozenset([feature for part in parts for feature, present in part.items() if present])

    @property
    def device(self) -> torch.device:
        return self.channel.coupling.device

    @property
    def power_control(self) -> bool:
        """Whether the channel model is `PowerGains`."""
        return isinstance(self.channel, PowerGains)

    @property
    def uplink(self) -> bool:
        """Whether the channel model is `Uplink`."""
        return isinstance(self.channel, Uplink)

    @property
    def gains(self) -> PowerGains:
        """The channel model of a power-control problem."""
        assert isinstance(self.channel, PowerGains)
        return self.channel

    @cached_property
    def beam_shape(self) -> tuple[int, int, int, int, int]:
        """(S, F, G, D, M)."""
        samples, bands = self.channel.coupling.shape[:2]
        return samples, bands, self.serving.shape[1], self.streams, self.power.budgets.shape[3]

    @property
    def serving(self) -> Tensor:
        """[S, G], the transmitter of each message."""
        return self.channel.serving

    @property
    def streams(self) -> int:
        """D."""
        return self.channel.streams

    @property
    def transmitters(self) -> int:
        """B."""
        return self.power.budgets.shape[1]

    @property
    def direct(self) -> Tensor:
        """[S, F, K, N, M], the channel of each user's own link, with 0 on antennas that it may not use."""
        direct, clusters = self.channel.direct, self.power.clusters
        return direct if clusters is None else direct * clusters[:, None, self.channel.messages, None]

    @property
    def snr(self) -> Tensor:
        """[S, K], detached: each user's SNR over one antenna pair, with its transmitter's whole budget."""
        if self.power_control:
            return self.gains.signal.detach().mean(1)
        return abs2(self.direct.detach()).mean((1, 3, 4))

    @property
    def median_snr(self) -> Tensor:
        """[S], the lower median of `snr`. `torch.median` raises on a GPU under deterministic algorithms."""
        ordered = self.snr.sort(1).values
        return ordered[:, (ordered.shape[1] - 1) // 2]

    def with_power(self, **changes: Any) -> "System":
        """This system with some fields of its `PowerConstraints` changed."""
        return replace(self, power=replace(self.power, **changes))

    def with_rate(self, **changes: Any) -> "System":
        """This system with some fields of its `RateModel` changed."""
        return replace(self, rate=replace(self.rate, **changes))

    def with_noise(self, factor: Tensor) -> "System":
        """This system with each sample's noise power multiplied by its `factor` [S]."""
        return replace(self, channel=self.channel.with_noise(factor))

    def with_fewer_antennas(self) -> "System":
        """A system with the same SINRs and no more receive antennas than it needs. It has no gradient."""
        channel = self.channel.with_fewer_antennas()
        return self if channel is self.channel else replace(self, channel=channel)
