"""What a station computes from its own channels: its beams, and its message about them.

Every operation here treats the axes S and C as a batch, so no station's result can depend on another's
channels. All else that a station uses is an `Agreement`, which follows from the messages.
`distributed/__init__.py` defines the sizes in the shapes, and `duality/layer.py` the symbols.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpct.learned.distributed.controller import LOCAL_LAYERS, LocalController
from torchpct.learned.distributed.coordination import TINY, Agreement, Message, shift_decay
from torchpct.learned.distributed.knowledge import Measured
from torchpct.network.algebra import abs2, safe_sqrt, unit_vectors
from torchpct.solvers.initialisers import left_vectors

_LOADING = 1e-12  # of a covariance's trace, which keeps it invertible


class Beams(NamedTuple):
    """A station's vectors w [S, C, Q, W] for the users that it serves, and their gains.

    Attributes:
        vectors: w.
        amplitudes: [S, C, Q], gᴴw at the vector's own user, which is real.
        powers: [S, C, Q], ‖w‖².
        gains: [S, C, Q, K], the interference at each user, with what passes through the estimation error.
    """

    vectors: Tensor
    amplitudes: Tensor
    powers: Tensor
    gains: Tensor


class _Targets(NamedTuple):
    """What the agreement expects for the users that a station serves, each [S, C, Q].

    Attributes:
        powers, amplitudes, costs: the station's `Agreement.parts` and `Agreement.costs`.
        sinr, interference: the user's, the latter with the noise.
        other_signal, other_interference: what the other stations add, the latter with the noise.
        weights: `Agreement.weights`.
        features: those of the controller that stay the same in every local layer.
    """

    powers: Tensor
    amplitudes: Tensor
    costs: Tensor
    sinr: Tensor
    interference: Tensor
    other_signal: Tensor
    other_interference: Tensor
    weights: Tensor
    features: list[Tensor]


class Station:
    """The computations of each station, on what it has `measured`."""

    def __init__(self, measured: Measured, serves: Tensor, alone: Tensor, most_users: int) -> None:
        """`serves` [S, C, K] marks its users, and `alone` those that it alone serves. `most_users` is Q."""
        self._measured = measured
        used, users = serves.sort(dim=2, descending=True, stable=True)
        self._users, self._used = users[..., :most_users], used[..., :most_users]
        self._select = nn.functional.one_hot(self._users, serves.shape[2]).double() * self._used[..., None]
        self._rows = self._first_rows(serves, alone)

    def _first_rows(self, serves: Tensor, alone: Tensor) -> Tensor:
        """The effective channels uᴴH as rows [S, C, K, N, W], until users feed back their receivers u.

        A user that the station serves alone takes its channel's strongest direction, and one that it serves
        with others its first antenna. Their other rows are 0. Any other user counts with the mean over its
        antennas.
        """
        channel = self._measured.channel
        antennas = channel.shape[3]
        if antennas == 1:
            return channel
        identity = torch.eye(antennas, dtype=channel.dtype, device=channel.device)
        strongest = left_vectors(channel / channel.detach().abs().amax((3, 4), True).clamp(min=1e-300), 1)[
            ..., 0
        ]
        own = identity[:, :1] * strongest.where(alone[..., None], identity[0]).conj()[..., None, :]
        return own.where(serves[..., None, None], identity / antennas**0.5) @ channel

    def take_receivers(self, receivers: Tensor) -> None:
        """Use the receivers [S, K, N] that the users fed back. Those that are 0 were not sent."""
        first = receivers.conj()[:, None, :, None] @ self._measured.channel
        rows = nn.functional.pad(first, (0, 0, 0, receivers.shape[2] - 1))
        self._rows = rows.where((receivers != 0).any(2)[:, None, :, None, None], self._rows)

    def of_served(self, values: Tensor) -> Tensor:
        """From [S, C or 1, K] to [S, C, Q]. The places that only pad Q repeat other users' values."""
        return values.expand(-1, self._users.shape[1], -1).gather(2, self._users)

    def of_all(self, values: Tensor) -> Tensor:
        """From [S, C, Q, n] to [S, C, K, n], with 0 for the users that it does not serve."""
        return self._select.mT.to(values.dtype) @ values

    def beams(self, dual_powers: Tensor, price: Tensor) -> Beams:
        """w_j = (μI + Σ_k λ_k T_k + Σ_k≠j λ_k g_k g_kᴴ)⁻¹ g_j, for λ [S, C or 1, K] and μ [S, C].

        T is the error's covariance. Leaving out the user's own term only scales w_j, in the way that is best
        if several stations serve it.
        """
        rows, error = self._rows, self._measured.error
        identity = torch.eye(rows.shape[4], dtype=torch.float64, device=rows.device)
        covariance = (rows * dual_powers[..., None, None]).flatten(2, 3).mH @ rows.flatten(2, 3)
        if error is not None:
            leak = (error * dual_powers[..., None, None]).sum(2)
            covariance = covariance + (leak * identity if error.shape[3] == 1 else leak)
        loading = price + _LOADING * covariance.diagonal(dim1=2, dim2=3).real.sum(2)
        own = rows[:, :, :, 0].take_along_dim(self._users[..., None], 2) * self._used[..., None]
        mmse = torch.linalg.solve_ex(covariance + loading[..., None, None] * identity, own.mH).result.mT
        amplitudes = (own * mmse).sum(3).real
        mse = (1 - self.of_served(dual_powers) * amplitudes).clamp(min=1e-10)
        vectors = mmse / mse[..., None]
        powers = abs2(vectors).sum(3)
        gains = abs2(vectors @ rows.flatten(2, 3).mT).unflatten(3, rows.shape[2:4]).sum(4) * (
            1 - self._select
        )
        if error is not None and error.shape[3] == 1:
            gains = gains + powers[..., None] * error.real.flatten(2)[:, :, None]
        elif error is not None:
            products = (vectors.conj()[..., None] * vectors[..., None, :]).flatten(3)
            gains = gains + (products @ error.flatten(3).mT.to(products.dtype)).real
        return Beams(vectors, amplitudes / mse, powers, gains)

    def message(self, agreed: Agreement) -> tuple[Message, Tensor]:
        """The message of a round, and the beams [S, C, K, W] that it describes."""
        beams = self.beams(agreed.dual_powers[:, None], agreed.prices)
        amplitudes, powers = self.of_all(torch.stack([beams.amplitudes, beams.powers], 3)).unbind(3)
        scales = self.of_served(agreed.scales(powers))
        sent = self.of_all(beams.vectors * safe_sqrt(scales)[..., None])
        return Message(amplitudes, powers, (scales[:, :, None] @ beams.gains)[:, :, 0]), sent

    def final_beams(
        self, agreed: Agreement, controller: LocalController, rounds: int, truncate: bool
    ) -> Tensor:
        """The beams [S, C, K, W] that it sends, within its budget.

        It starts from the agreed powers, and from λ and μ between those of its last message and the agreed
        ones. Each local layer finds how far the log SINRs of its true beams lag behind the agreed ones, if
        the other stations do as agreed. With the controller's outputs a and b, it then takes the steps

            log p += (0.3 + a) lag + b,    log λ += a' lag + b',    log μ += the mean of b'' over its users.

        Each b is the sum of two outputs. One is multiplied by `shift_decay`, and the other by the relative
        error of the user's signal, which no round removes. The lag and the steps in p are clamped to ±3, and
        the others to ±2. With `truncate`, as in `torchpct fit`, the relative error counts as a constant.
        """
        trust = controller.trust[min(rounds, len(controller.trust) - 1)].sigmoid()
        duals = (agreed.reported_duals ** (1 - trust) * agreed.dual_powers**trust)[:, None]
        price = agreed.reported_prices ** (1 - trust) * agreed.prices**trust
        targets, used = self._targets(agreed, rounds), self._used.double()
        sent, pooling, memory = targets.powers * used, torch.stack([used, targets.weights * used], 2), None
        for layer in range(LOCAL_LAYERS):
            beams = self.beams(duals, price)
            lag, error, features = self._compare(beams, sent, price[..., None], agreed.dual_powers, targets)
            error = error.detach() if truncate else error
            outputs, memory = controller(layer, features, pooling, memory)
            shifts = shift_decay(rounds) * outputs[..., 2:5] + 3 * error[..., None] * outputs[..., 5:]
            (gain, dual_gain), (shift, dual_shift, price_shift) = outputs[..., :2].unbind(3), shifts.unbind(3)
            lag = lag.clamp(-3, 3)
            sent = sent * ((0.3 + gain) * lag + shift).clamp(-3, 3).exp()
            sent = sent / sent.sum(2, keepdim=True).clamp(min=1)
            duals = duals * self.of_all((dual_gain * lag + dual_shift).clamp(-2, 2)[..., None])[..., 0].exp()
            price = price * ((price_shift * used).sum(2) / used.sum(2).clamp(min=1)).clamp(-2, 2).exp()
        vectors = unit_vectors(beams.vectors) * safe_sqrt(sent)[..., None]
        if (budgets := self._measured.antenna_budgets) is not None:
            vectors = vectors * (abs2(vectors).sum(2) / budgets).amax(2).clamp(min=1).rsqrt()[..., None, None]
        return self.of_all(vectors)

    def _targets(self, agreed: Agreement, rounds: int) -> _Targets:
        """The station's part of the agreement."""
        parts, served = agreed.parts, self.of_served
        powers, amplitudes, costs = (
            served(each) + TINY for each in (parts.powers, parts.amplitudes, agreed.costs)
        )
        signal, total, weights, lag = (
            served(each[:, None]) for each in (agreed.signal, agreed.interference, agreed.weights, agreed.lag)
        )
        foreign = 1 + (total - served(parts.interference)).clamp(min=0)
        sinr, (antennas, width) = (signal.square() + TINY) / (1 + total), self._rows.shape[3:]
        features = [
            *(sinr.log() / 2, (weights + 1e-3).log() / 2, lag, amplitudes / (signal + TINY)),
            *(foreign.log() / 2, foreign / (1 + total)),
            (self._used.sum(2, keepdim=True).clamp(min=1).double() / width).log(),
            *sinr.new_tensor([rounds == 0, 2 / (1 + rounds), 1 / antennas]),
        ]
        others = (signal - amplitudes).clamp(min=0)
        return _Targets(powers, amplitudes, costs, sinr, 1 + total, others, foreign, weights, features)

    def _compare(
        self, beams: Beams, sent: Tensor, price: Tensor, dual_powers: Tensor, targets: _Targets
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The lag and the signal's relative error, [S, C, Q], at the powers `sent`, and all the features."""
        scales = sent / (beams.powers + TINY)
        amplitudes = beams.amplitudes * safe_sqrt(scales) + TINY
        interference = targets.other_interference + self.of_served(
            (scales[:, :, None] @ beams.gains)[:, :, 0]
        )
        lag = (targets.sinr * interference / (amplitudes + targets.other_signal).square()).log()
        spent = price * sent + TINY
        cost = spent + scales * (beams.gains @ dual_powers[:, None, :, None])[..., 0]
        leaked = beams.gains.gather(3, self._users[..., None])[..., 0]
        error_share = leaked / (leaked + beams.amplitudes.square() + TINY)
        features = [
            *(
                2 * lag,
                2 * (amplitudes / targets.amplitudes).log(),
                2 * (interference / targets.interference).log(),
            ),
            *((cost / (targets.costs + price * targets.powers)).log(), spent / cost),
            *(((sent + TINY) / targets.powers).log(), (sent.sum(2, keepdim=True) + 1e-6).log()),
            2 * error_share,
        ]
        return (
            lag,
            safe_sqrt(error_share),
            torch.stack(torch.broadcast_tensors(*targets.features, *features), 3),
        )
