"""The classic utilities: sum, means, minimum, proportional and α-fairness."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpct.errors import InputError
from torchpct.utilities.base import Utility
from torchpct.utilities.constants import as_text, check_number
from torchpct.utilities.expression import RateBatch, Symbols, Unary
from torchpct.utilities.graph import Graph
from torchpct.utilities.terms import RATES, Argument, Log, Power, Terms, as_terms, check_non_negative


@dataclass(frozen=True, init=False)
class Reduction(Unary, Utility):
    """A function of the entries x₁ … x_n of `of`, which are the users' rates by default."""

    of: Terms
    _name: ClassVar[str]
    _degree_one: ClassVar[bool] = True  # f(cx) = c f(x)

    def __init__(self, of: Argument = RATES) -> None:
        object.__setattr__(self, "of", as_terms(of))
        self.__post_init__()

    @property
    def _lower_bound(self) -> float:
        return self.of._lower_bound

    @property
    def _homogeneous(self) -> bool:
        return self._degree_one and self.of._homogeneous

    @property
    def _scale_free(self) -> bool:
        # A new unit shifts all logarithms alike, and only sums and order statistics accept logarithms.
        return self.of._homogeneous or (isinstance(self.of, Log) and self.of.of._homogeneous)

    def _text(self, before: str = "", after: str = "") -> str:
        """The text `name(before, of, after)`, without the arguments that are empty or default."""
        arguments = ", ".join(filter(None, [before, "" if self.of == RATES else str(self.of), after]))
        return f"{self._name}({arguments})" if arguments else self._name

    def __str__(self) -> str:
        return self._text()


def lower_bound_of_sum(terms: Terms) -> float:
    """A lower bound on the sum of one or more entries."""
    return terms._lower_bound if terms._lower_bound >= 0 else -math.inf


class _Separable(Reduction):
    """Σ f(x_k), where `_summands` is the vector of the f(x_k)."""

    @property
    def _summands(self) -> Terms:
        return self.of

    @property
    def _lower_bound(self) -> float:
        return lower_bound_of_sum(self._summands)

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self._summands._evaluate(batch).sum()

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        return graph.sum(self._summands._nodes(graph, symbols))

    def _convex(self, symbols: Symbols) -> Any:
        return self._summands._convex(symbols).sum()


class Sum(_Separable):
    """Σ x_k: the sum-rate."""

    _name = "sum"

    def _slqp_count(self, users: int) -> int | None:
        return users if self.of == RATES else None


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

    def _slqp_count(self, users: int) -> int | None:
        return 1 if self.of == RATES else None

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.of._evaluate(batch).filled(math.inf).min(-1).values

    def _node(self, graph: Graph, symbols: Symbols) -> int:
        return graph.smallest(self.of._nodes(graph, symbols), 1)

    def _convex(self, symbols: Symbols) -> Any:
        return self.of._convex(symbols).min()


class _OfNonNegative(Reduction):
    """A reduction that is defined only for entries of at least 0."""

    _undefined_below_zero = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_non_negative(self.of, self._name)


class ProportionalFair(_OfNonNegative, _Separable):
    """Σ ln x_k, which is −∞ if any x_k is 0."""

    _name = "pf"
    _degree_one = False

    @property
    def _summands(self) -> Terms:
        return Log(self.of)


@dataclass(frozen=True, init=False)
class AlphaFair(_Separable):
    """Σ x_k^(1 − α) / (1 − α), for α ≥ 0.

    It is the sum at α = 0 and proportional fairness at α = 1, and tends to max-min fairness as α grows.
    """

    alpha: float
    _name = "alpha_fair"
    _undefined_below_zero = True
    _degree_one = False

    def __init__(self, alpha: float, of: Argument = RATES) -> None:
        object.__setattr__(self, "alpha", check_number(alpha, "alpha"))
        super().__init__(of)
        if self.alpha < 0:
            raise InputError(f"alpha_fair is convex for alpha = {self.alpha:g}: use an alpha of 0 or more")
        if self.alpha:
            check_non_negative(self.of, self._name)

    @property
    def _summands(self) -> Terms:
        if self.alpha == 1:
            return Log(self.of)
        return Power(self.of, 1 - self.alpha) if self.alpha else self.of

    def __str__(self) -> str:
        return self._text(before=as_text(self.alpha))


class _PowerMean(_OfNonNegative):
    """The geometric or harmonic mean, which is an increasing function of the α-fair sum for `_alpha`.

    Where the mean is the outermost function, the back ends maximise that sum in its place.
    """

    _alpha: ClassVar[float]

    @property
    def _equivalent_objective(self) -> Utility:
        return AlphaFair(self._alpha, self.of)

    def _equivalent_objective_after(self, loss: Tensor, batch: RateBatch) -> Tensor:
        """The α-fair sum where the mean has fallen by `loss`, but to no less than 1e-6 of itself."""
        # The goal has the same value where every entry is the mean.
        entries, now = self.of._evaluate(batch), self._evaluate(batch)
        mean = (now - loss).maximum(1e-6 * now)[..., None].expand_as(entries.values)
        return entries._replace(values=mean.log() if self._alpha == 1 else -1 / mean).sum()

    def _convex(self, symbols: Symbols) -> Any:
        import cvxpy as cp

        entries, mean = self.of._convex(symbols), cp.geo_mean if self._alpha == 1 else cp.harmonic_mean
        return mean(entries) if entries.size > 1 else entries.sum()


class GeometricMean(_PowerMean):
    """(Π x_k)^(1/n)."""

    _name = "geomean"
    _alpha = 1

    def _evaluate(self, batch: RateBatch) -> Tensor:
        return self.of._evaluate(batch).map_positive(torch.log, -math.inf).mean().exp()


class HarmonicMean(_PowerMean):
    """n / Σ (1 / x_k).

    It is 0 if any x_k is 0.
    """

    _name = "harmonic_mean"
    _alpha = 2

    def _evaluate(self, batch: RateBatch) -> Tensor:
        reciprocals = self.of._evaluate(batch).map_positive(torch.reciprocal, math.inf)
        return reciprocals.mean().reciprocal()


# Those that `parse_utility` reads, each by its `_name`.
NAMED = (Sum, Mean, Minimum, ProportionalFair, GeometricMean, HarmonicMean, AlphaFair)
