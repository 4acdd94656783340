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
from torchpct.network.estimation import drawn_truth, rates_on
from torchpct.network.network import Network
from torchpct.network.system import System
from torchpct.utilities import Utility

_BATCH_ENTRIES = 2**18  # of the channel, in the draws that are scored in one call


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
        if self.stochastic and network._without_error() is network:
            raise InputError(
                f"robust={self} needs an estimation error, and this network has none: give error_variance "
                "(--error-key) or csi_error (--csi-error), or leave robust out."
            )

    def objective(
        self, system: System, utility: Utility, drawn: Tensor, beams: Tensor, window: float = 0
    ) -> tuple[Tensor, Tensor]:
        """The rates [S, G] that a stochastic design reports and its objective [S], from rates [draw, S, G].

        For "mean" they are the mean rates and the mean utility. For "outage" they are each user's quantile
        and the utility of those. The quantile at ε = `outage` is the mean of the sorted draws from
        ε(1 − window) to ε(1 + window), which has a less noisy gradient than one draw.
        """
        if self.kind == "mean":
            return drawn.mean(0), rates.utility_of_rates(system, utility, drawn, beams).mean(0)
        # The i-th smallest of n draws is missed with the probability i / (n + 1).
        first, last = (
            max(round(self.outage * (1 + side * window) * (len(drawn) + 1)), 1) for side in (-1, 1)
        )
        quantile = drawn.topk(last, 0, largest=False).values[first - 1 :].mean(0)
        return quantile, rates.utility_of_rates(system, utility, quantile, beams)

    def evaluate(
        self, network: Network, system: System, utility: Utility, beams: Tensor, seed: int, fewer: int = 1
    ) -> tuple[Tensor, Tensor]:
        """`objective` on 1,000 seeded draws, or on as many as put 500 below the quantile.

        That number of draws is divided by `fewer`.
        """
        count = (math.ceil(500 / self.outage) if self.outage else 1000) // fewer
        parts = []
        for rows in sample_blocks(network):
            sampler = RateSampler(network[rows], system[rows], seed)
            parts.append(self.objective(system[rows], utility, sampler(beams[rows], count), beams[rows]))
        reported, value = map(torch.cat, zip(*parts, strict=True))
        return reported, value


def sample_blocks(network: Network) -> list[slice]:
    """Consecutive samples, so few at a time that 16 draws of them stay in the CPU's cache."""
    size = max(1, _BATCH_ENTRIES // (16 * network.channel[0].numel()))
    return [slice(first, first + size) for first in range(0, len(network), size)]


class RateSampler:
    """The rates of beams on fresh, seeded draws of the true channel.

    Every sample gets the same normal numbers, so its rates do not depend on the rest of its batch.
    """

    def __init__(self, network: Network, system: System, seed: int) -> None:
        self._network, self._system = network, system
        self._generator = torch.Generator().manual_seed(seed % 2**63)
        self._copies: dict[int, tuple[Network, System]] = {}

    def __call__(self, beams: Tensor, count: int) -> Tensor:
        """[draw, S, G] in bit/s/Hz for normalised beams, differentiable in them and in the network."""
        channel = self._network.channel
        # The numbers are drawn in groups whose size does not depend on the batch.
        size = max(1, _BATCH_ENTRIES // (4 * channel[0].numel()))
        sizes = [min(size, count - first) for first in range(0, count, size)]
        return torch.cat([self._draw(beams, each) for each in sizes])

    def _draw(self, beams: Tensor, count: int) -> Tensor:
        """The rates [count, S, G] on one group of draws, scored as one batch."""
        network, samples = self._network, len(beams)
        if count not in self._copies:
            rows = torch.arange(samples, device=beams.device).repeat(count)
            self._copies[count] = network[rows], self._system[rows]
        shape = (count, 1, *network.channel.shape[1:])
        normal = torch.randn(shape, generator=self._generator, dtype=torch.complex64, device="cpu").to(
            beams.device
        )
        truth = drawn_truth(network, normal).flatten(0, 1)
        return rates_on(truth, *self._copies[count], beams.repeat(count, 1, 1, 1, 1)).unflatten(
            0, (count, samples)
        )
