"""The public `Network`: channels, association, noise and budgets in physical units."""

import copy
import inspect
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpct._support import checks, derivatives
from torchpct.errors import InputError
from torchpct.network import arrays, rates, units, validation
from torchpct.network.algebra import safe_sqrt
from torchpct.network.settings import (
    CHANNEL_ARRAYS,
    NO_ERROR,
    SETTINGS,
    Kind,
    NetworkSettings,
    per_sample,
    settings_of,
)


class Network(NetworkSettings):
    """A batch of downlink networks, in which user k receives y_k = Σ_j H_k,b(j) v_j s_j + z_k.

    Arguments are tensors, arrays, lists or scalars, and become attributes of the same names. The noise
    and the budgets may also differ by sample, as [sample, ·] or [sample, 1].

    Args:
        channel: complex amplitudes H, [sample, (band,) user, tx, rx_ant, tx_ant].
    """

    def __init__(
        self, channel: Any, serving: Any = None, noise_power: Any = 1.0, max_power: Any = 1.0, **settings: Any
    ) -> None:
        self.channel = arrays.complex_channel("channel", channel)
        if self.channel.ndim not in (5, 6) or 0 in self.channel.shape:
            raise InputError(
                f"channel has shape {list(self.channel.shape)}, but needs the axes [sample, (band,) user, "
                f"{'rx' if self.uplink else 'tx'}, rx_ant, tx_ant], none empty: add those that are missing "
                "with length 1."
            )
        validation.apply_settings(
            self, dict(settings, serving=serving, noise_power=noise_power, max_power=max_power)
        )

    @classmethod
    def _with_attributes(cls, attributes: dict[str, Any], *arguments: Any, **settings: Any) -> "Network":
        """A network of another kind than the downlink, which these attributes mark."""
        network = cls.__new__(cls)
        vars(network).update(attributes)
        Network.__init__(network, *arguments, **settings)
        return network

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
            options: those of `Network`, except `groups` and `max_site_power`. Here `sites` [rx_ant] are those
                of the receive antennas, and a user's `clusters` combine its signal. An `error_covariance`
                that has blocks, or is [rx_ant, rx_ant], is that of the station's antennas: E|uᴴe|² = uᴴCu for
                each column e. Where rx_ant equals tx_ant, give the station's as a single block, […, 1, n, n].
        """
        return cls._with_attributes({"uplink": True}, channel, serving, noise_power, max_power, **options)

    @classmethod
    def from_gains(
        cls, gains: Any, serving: Any = None, noise_power: Any = 1.0, max_power: Any = 1.0, **options: Any
    ) -> "Network":
        """A power-control network, from linear power gains [sample, (band,) user, tx].

        Each user has a budget of its own, the `max_power` of its transmitter. With as many transmitters as
        users and no `serving`, user k is served by transmitter k. The options are those of `Network` that
        do not concern antennas.
        """
        gains = arrays.power_gains("gains", gains)
        if gains.ndim not in (3, 4) or 0 in gains.shape:
            raise InputError(
                f"gains has shape {list(gains.shape)}, but needs the axes [sample, (band,) user, tx], "
                "none empty."
            )
        if serving is None and gains.shape[-2] == gains.shape[-1]:
            serving = torch.arange(gains.shape[-1], device=gains.device)
        amplitudes = safe_sqrt(gains)[..., None, None]
        return cls._with_attributes({"gains": gains}, amplitudes, serving, noise_power, max_power, **options)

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
            options: those of `from_gains`. An estimation error or a true channel is that of the `gains`,
                which are `interference` with `signal` on its diagonal.
        """
        signal, interference = arrays.signal_and_interference(signal, interference)
        gains = interference.diagonal_scatter(signal, dim1=-2, dim2=-1)
        attributes = {"gains": gains, "signal": signal, "interference": interference}
        users = torch.arange(signal.shape[-1], device=signal.device)
        arguments = safe_sqrt(gains)[..., None, None], users, noise_power, max_power
        return cls._with_attributes(attributes, *arguments, loads=loads, cells=cells, **options)

    @classmethod
    def from_links(cls, links: Sequence[Sequence[Any]], *positional: Any, **options: Any) -> "Network":
        """A network whose antenna counts differ, from `links[user][tx]` of [sample, (band,) rx_ant, tx_ant].

        The arrays are padded with zeros, and beamformers are zero on the padding. The other
        arguments are those of `Network`.
        """
        return cls(arrays.pad_links(links), *positional, **options)

    @property
    def power_control(self) -> bool:
        """Whether the network was made from gains or coefficients."""
        return self.gains is not None

    @property
    def direct_channel(self) -> Tensor:
        """Each user's channel to its own base station, [sample, (band,) user, rx_ant, tx_ant].

        It is 0 on the antennas outside the user's cluster. For power control it is the root of the user's own
        gain, [sample, (band,) user, 1, 1].
        """
        direct = units.own_links(self)
        if self.clusters is not None and self.sites is not None:
            clusters = self.clusters.expand(direct.shape[0], -1, -1)
            if self.groups is not None:  # a group has the sites of all its members
                clusters = (clusters[:, None] & (self.groups[:, None] == self.groups)[..., None]).any(2)
            antennas = clusters[:, None, :, self.sites]
            direct = direct * antennas.unsqueeze(4 if self.uplink else 3)
        return direct if self.channel.ndim == 6 else direct[:, 0]

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, samples: Any) -> "Network":
        """Some of the samples, by a slice, an index or a list of indices."""
        if not isinstance(samples, slice):
            samples = torch.as_tensor(samples, device="cpu").reshape(-1)
        part = copy.copy(self)
        vars(part).update({name: values[samples] for name, values in per_sample(self).items()})
        if self.extras:
            part.extras = self.extras._mapped(lambda values: values[samples])
        if self.constraints is not None:
            part.constraints = self.constraints._select(samples)
        if not len(part):
            raise InputError(
                f"The selection holds none of the {len(self)} samples: choose from 0:{len(self)}."
            )
        return part

    def __repr__(self) -> str:
        axes = ("samples", "bands", "users", "rx" if self.uplink else "tx", "rx_ant", "tx_ant")
        sizes = zip(axes, units.channel_with_bands(self).shape, strict=True)
        shape = ", ".join(f"{name}={size}" for name, size in sizes)
        return f"Network({shape}, {'uplink=True' if self.uplink else f'power_control={self.power_control}'})"

    def replace(self, **changes: Any) -> "Network":
        """A network with some arguments changed.

        A channel of another shape drops `true_channel` and `large_scale`, and other `sites` drop a
        `large_scale` that is given by site.
        """
        builders: dict[Kind, Any] = {
            Kind.DOWNLINK: type(self),
            Kind.UPLINK: self.from_uplink,
            Kind.GAINS: self.from_gains,
            Kind.COEFFICIENTS: self.from_coefficients,
        }
        channels = CHANNEL_ARRAYS[self._kind]
        names = (*channels, *settings_of(self._kind))
        for name in changes.keys() - set(names):
            if name not in SETTINGS or changes.pop(name) is not None:
                raise validation.no_such_setting(self._kind, name)
        kept = {name: getattr(self, name) for name in names}
        if channels[0] in changes:
            given = changes[channels[0]]  # a nested list has no shape until it is converted
            shape = given.shape if hasattr(given, "shape") else checks.numbers(channels[0], given).shape
            if shape != kept[channels[0]].shape:
                kept |= {name: None for name, declared in SETTINGS.items() if declared.describes_channel}
        if "sites" in changes and self.sites is not None and self.large_scale is not None:
            by_site = self.large_scale.shape[-1] > self.channel.shape[-3]
            sites = None if changes["sites"] is None else checks.indices("sites", changes["sites"]).tolist()
            if by_site and sites != self.sites.tolist():
                kept["large_scale"] = None
        return builders[self._kind](**kept | changes)

    def _without_error(self) -> "Network":
        """The network that takes its estimate for the truth. It is this very one if it has no error."""
        if not self._has_error:
            return self
        exact = copy.copy(self)
        vars(exact).update(NO_ERROR)
        return exact

    def _with_exact_channel(self, truth: Tensor) -> "Network":
        """The network whose channel, or whose gains, are `truth`, with no error and no other true channel."""
        exact = {CHANNEL_ARRAYS[self._kind][0]: truth}
        if self.interference is not None:
            interference = truth.diagonal_scatter(self.interference.diagonal(0, -2, -1), 0, -2, -1)
            exact = {"signal": truth.diagonal(0, -2, -1), "interference": interference}
        return self._without_error().replace(**exact, true_channel=None)

    def _without_truth(self) -> "Network":
        """The network as a method or a model may see it."""
        if self.true_channel is None:
            return self
        known = copy.copy(self)
        known.true_channel = None
        return known

    @derivatives.uncompiled
    def rates(self, beamformers: Any) -> Tensor:
        """Rates [sample, user] in bit/s/Hz, of beamformers [sample, (band,) user, tx_ant(, stream)] in √W."""
        return rates.user_rates(units.normalise(self), units.to_beams(self, beamformers))

    @derivatives.uncompiled
    def receivers(self, beamformers: Any) -> Tensor:
        """The paper's χ = B⁻¹a for these beamformers, [sample, (band,) user, rx_ant(, stream)] in 1/√W.

        a is a stream's signal at its user, and B the covariance of its interference and noise. Any multiple
        of χ maximises the SINR, and χ / (1 + SINR) is the MMSE receiver.
        """
        filters = rates.receivers(units.normalise(self), units.to_beams(self, beamformers)).filters
        return units.to_receivers(self, filters)

    @derivatives.uncompiled
    def project(self, beamformers: Any) -> Tensor:
        """The beamformers, cut to their clusters and scaled down into all budgets, differentiably."""
        return units.to_beamformers(
            self, units.normalise(self).power.fit_budgets(units.to_beams(self, beamformers))
        )

    def to(self, device: torch.device | str) -> "Network":
        """The network with its tensors on a device."""
        if isinstance(device, torch.dtype):
            raise InputError(
                f"Network.to takes a device, not {device}: convert the channel, with "
                f"network.replace(channel=network.channel.to({device}))."
            )
        return self._mapped(lambda values: values.to(device))

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Network":
        """The network with the function applied to each of its tensors."""
        other = copy.copy(self)
        vars(other).update({name: function(v) for name, v in vars(self).items() if isinstance(v, Tensor)})
        if self.extras:
            other.extras = self.extras._mapped(function)
        if self.constraints is not None:
            other.constraints = self.constraints._changed(function)
        return other


def _document_settings() -> None:
    """Put the declared settings in the signature and the docstring of `Network`."""
    signature, settings = inspect.signature(Network.__init__), settings_of(Kind.DOWNLINK)
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=declared.default)
        for name, declared in settings.items()
        if name not in signature.parameters
    ]
    vars(Network.__init__)["__signature__"] = signature.replace(
        parameters=[*list(signature.parameters.values())[:-1], *keywords]
    )
    entries = (
        textwrap.fill(f"{name}: {declared.doc}", 104, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, declared in settings.items()
    )
    Network.__doc__ = "\n".join([inspect.cleandoc(Network.__doc__ or ""), *entries])


_document_settings()
