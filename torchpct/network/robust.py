"""The four designs for a network with estimation error, and their objectives over draws of that error.

`network/system.py` defines the sizes in the shapes.
"""

import math
import re
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.network import rates
from torchpct.network.network import Network
from torchpct.network.sampling import RateSampler, rate_sampler
from torchpct.network.system import System
from torchpct.utilities import Utility

_BLOCK_ENTRIES = 2**16  # of the channel


class Design(NamedTuple):
    """What `robust=` names: "none", "bound", "mean", or "outage" with the probability of a missed rate.

    That probability, `outage`, is 0 for the other kinds.
    """

    kind: str = "bound"
    outage: float = 0.0

    @classmethod
    def parse(cls, text: str) -> "Design":
        """The design that a user's text names."""
        if text in ("none", "bound", "mean"):
            return cls(text)
        found = (
            re.fullmatch(r"outage\(\s*(\d+\.?\d*|\.\d+)\s*%\s*\)", text) if isinstance(text, str) else None
        )
        if found is None or not 1 <= float(found[1]) <= 50:
            raise InputError(
                f"robust is {text!r}: choose none, bound, mean, or outage(q%) with q from 1 to 50, "
                "as in outage(10%)."
            )
        return cls("outage", float(found[1]) / 100)

    def __str__(self) -> str:
        return f"outage({100 * self.outage:g}%)" if self.outage else self.kind

    @property
    def stochastic(self) -> bool:
        """Whether its objective is taken over draws of the error."""
        return self.kind in ("mean", "outage")

    def check(self, network: Network) -> None:
        """Refuse a stochastic design for a network that has no error to draw."""
        if self.stochastic and not network._has_error:
            raise InputError(
                f"robust={self} needs an estimation error, and this network has none: give error_variance "
                "(--error-key) or csi_error (--csi-error), or leave robust out."
            )

    def objective(
        self, system: System, utility: Utility, drawn: Tensor, beams: Tensor, smoothing: float = 0
    ) -> tuple[Tensor, Tensor]:
        """The rates [S, G] that a stochastic design reports and its objective [S], from rates [draw, S, G].

        For "mean" they are the mean rates and the mean utility. For "outage" they are each user's quantile q
        at ε = `outage`, and the utility of those.

        A `smoothing` s > 0 gives an outage a less noisy gradient. Its q is then the mean of the sorted draws
        from ε/2 to 3ε/2, and its objective the mean over the draws r of the utility of q + s (r − mean r).
        """
        mean = drawn.mean(0)
        if self.kind == "mean":
            return mean, rates.utility_of_rates(system, utility, drawn, beams).mean(0)
        # The i-th smallest of n draws is missed with the probability i / (n + 1).
        ends = (0.5, 1.5) if smoothing else (1, 1)
        first, last = (max(round(end * self.outage * (len(drawn) + 1)), 1) for end in ends)
        quantile = drawn.topk(last, 0, largest=False).values[first - 1 :].mean(0)
        if not smoothing:
            return quantile, rates.utility_of_rates(system, utility, quantile, beams)
        # Utilities such as the geometric mean need rates that stay positive.
        perturbed = (quantile + smoothing * (drawn - mean)).maximum(quantile / 4)
        return quantile, rates.utility_of_rates(system, utility, perturbed, beams).mean(0)


class StochasticProblem(NamedTuple):
    """A network without its true channel, its normalised problem, a stochastic design and the draws' seed."""

    network: Network
    system: System
    utility: Utility
    design: Design
    seed: int

    def sampler(self) -> RateSampler:
        return rate_sampler(self.network, self.system, self.seed)

    def reseeded(self, offset: int) -> "StochasticProblem":
        """The same problem with other draws."""
        return self._replace(seed=self.seed + offset)

    def blocks(self) -> list[tuple[slice, "StochasticProblem"]]:
        """Consecutive samples with their problem, so few at a time that their draws stay in the cache."""
        size = max(1, _BLOCK_ENTRIES // self.network.channel[0].numel())
        if size >= len(self.system):
            return [(slice(None), self)]
        blocks = [slice(first, first + size) for first in range(0, len(self.system), size)]
        return [
            (rows, self._replace(network=self.network[rows], system=self.system[rows])) for rows in blocks
        ]

    def evaluate(self, beams: Tensor, fewer: int = 1) -> tuple[Tensor, Tensor]:
        """`Design.objective` on the draws of `seed`, in double precision.

        An outage ε takes 500/ε draws, and the mean 12,288 / min(users, 32), each divided by `fewer`. The
        draws' own rates are in single precision where that is faster.
        """
        outage, users = self.design.outage, self.system.serving.shape[1]
        count = (math.ceil(500 / outage) if outage else 12_288 // min(users, 32)) // fewer
        parts = []
        for rows, block in self.blocks():
            drawn = block.sampler()(beams[rows].to(torch.complex64), count).double()
            parts.append(self.design.objective(block.system, self.utility, drawn, beams[rows]))
        reported, value = map(torch.cat, zip(*parts, strict=True))
        return reported, value
