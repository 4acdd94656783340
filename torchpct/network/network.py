"""The public `Network`: channels, association, noise and budgets in physical units."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.network import arguments, units
from torchpct.network.description import Description
from torchpct.network.rates import receivers, user_rates
from torchpct.network.system import root

_SHARED = ("serving", "noise_power", "max_power", "min_rate", "bandwidth_hz")
_BEAMFORMING = ("streams", "max_antenna_power", "sites", "max_site_power", "csi_error", "groups")


class Network(Description):
    """A batch of downlink networks, in which user k receives y_k = Σ_j H_k,b(j) v_j s_j + z_k.

    Arguments are tensors, arrays, lists or scalars, and become attributes of the same names.

    Args:
        channel: complex amplitudes H, [sample, (band,) user, tx, rx_ant, tx_ant].
        serving: each user's transmitter b(k), [user] or [sample, user], counted from 0, or
            "strongest" for the largest Frobenius norm. One transmitter needs none.
        noise_power: in W for each receive antenna and band, a scalar or [user].
        max_power: each transmitter's budget over all bands in W, a scalar or [tx].
        streams: spatial streams for each user, whose rate is then the log-det rate.
        max_antenna_power: a further budget for each antenna in W, a scalar or [tx_ant].
        sites: [tx_ant], the site of each antenna, where a transmitter stacks several.
        max_site_power: a further budget for each site in W, a scalar or [site].
        min_rate: floors on the rates in bit/s/Hz, a scalar or [user], 0 for none.
        csi_error: the variance of the Gaussian error in `channel`, as a fraction of each link's mean
            power. Rates are then the robust bound, which counts the error as noise.
        groups: [user], the multicast group of each user. A group shares a transmitter and a
            beamformer, has its weakest member's rate, and takes the place of a user in `min_rate`,
            utilities and results.
        bandwidth_hz: the width of one band, for tables in Mbps.
    """

    def __init__(
        self,
        channel: Any,
        serving: Any = None,
        noise_power: Any = 1.0,
        max_power: Any = 1.0,
        *,
        streams: int = 1,
        max_antenna_power: Any = None,
        sites: Any = None,
        max_site_power: Any = None,
        min_rate: Any = None,
        csi_error: float = 0.0,
        groups: Any = None,
        bandwidth_hz: float | None = None,
    ) -> None:
        channel = checks.numbers("channel", channel)
        if channel.ndim not in (5, 6) or 0 in channel.shape:
            raise InputError(
                f"channel has shape {list(channel.shape)}, but needs the axes [sample, (band,) user, tx, "
                "rx_ant, tx_ant], none empty: add those that are missing with length 1."
            )
        self.channel = channel if channel.is_complex() else channel.to(torch.complex128)
        users, transmitters, receive, antennas = channel.shape[-4:]
        self.serving = arguments.associate(units.banded(self), serving)
        self.noise_power = checks.levels("noise_power", noise_power, users, "user")
        self.max_power = checks.levels("max_power", max_power, transmitters, "transmitter")

        self.streams = checks.whole("streams", streams, 1)
        if self.streams > min(receive, antennas):
            raise InputError(
                f"{streams} streams need as many antennas at each end, but the channel has {receive} "
                f"receive and {antennas} transmit: use at most {min(receive, antennas)}."
            )
        if max_antenna_power is not None:
            self.max_antenna_power = checks.levels(
                "max_antenna_power", max_antenna_power, antennas, "antenna"
            )
        if (sites is None) != (max_site_power is None):
            raise InputError("sites and max_site_power go together: give both or neither.")
        if sites is not None:
            self.sites = checks.labels("sites", sites, antennas, "transmit antenna")
            self.max_site_power = checks.levels(
                "max_site_power", max_site_power, len(self.sites.unique()), "site"
            )
        if groups is not None:
            self.groups = checks.labels("groups", groups, users, "user").to(channel.device)
            if (units.message_serving(self)[:, self.groups] != self.serving).any():
                raise InputError("A multicast group has two transmitters: give its users the same serving.")
        if min_rate is not None:
            count, per = units.message_serving(self).shape[1], "user" if groups is None else "group"
            self.min_rate = checks.levels("min_rate", min_rate, count, per, "bit/s/Hz", allow_zero=True)
        self.csi_error = float(checks.levels("csi_error", csi_error, 1, "network", "linear terms", True))
        if self.csi_error > 1:
            raise InputError(f"csi_error is a fraction from 0 to 1, not {self.csi_error:g}: 10% is 0.1.")
        if bandwidth_hz is not None:
            self.bandwidth_hz = float(checks.levels("bandwidth_hz", bandwidth_hz, 1, "network", "Hz"))
        arguments.warn_of_silent_users(units.banded(self), self.serving)

    @classmethod
    def from_gains(
        cls,
        gains: Any,
        serving: Any = None,
        noise_power: Any = 1.0,
        max_power: Any = 1.0,
        *,
        min_rate: Any = None,
        bandwidth_hz: float | None = None,
    ) -> "Network":
        """A power-control network, from linear power gains [sample, (band,) user, tx].

        Each user has a budget of its own, the `max_power` of its transmitter. With as many
        transmitters as users and no `serving`, user k is served by transmitter k.
        """
        gains = checks.numbers("gains", gains)
        if gains.ndim not in (3, 4) or 0 in gains.shape:
            raise InputError(
                f"gains has shape {list(gains.shape)}, but needs the axes [sample, (band,) user, tx], "
                "none empty."
            )
        if gains.is_complex() or (gains < 0).any():
            raise InputError(
                "gains must be real and at least 0: give linear powers |h|², not amplitudes or dB."
            )
        if serving is None and gains.shape[-2] == gains.shape[-1]:
            serving = torch.arange(gains.shape[-1])
        gains = gains.double()
        amplitudes = root(gains)[..., None, None]
        network = cls(
            amplitudes, serving, noise_power, max_power, min_rate=min_rate, bandwidth_hz=bandwidth_hz
        )
        network.gains = gains
        return network

    @classmethod
    def from_links(cls, links: Sequence[Sequence[Any]], *positional: Any, **options: Any) -> "Network":
        """A network whose antenna counts differ, from `links[user][tx]` of [sample, (band,) rx_ant, tx_ant].

        The arrays are padded with zeros, and beamformers are zero on the padding. The other
        arguments are those of `Network`.
        """
        return cls(arguments.pad_links(links), *positional, **options)

    @property
    def power_control(self) -> bool:
        """Whether the network was made from gains."""
        return self.gains is not None

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, samples: Any) -> "Network":
        """Some of the samples, by a slice, an index or a list of indices."""
        if not isinstance(samples, slice):
            samples = torch.as_tensor(samples).reshape(-1)
        part = copy.copy(self)
        part.channel = self.channel[samples]
        if not len(part):
            raise InputError(
                f"The selection holds none of the {len(self)} samples: choose from 0:{len(self)}."
            )
        part.gains = None if self.gains is None else self.gains[samples]
        part.serving = self.serving[samples] if self.serving.ndim == 2 else self.serving
        return part

    def __repr__(self) -> str:
        sizes = zip(
            ("samples", "bands", "users", "tx", "rx_ant", "tx_ant"), units.banded(self).shape, strict=True
        )
        shape = ", ".join(f"{name}={size}" for name, size in sizes)
        return f"Network({shape}, power_control={self.power_control})"

    def replace(self, **changes: Any) -> "Network":
        """A network with some arguments changed."""
        names = ("gains", *_SHARED) if self.power_control else ("channel", *_SHARED, *_BEAMFORMING)
        if unknown := set(changes) - set(names):
            kind = "power-control" if self.power_control else "beamforming"
            raise InputError(f"A {kind} network has no {min(unknown)}: choose from {', '.join(names)}.")
        build: Any = self.from_gains if self.power_control else type(self)
        return build(**{name: getattr(self, name) for name in names} | changes)

    def rates(self, beamformers: Any) -> Tensor:
        """Rates [sample, user] in bit/s/Hz, of beamformers [sample, (band,) user, tx_ant(, stream)] in √W."""
        return user_rates(units.normalise(self), units.to_beams(self, beamformers))

    def receivers(self, beamformers: Any) -> Tensor:
        """The paper's χ = B⁻¹a for these beamformers, [sample, (band,) user, rx_ant(, stream)] in 1/√W.

        a is a stream's signal at its user, and B the covariance of its interference and noise. Any multiple
        of χ maximises the SINR, and χ / (1 + SINR) is the MMSE receiver.
        """
        filters = receivers(units.normalise(self), units.to_beams(self, beamformers)).filters
        return units.to_receivers(self, filters)

    def project(self, beamformers: Any) -> Tensor:
        """The beamformers, with each transmitter's scaled down into all its budgets, differentiably."""
        return units.to_beamformers(
            self, units.normalise(self).fit_budgets(units.to_beams(self, beamformers))
        )

    def to(self, device: torch.device | str) -> "Network":
        """The network with its tensors on a device."""
        moved, device = copy.copy(self), torch.device(device)
        vars(moved).update({name: v.to(device) for name, v in vars(self).items() if isinstance(v, Tensor)})
        return moved
