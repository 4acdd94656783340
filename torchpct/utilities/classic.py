"""The classic utilities: sum, means, minimum, proportional and α-fairness."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.base import Utility
from torchpct.utilities.constants import check_number, show
from torchpct.utilities.expression import RateBatch, Symbols
from torchpct.utilities.graph import Graph
from torchpct.utilities.terms import RATES, Argument, Log, Terms, as_terms, check_non_negative


@dataclass(frozen=True, init=False)
class Reduction(Utility):
    """A function of the entries x₁ … x_n of `of`, which are the users' rates by default."""

    of: Terms
    _name: ClassVar[str]
    _linear: ClassVar[bool] = True  # f(cx) = c f(x)

    def __init__(self, of: Argument = RATES) -> None:
        object.__setattr__(self, "of", as_terms(of))
        self.__post_init__()

    @property
    def _parts(self) -> tuple[Terms]:
        return (self.of,)

    @property
    def _lowest(self) -> float:
        return self.of._lowest

    @property
    def _homogeneous(self) -> bool:
        return self._linear and self.of._homogeneous

    @property
    def _scale_free(self) -> bool:
        # A new unit shifts all logarithms alike, and only sums and order statistics accept logarithms.
        return self.of._homogeneous or (isinstance(self.of, Log) and self.of.of._homogeneous)

    def _text(self, before: str = "", after: str = "") -> str:
        arguments = ", ".join(filter(None, [before, "" if self.of == RATES else str(self.of), after]))
        return f"{self._name}({arguments})" if arguments else self._name

    def __str__(self) -> str:
        return self._text()


def lowest_sum(terms: Terms) -> float:
    """A lower bound on the sum of one or more entries."""
    return terms._lowest if terms._lowest >= 0 else -math.inf


class Sum(Reduction):
    """Σ x_k: the sum-rate."""

    _name = "sum"

    @property
    def _lowest(self) -> float:
        return lowest_sum(self.of)

    def _plain_count(self, users: int) -> int | None:
        return users if self.of == RATES else None

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.of._evaluate(batch).sum()

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        return graph.sum(self.of._nodes(graph, symbols))

    def _convex(self, symbols: Symbols) -> Any:
        return self.of._convex(symbols).sum()


class Mean(Reduction):
    """Σ x_k / n."""

    _name = "mean"

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.of._evaluate(batch).mean()

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        nodes = self.of._nodes(graph, symbols)
        return graph.sum(nodes, [1 / len(nodes)] * len(nodes))

    def _convex(self, symbols: Symbols) -> Any:
        entries = self.of._convex(symbols)
        return entries.sum() / entries.size


class Minimum(Reduction):
    """min x_k: max-min fairness."""

    _name = "min"

    def _plain_count(self, users: int) -> int | None:
        return 1 if self.of == RATES else None

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.of._evaluate(batch).filled(math.inf).min(-1).values

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        return graph.smallest(self.of._nodes(graph, symbols), 1)

    def _convex(self, symbols: Symbols) -> Any:
        return self.of._convex(symbols).min()


class _OfNonNegative(Reduction):
    _needs_positive = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_non_negative(self.of, self._name)


class ProportionalFair(_OfNonNegative):
    """Σ ln x_k, which is −∞ if any x_k is 0."""

    _name = "pf"
    _linear = False

    @property
    def _lowest(self) -> float:
        return lowest_sum(Log(self.of))

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return Log(self.of)._evaluate(batch).sum()

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        return graph.sum(Log(self.of)._nodes(graph, symbols))

    def _convex(self, symbols: Symbols) -> Any:
        return Log(self.of)._convex(symbols).sum()


@dataclass(frozen=True, init=False)
class AlphaFair(Reduction):
    """Σ x_k^(1 − α) / (1 − α), for α ≥ 0.

    It is the sum at α = 0 and proportional fairness at α = 1, and tends to max-min fairness as α grows.
    """

    alpha: float
    _name = "alpha_fair"
    _needs_positive = True
    _linear = False

    def __init__(self, alpha: float, of: Argument = RATES) -> None:
        object.__setattr__(self, "alpha", check_number(alpha, "alpha"))
        super().__init__(of)
        if self.alpha < 0:
            raise InputError(f"alpha_fair is convex for alpha = {self.alpha:g}: use an alpha of 0 or more")
        if self.alpha:
            check_non_negative(self.of, self._name)

    @property
    def _special(self) -> Utility | None:
        return Sum(self.of) if self.alpha == 0 else ProportionalFair(self.of) if self.alpha == 1 else None

    @property
    def _lowest(self) -> float:
        if self._special:
            return self._special._lowest
        return 0.0 if self.alpha < 1 else -math.inf

    def _evaluate(self, batch: RateBatch) -> Tensor:
        if self._special:
            return self._special._evaluate(batch)
        exponent = 1 - self.alpha
        entries = self.of._evaluate(batch)
        return entries.map_positive(lambda x: x**exponent / exponent, 0 if exponent > 0 else -math.inf).sum()

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        if self._special:
            return self._special._node(graph, symbols)
        return graph.sum([graph.power(node, 1 - self.alpha) for node in self.of._nodes(graph, symbols)])

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        if self._special:
            return self._special._convex(symbols)
        entries, exponent = self.of._convex(symbols), 1 - self.alpha
        # CVXPY rounds the exponent to a fraction, which must not be 0.
        if abs(exponent) < 1e-6:
            return cp.sum(cp.log(entries) + 1 / exponent)
        return cp.sum(cp.power(entries, exponent, max_denom=2**20)) / exponent

    def __str__(self) -> str:
        return self._text(before=show(self.alpha))


class _PowerMean(_OfNonNegative):
    """A mean that is an increasing function of an α-fair sum, which stands in for it when it is outermost."""

    _alpha: ClassVar[float]

    @property
    def _goal(self) -> Utility:
        return AlphaFair(self._alpha, self.of)

    def _goal_after(self, loss: Tensor, batch: RateBatch) -> Tensor:
        # The goal has the same value where every entry is the mean.
        entries, now = self.of._evaluate(batch), self._evaluate(batch)
        mean = (now - loss).maximum(1e-6 * now)[..., None].expand_as(entries.values)
        return entries._replace(values=mean.log() if self._alpha == 1 else -1 / mean).sum()


class GeometricMean(_PowerMean):
    """(Π x_k)^(1/n)."""

    _name = "geomean"
    _alpha = 1

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.of._evaluate(batch).map_positive(torch.log, -math.inf).mean().exp()

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        entries = self.of._convex(symbols)
        return cp.geo_mean(entries) if entries.size > 1 else entries.sum()


class HarmonicMean(_PowerMean):
    """n / Σ (1 / x_k)."""

    _name = "harmonic_mean"
    _alpha = 2

    def _evaluate(self, batch: RateBatch) -> Tensor:
        reciprocals = self.of._evaluate(batch).map_positive(torch.reciprocal, math.inf)
        return reciprocals.mean().reciprocal()

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        entries = self.of._convex(symbols)
        return cp.harmonic_mean(entries) if entries.size > 1 else entries.sum()
