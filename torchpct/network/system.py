"""The normalised form of a network, which every method works on.

Sizes: S samples, F bands, K users, G messages, D streams a message, B transmitters, N receive and
M transmit antennas. Each user has a message of its own (G = K) unless multicast groups share one.

A *beam* carries one stream of one message in one band: beams are [S, F, G, D, M], or J = GD a band.
A *link* is one user decoding one of its streams: L = KD a band.

In the uplink each user is a transmitter (B = K), and one of R stations decodes its streams.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchpct.network.cones import Cones

_PER_SAMPLE = (
    "coupling",
    "serving",
    "cells",
    "budgets",
    "error",
    "offset",
    "previous",
    "stations",
    "clusters",
    "apertures",
    "self_interference",
    "shared_budgets",
    "parameters",
    "prices",
    "constraint_entries",
)


def power(values: Tensor) -> Tensor:
    """|values|², with a gradient at zero."""
    values = values.resolve_conj()  # vmap, and so jacfwd, cannot take the imaginary part of a lazy conjugate
    return values.real.square() + values.imag.square()


def root(values: Tensor) -> Tensor:
    """√values, with a zero gradient in place of an infinite one at zero."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


@dataclass(frozen=True, eq=False)
class System:
    """A network in units in which noise and budgets are 1, in double precision.

    Power control is the case of one single-antenna transmitter for each user.

    Attributes:
        coupling: complex `channel` for beamforming, real `gains` for power control.
        serving: [S, G], the transmitter of each message.
        cells: [S, G], its cell, for per-cell utilities.
        budgets: [S, B, P, M]. Budget p of transmitter b is Σ budgets[s, b, p, m] |v_m|² ≤ 1, summed
            over its beams in all bands. The first is the total power, with all weights 1.
        streams: D.
        groups: [K], the message of each user, for multicast.
        error: [S, F, K or R, B], the variance of the estimation error of each channel entry.
        floors: [G], least rates in bit/s/Hz, 0 for none.
        offset: [S, G], added to the rates before the utility is taken, in bit/s/Hz.
        stations: [S, K] for the uplink, the station that receives each user. It is also the user's cell.
        gap: Γ ≥ 1. A link's rate is log(1 + SINR/Γ).
        clusters: booleans [S, G, M], the antennas that may carry each message.
        apertures: booleans [S, K, N] for the uplink, the antennas that may combine each user's signal.
        self_interference: [S, F, K] for power control, the diagonal of `cross`. Coefficients always give one.
        shared_budgets: [S, P, K] for power control, Σ_k shared_budgets[s, p, k] p_k ≤ 1 over all bands.
            Each user's largest weight is 1, so they imply its own budget.
        parameters: [S, P], the numbers that the slots of a posed utility refer to.
        previous: beams that answered the last time slot, from which `auto` may start.
        ceiling: the most that a link's rate counts for, in bit/s/Hz.
        prices: [S, B], what each transmitter's whole budget takes from the utility, for `least_power`.
        constraints, constraint_entries: a user's `Constraints`, as `cones.py` explains them.
    """

    coupling: Tensor
    serving: Tensor
    cells: Tensor
    budgets: Tensor
    streams: int = 1
    groups: Tensor | None = None
    error: Tensor | None = None
    floors: Tensor | None = None
    offset: Tensor | None = None
    stations: Tensor | None = None
    gap: float = 1.0
    clusters: Tensor | None = None
    apertures: Tensor | None = None
    self_interference: Tensor | None = None
    shared_budgets: Tensor | None = None
    parameters: Tensor | None = None
    previous: Tensor | None = None
    ceiling: float | None = None
    prices: Tensor | None = None
    constraints: Cones | None = None
    constraint_entries: Tensor | None = None

    def __len__(self) -> int:
        return self.coupling.shape[0]

    def __getitem__(self, samples: slice | Tensor) -> "System":
        fields = {name: getattr(self, name) for name in _PER_SAMPLE}
        return replace(self, **{name: value[samples] for name, value in fields.items() if value is not None})

    @property
    def device(self) -> torch.device:
        return self.coupling.device

    @property
    def requires_grad(self) -> bool:
        return any(isinstance(value, Tensor) and value.requires_grad for value in vars(self).values())

    @property
    def gains(self) -> Tensor | None:
        """[S, F, K, K] for power control: the power gain to user k from user j's transmitter."""
        return None if self.coupling.is_complex() else self.coupling

    @property
    def signal(self) -> Tensor:
        """[S, F, K] for power control, in which SINR_k = signal_k p_k / (1 + Σ_j cross_kj p_j)."""
        return self.coupling.diagonal(dim1=2, dim2=3)

    @property
    def cross(self) -> Tensor:
        """[S, F, K, K], `gains` with the self-interference on the diagonal. Kept unless it holds a graph."""
        return self._form_cross() if self.requires_grad else self._constant_cross

    @cached_property
    def _constant_cross(self) -> Tensor:
        return self._form_cross()

    def _form_cross(self) -> Tensor:
        others = self.coupling * ~torch.eye(self.coupling.shape[-1], dtype=torch.bool, device=self.device)
        return others if self.self_interference is None else others + self.self_interference.diag_embed()

    @property
    def channel(self) -> Tensor:
        """[S, F, K, B, N, M], or for the uplink [S, F, R, B, N, M]."""
        return self.coupling if self.gains is None else root(self.gains)[..., None, None] + 0j

    @property
    def beam_shape(self) -> tuple[int, int, int, int, int]:
        """(S, F, G, D, M)."""
        return (len(self), self.coupling.shape[1], self.serving.shape[1], self.streams, self.budgets.shape[3])

    @property
    def transmitters(self) -> int:
        """B."""
        return self.budgets.shape[1]

    @property
    def messages(self) -> Tensor:
        """[K], the message that each user wants."""
        return torch.arange(self.serving.shape[1], device=self.device) if self.groups is None else self.groups

    @cached_property
    def own_beam(self) -> Tensor:
        """[L], the beam that each link decodes."""
        return (
            self.messages[:, None] * self.streams + torch.arange(self.streams, device=self.device)
        ).flatten()

    @cached_property
    def interferes(self) -> Tensor:
        """[L, J], whether beam j disturbs link l.

        A user decodes its streams in order and cancels each, so that they sum to the log-det rate.
        """
        own = self.own_beam[:, None]
        beam = torch.arange(self.serving.shape[1] * self.streams, device=self.device)
        return (beam > own) | (beam // self.streams != own // self.streams)

    @property
    def beam_serving(self) -> Tensor:
        """[S, J], the transmitter of each beam."""
        return self.serving.repeat_interleave(self.streams, dim=1)

    @property
    def direct(self) -> Tensor:
        """[S, F, K, N, M], the channel of each user's own link, zero on antennas that it may not use."""
        if self.stations is not None:
            direct = self.channel.take_along_dim(self.stations[:, None, None, :, None, None], 2)[:, :, 0]
            return direct if self.apertures is None else direct * self.apertures[:, None, :, :, None]
        own = self.serving[:, None, self.messages, None, None, None]
        direct = self.channel.take_along_dim(own, 3)[:, :, :, 0]
        return direct if self.clusters is None else direct * self.clusters[:, None, self.messages, None]

    @property
    def snr(self) -> Tensor:
        """[S, K], detached: each user's SNR over one antenna pair, with its transmitter's whole budget."""
        if self.gains is not None:
            return self.signal.detach().mean(1)
        return power(self.direct.detach()).mean((1, 3, 4))

    def unconstrained(self) -> "System":
        """This system without a user's `Constraints`."""
        return replace(self, constraints=None, constraint_entries=None)

    def with_noise(self, factor: Tensor) -> "System":
        """This system with each sample's noise multiplied by its `factor` [S]."""
        factor = factor[:, None, None, None]
        divisor = factor.sqrt()[..., None, None] if self.gains is None else factor
        error = None if self.error is None else self.error / factor
        own = None if self.self_interference is None else self.self_interference / factor[..., 0]
        return replace(self, coupling=self.coupling / divisor, error=error, self_interference=own)

    def antenna_powers(self, beams: Tensor) -> Tensor:
        """[S, F, B, M], the power that each antenna sends."""
        sent = power(beams).sum(3)
        total = sent.new_zeros(*sent.shape[:2], self.transmitters, sent.shape[3])
        return total.scatter_add(2, self.serving[:, None, :, None].expand_as(sent), sent)

    def cost(self, beams: Tensor) -> Tensor:
        """[S], the power of the beams at the `prices`."""
        assert self.prices is not None
        return (power(beams).sum((1, 3, 4)) * self.prices.gather(1, self.serving)).sum(1)

    def loads(self, beams: Tensor) -> Tensor:
        """[S, B, P], the share in use of each budget that a transmitter draws on."""
        sent = self.antenna_powers(beams).sum(1)
        if self.shared_budgets is not None:
            return (self.shared_budgets @ sent).mT * (self.shared_budgets.mT > 0)
        return (sent[:, :, None] * self.budgets).sum(-1)

    def fit_budgets(self, beams: Tensor) -> Tensor:
        """Silence the antennas outside each cluster, and scale down each transmitter that breaks a budget."""
        if self.clusters is not None:
            beams = beams * self.clusters[:, None, :, None]
        scale = self.loads(beams).amax(-1).clamp(min=1).rsqrt()
        return beams * scale.gather(1, self.serving)[:, None, :, None, None]
