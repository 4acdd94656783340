"""What `solve` returns."""

from dataclasses import dataclass
from enum import StrEnum

from torch import Tensor


class Status(StrEnum):
    """How the work on one sample ended."""

    CONVERGED = "converged"
    DONE = "done"
    ITERATION_LIMIT = "iteration_limit"
    SLOWED = "slowed"
    STALLED = "stalled"
    FLOORS_UNMET = "floors_unmet"
    FAILED = "failed"
    INFEASIBLE = "infeasible"

    @property
    def failed(self) -> bool:
        """Whether the answer falls short of what was asked for."""
        return self in (Status.STALLED, Status.FLOORS_UNMET, Status.FAILED, Status.INFEASIBLE)

    @property
    def remedy(self) -> str:
        """What the status means, and what to do about it."""
        return _REMEDIES[self]

    @property
    def _code(self) -> int:
        """The number that stands for it in a tensor."""
        return _CODES[self]


_CODES = {status: code for code, status in enumerate(Status)}
_REMEDIES = {
    Status.CONVERGED: "The answer is at a local optimum of the utility.",
    Status.SLOWED: "The steps became small before a local optimum. Use auto, or a lower tolerance.",
    Status.DONE: "The method ran its fixed number of steps.",
    Status.ITERATION_LIMIT: "The iteration limit ended the run. More iterations may raise the utility.",
    Status.STALLED: "A V-update failed, so the last good iterate was kept. Check the units of the channel "
    "and noise, or try another method or back end.",
    Status.FLOORS_UNMET: "The rate floors were not met, and this is the closest answer found. Lower the "
    "floors, raise the budget or try more starts.",
    Status.FAILED: "The utility is not finite. Check the units of the channel and noise, and that no user "
    "with rate 0 enters a logarithm.",
    Status.INFEASIBLE: "The constraints are not met. Zero beamformers mean that none within the budgets meet "
    "them: loosen them or raise the budget. A model that breaks them needs a V-update after it.",
}


@dataclass(frozen=True)
class Solution:
    """The answer for a batch of networks. Band and stream axes appear only where there are several.

    Attributes:
        beamformers: [sample, (band,) user, tx_ant(, stream)] in √W.
        powers: [sample, user] in W, summed over bands and streams.
        rates: [sample, user] in bit/s/Hz, of these beamformers.
        utility: [sample].
        iterations: [sample], the steps taken.
        status: one for each sample.
        history: [sample, step], the utility at the start and after each step. A sample that has
            stopped repeats its last value.
        seconds: [step], the time at which the batch reached each column of `history`.
        solve_seconds: wall time, without imports and compilation.
        combiners: for an uplink, the MMSE combiners u, [sample, (band,) user, rx_ant(, stream)] in 1/√W. A
            stream's estimate is uᴴy, once the earlier streams of its user have been taken out of y.
        differentiable: [sample] under an implicit gradient, as `auto`'s is, whether the sample converged
            to an answer that settles every rate.
        true_rates: [sample, user] in bit/s/Hz, the rates of these beamformers on the network's
            `true_channel`, or None if it has none.
        stage: for `auto`, the name of the stage whose start led to each sample's answer. The stages may
            change between releases.
        exchanged: [sample], for `distributed` the real numbers that the busiest station sent in all rounds.
        stationarity: [sample], the share of the utility that a second-order model finds left to gain near
            the answer. It is infinite where it was not measured.
        extras: the other tensors [sample, ...] of a model that returned a dict, by their keys, or None. They
            include its "channel" only if it changed that.
    """

    beamformers: Tensor
    powers: Tensor
    rates: Tensor
    utility: Tensor
    iterations: Tensor
    status: tuple[Status, ...]
    history: Tensor
    seconds: Tensor
    solve_seconds: float
    combiners: Tensor | None = None
    differentiable: Tensor | None = None
    stationarity: Tensor | None = None
    true_rates: Tensor | None = None
    stage: tuple[str, ...] | None = None
    exchanged: Tensor | None = None
    extras: dict[str, Tensor] | None = None
