"""The public `Network`: channels, association, noise and budgets in physical units."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.network import arguments, units
from torchpct.network.constraints import Constraints
from torchpct.network.description import Description, per_sample
from torchpct.network.rates import receivers, user_rates
from torchpct.network.system import root

_SHARED = ("noise_power", "max_power", "min_rate", "bandwidth_hz", "snr_gap_db", "max_rate", "constraints")
_BEAMFORMING = ("streams", "max_antenna_power", "sites", "max_site_power", "csi_error", "groups", "clusters")


class Network(Description):
    """A batch of downlink networks, in which user k receives y_k = Σ_j H_k,b(j) v_j s_j + z_k.

    Arguments are tensors, arrays, lists or scalars, and become attributes of the same names. The noise
    and the budgets may also differ by sample, as [sample, ·] or [sample, 1].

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
        clusters: booleans [(sample,) user, site], the sites that may serve each user, or a number N for
            its N sites of largest Frobenius norm. A multicast group has those of all its members.
        snr_gap_db: the gap Γ of a practical code, which makes a stream's rate log₂(1 + SINR/Γ).
        max_rate: a ceiling on each stream's rate in each band, in bit/s/Hz.
        constraints: any further convex `Constraints` on the beamformers.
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
        clusters: Any = None,
        bandwidth_hz: float | None = None,
        snr_gap_db: float = 0.0,
        max_rate: float | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        channel = checks.numbers("channel", channel)
        axis, end = ("rx", "station") if self.uplink else ("tx", "transmitter")
        if channel.ndim not in (5, 6) or 0 in channel.shape:
            raise InputError(
                f"channel has shape {list(channel.shape)}, but needs the axes [sample, (band,) user, {axis}, "
                "rx_ant, tx_ant], none empty: add those that are missing with length 1."
            )
        self.channel = channel if channel.is_complex() else channel.to(torch.complex128)
        samples, _, users, ends, receive, antennas = units.banded(self).shape
        self.serving = arguments.associate(units.banded(self), serving, end)
        listeners, senders = [(users, "user"), (ends, end)][:: -1 if self.uplink else 1]
        self.noise_power = checks.sample_levels("noise_power", noise_power, samples, *listeners)
        self.max_power = checks.sample_levels("max_power", max_power, samples, *senders)

        self.streams = checks.whole("streams", streams, 1)
        if self.streams > min(receive, antennas):
            raise InputError(
                f"{streams} streams need as many antennas at each end, but the channel has {receive} "
                f"receive and {antennas} transmit: use at most {min(receive, antennas)}."
            )
        if max_antenna_power is not None:
            self.max_antenna_power = checks.sample_levels(
                "max_antenna_power", max_antenna_power, samples, antennas, "antenna"
            )
        arguments.set_sites(self, sites, max_site_power, clusters)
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
        self.snr_gap_db = float(checks.within("snr_gap_db", snr_gap_db, 0, 100))
        if max_rate is not None:
            self.max_rate = arguments.ceiling(self, max_rate)
        if constraints is not None:
            if not isinstance(constraints, Constraints):
                raise InputError(
                    f"constraints is a {type(constraints).__name__}: give a function that returns them, "
                    "wrapped as torchpct.Constraints(function)."
                )
            self.constraints = constraints
            units.constrained(self, units.normalise(self))  # so that a fault shows where it was made
        arguments.warn_of_silent_users(units.banded(self), self.serving, end)

    @classmethod
    def from_uplink(
        cls, channel: Any, serving: Any = None, noise_power: Any = 1.0, max_power: Any = 1.0, **options: Any
    ) -> "Network":
        """An uplink, in which station r receives y_r = Σ_j H_jr v_j s_j + z_r and combines by MMSE.

        Args:
            channel: [sample, (band,) user, rx, rx_ant, tx_ant], where rx is a base station. Stations that
                combine jointly are one rx with their antennas stacked.
            serving: the station that decodes each user, as for `Network`.
            noise_power: in W for each receive antenna and band, a scalar or [rx].
            max_power: each user's budget in W, a scalar or [user].
            options: those of `Network`. Here `sites` [rx_ant] are those of the receive antennas, and a
                user's `clusters` combine its signal.
        """
        for name, reason in (
            ("groups", "each user sends its own message"),
            ("max_site_power", "sites only listen"),
        ):
            if options.get(name) is not None:
                raise InputError(f"An uplink has no {name}, since {reason}: leave it out.")
        network = cls.__new__(cls)
        network.uplink = True
        Network.__init__(network, channel, serving, noise_power, max_power, **options)
        return network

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
        snr_gap_db: float = 0.0,
        max_rate: float | None = None,
        constraints: Constraints | None = None,
    ) -> "Network":
        """A power-control network, from linear power gains [sample, (band,) user, tx].

        Each user has a budget of its own, the `max_power` of its transmitter. With as many
        transmitters as users and no `serving`, user k is served by transmitter k.
        """
        gains = arguments.coefficients("gains", gains)
        if gains.ndim not in (3, 4) or 0 in gains.shape:
            raise InputError(
                f"gains has shape {list(gains.shape)}, but needs the axes [sample, (band,) user, tx], "
                "none empty."
            )
        if serving is None and gains.shape[-2] == gains.shape[-1]:
            serving = torch.arange(gains.shape[-1])
        amplitudes = root(gains)[..., None, None]
        network = cls(
            amplitudes,
            serving,
            noise_power,
            max_power,
            min_rate=min_rate,
            bandwidth_hz=bandwidth_hz,
            snr_gap_db=snr_gap_db,
            max_rate=max_rate,
            constraints=constraints,
        )
        network.gains = gains
        return network

    @classmethod
    def from_coefficients(
        cls,
        signal: Any,
        interference: Any,
        noise_power: Any = 1.0,
        max_power: Any = 1.0,
        loads: Any = None,
        *,
        cells: Any = None,
        **options: Any,
    ) -> "Network":
        """Power control with SINR_k = signal_k p_k / (Σ_j interference_kj p_j + noise_k), for j = k too.

        Args:
            signal: [sample, (band,) user].
            interference: [sample, (band,) user, user].
            noise_power: in W, a scalar or [user].
            max_power: in W, a scalar or one for each user, or with `loads` for each budget.
            loads: [(sample,) budget, user], for budgets Σ_k loads_lk p_k ≤ max_power_l over all bands.
            cells: [(sample,) user], each user's cell for per-cell utilities. By default each has its own.
            options: those of `from_gains`.
        """
        signal, interference = arguments.signal_and_interference(signal, interference)
        gains = interference.diagonal_scatter(signal, dim1=-2, dim2=-1)
        network = cls.from_gains(gains, None, noise_power, max_power if loads is None else 1.0, **options)
        network.signal, network.interference = signal, interference
        samples, users = len(signal), signal.shape[-1]
        if loads is not None:
            network.loads = arguments.loads(loads, samples, users)
            budgets = network.loads.shape[-2]
            network.max_power = checks.sample_levels("max_power", max_power, samples, budgets, "budget")
        if cells is not None:
            cells = checks.indices("cells", cells).to(signal.device)
            network.cells = arguments.per_user("cells", cells, samples, users)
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
        """Whether the network was made from gains or coefficients."""
        return self.gains is not None

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, samples: Any) -> "Network":
        """Some of the samples, by a slice, an index or a list of indices."""
        if not isinstance(samples, slice):
            samples = torch.as_tensor(samples).reshape(-1)
        part = copy.copy(self)
        vars(part).update({name: values[samples] for name, values in per_sample(self).items()})
        if self.constraints is not None:
            part.constraints = self.constraints._select(samples)
        if not len(part):
            raise InputError(
                f"The selection holds none of the {len(self)} samples: choose from 0:{len(self)}."
            )
        return part

    def __repr__(self) -> str:
        axes = ("samples", "bands", "users", "rx" if self.uplink else "tx", "rx_ant", "tx_ant")
        sizes = zip(axes, units.banded(self).shape, strict=True)
        shape = ", ".join(f"{name}={size}" for name, size in sizes)
        return f"Network({shape}, {'uplink=True' if self.uplink else f'power_control={self.power_control}'})"

    def replace(self, **changes: Any) -> "Network":
        """A network with some arguments changed."""
        build: Any = self.from_uplink if self.uplink else type(self)
        kind = "beamforming"
        names: tuple[str, ...] = ("channel", "serving", *_SHARED, *_BEAMFORMING)
        if self.signal is not None:
            build, kind = self.from_coefficients, "coefficient"
            names = ("signal", "interference", "loads", "cells", *_SHARED)
        elif self.power_control:
            build, kind, names = self.from_gains, "power-control", ("gains", "serving", *_SHARED)
        if unknown := set(changes) - set(names):
            raise InputError(f"A {kind} network has no {min(unknown)}: choose from {', '.join(names)}.")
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
        """The beamformers, cut to their clusters and scaled down into all budgets, differentiably."""
        return units.to_beamformers(
            self, units.normalise(self).fit_budgets(units.to_beams(self, beamformers))
        )

    def to(self, device: torch.device | str) -> "Network":
        """The network with its tensors on a device."""
        moved, device = copy.copy(self), torch.device(device)
        vars(moved).update({name: v.to(device) for name, v in vars(self).items() if isinstance(v, Tensor)})
        if self.constraints is not None:
            moved.constraints = self.constraints._changed(lambda values: values.to(device))
        return moved
