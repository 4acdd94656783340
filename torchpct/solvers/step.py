"""One iteration of the paper's algorithms: the same module is a solver's step and a network's layer.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpct.errors import InputError
from torchpct.network import rates
from torchpct.network.channels import Receivers
from torchpct.network.system import System
from torchpct.solvers.rate_caps import trim_to_cap
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings, Update
from torchpct.updates.surrogates import SURROGATES
from torchpct.utilities import Utility


class State(NamedTuple):
    """An iterate. Every field has the sample as its first axis.

    Attributes:
        beams: [S, F, G, D, M].
        filters, sinr: their receivers.
        utility: [S], their utility.
        previous: the beams one step ago. They equal `beams` at the start and after a rejected step.
        previous_filters: the receivers of those.
        streak: [S], steps accepted in a row.
        solved: [S], whether the last V-update was solved. It is True at the start.
        hint: [S, ·], the warm start of the next V-update. It is empty for a cold start.
    """

    beams: Tensor
    filters: Tensor
    sinr: Tensor
    utility: Tensor
    previous: Tensor
    previous_filters: Tensor
    streak: Tensor
    solved: Tensor
    hint: Tensor

    @classmethod
    def at(cls, system: System, utility: Utility, beams: Tensor) -> "State":
        """The state at `beams`, as the start of an iteration."""
        filters, sinr = rates.receivers(system, beams)
        value = rates.utility_of_rates(system, utility, system.rate.message_rates(sinr.log1p()), beams)
        streak = torch.zeros(len(beams), dtype=torch.long, device=beams.device)
        return cls(
            beams, filters, sinr, value, beams, filters, streak, streak == 0, sinr.new_empty(len(beams), 0)
        )

    def rates(self, system: System) -> Tensor:
        """The rates of the beams, [S, G] in bit/s/Hz."""
        return system.rate.message_rates(self.sinr.log1p())

    def where(self, chosen: Tensor, other: "State") -> "State":
        """This state for the `chosen` samples and `other` for the rest."""
        if chosen.all():
            return self
        return State(*(torch.where(_per_sample(chosen, a), a, b) for a, b in zip(self, other, strict=True)))


class Step(nn.Module):
    """Update the receivers in closed form, then the beams by a convex solve.

    The receivers are those of V + β(V − V_previous), moved on by ρ(χ − χ_previous). With the
    `extrapolation` β and the `receiver_step` ρ at their initial 0, this is the paper's algorithm.
    A step that would lower the utility or break a floor is rejected, and the iterate stays. So is an unsolved
    V-update under `Constraints`. V are the beams, and χ the receive filters.

    Args:
        algorithm: "mqft", "wmse", "qft" or "lft".
        trainable: whether β and ρ are parameters.
    """

    def __init__(self, algorithm: str, trainable: bool = False) -> None:
        super().__init__()
        self.algorithm = check_algorithm(algorithm)
        device = None if trainable else "cpu"  # a solver's step does not follow the default device
        self.extrapolation = nn.Parameter(torch.zeros((), device=device), requires_grad=trainable)
        self.receiver_step = nn.Parameter(torch.zeros((), device=device), requires_grad=trainable)

    def forward(
        self,
        system: System,
        utility: Utility,
        state: State,
        settings: Settings,
        momentum: Tensor | None = None,
    ) -> State:
        """Take the step. `momentum` [S] takes the place of β."""
        anchor, receivers = state.beams, Receivers(state.filters, state.sinr)
        extrapolation = self.extrapolation if momentum is None else _per_sample(momentum, anchor)
        if _in_use(extrapolation):
            anchor = anchor + extrapolation * (anchor - state.previous)
            receivers = rates.receivers(system, anchor)
        if _in_use(self.receiver_step):
            move = self.receiver_step * (state.filters - state.previous_filters)
            receivers = receivers._replace(filters=receivers.filters + move)
        return advance(self.algorithm, system, utility, state, anchor, receivers, settings)


def advance(
    algorithm: str,
    system: System,
    utility: Utility,
    state: State,
    anchor: Tensor,
    receivers: Receivers,
    settings: Settings,
    safeguard: bool = True,
) -> State:
    """Maximise the surrogate for these `receivers` near the beams `anchor`, and `accept` the result."""
    surrogate = replace(SURROGATES[algorithm](system, anchor, receivers), hint=state.hint)
    return accept(system, utility, state, maximise(system, utility, surrogate, settings), safeguard)


def accept(system: System, utility: Utility, state: State, update: Update, safeguard: bool = True) -> State:
    """Move to a V-update's beams, unless they break a floor or, under the `safeguard`, lower the utility.

    The beams are first trimmed to any rate cap. Under `Constraints`, an unsolved update is always rejected.
    Without the `safeguard`, only a solved one may lower the utility.
    """
    new = State.at(system, utility, trim_to_cap(system, update.beams))
    accepted = new.utility >= state.utility
    if not safeguard:
        accepted |= update.solved
    if system.power.cones is not None:
        accepted &= update.solved
    if system.rate.floors is not None:
        accepted &= (new.rates(system) >= system.rate.floors).all(-1)
    moved = new._replace(previous=state.beams, previous_filters=state.filters, streak=state.streak + 1)
    kept = state._replace(previous=state.beams, previous_filters=state.filters, streak=new.streak)
    chosen = moved.where(accepted, kept._replace(hint=new.hint))
    return chosen._replace(solved=update.solved, hint=new.hint if update.hint is None else update.hint)


def check_algorithm(algorithm: str) -> str:
    """Return the name if it is one of the paper's algorithms, and raise otherwise."""
    if not isinstance(algorithm, str) or algorithm not in SURROGATES:
        raise InputError(f"There is no algorithm {algorithm!r}: choose from {', '.join(SURROGATES)}.")
    return algorithm


def _in_use(parameter: Tensor) -> bool:
    """Whether a step parameter has an effect on the result or on its gradient."""
    return (parameter.requires_grad and torch.is_grad_enabled()) or bool(parameter.any())


def _per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Shape `values` [S] to broadcast against `like` [S, ...]."""
    return values.view(-1, *[1] * (like.ndim - 1))
