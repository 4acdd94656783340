"""A method: the function that runs it, and the features that it supports."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, wraps

import numpy as np
from torch import Tensor

from torchpct._support import derivatives
from torchpct.network import Network
from torchpct.network.features import Feature
from torchpct.network.robust import StochasticProblem
from torchpct.network.system import System
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

# What every method supports that iterates V-updates until it converges.
ITERATIVE = frozenset({Feature.START, Feature.IMPLICIT, Feature.THEN, Feature.STOCHASTIC})
# These only change how an answer is scored, so every method supports them. A fast path may not.
_SCORING = frozenset({Feature.RATE_CAP, Feature.PAST_RATES})
_ORDER = list(Feature)
Function = Callable[[System, Utility, Options], Run]
# From another normalised channel of one downlink, [S, F, K, B, N, M], to the beams [S, F·K, M] that `run`
# gives, or to None unless every rate is positive and the utility is finite. The channel must be complex128,
# contiguous and finite.
Shortcut = Callable[[np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class Method:
    """A way to solve a problem.

    Attributes:
        run: from the normalised problem to its answer.
        handles: the features that it supports.
        trained: whether it is a model, which has a depth of its own and is shown the estimation error.
        robust: whether its design takes estimation error into account. If neither this nor `trained` holds,
            it is given the estimate as if that were true.
        refine: a model's own steps from the bound's beams to those of a stochastic design. Any other method
            with `Feature.STOCHASTIC` takes the solver's.
        shortcut: for `prepare`, it does once all the work of `run` that does not depend on the channel. It
            returns None for a problem that has no `Shortcut`.
    """

    run: Function
    handles: frozenset[Feature]
    trained: bool = False
    robust: bool = False
    refine: Callable[[StochasticProblem, Tensor], Tensor] | None = None
    shortcut: Callable[[System, Utility, Options], Shortcut | None] | None = None


def method(*handles: Feature, trained: bool = False, robust: bool = False) -> Callable[[Function], Method]:
    """A decorator that makes a function a `Method`. A line in `methods/registry.py` then gives it a name."""
    return lambda run: Method(run, _SCORING.union(handles), trained, robust)


@dataclass(frozen=True)
class NetworkMethod(Method):
    """A method whose `run` also takes the `network`, for the sites and statistics that a `System` lacks."""

    def given(self, network: Network) -> Method:
        """The method for the problems of this network."""
        run: Callable[..., Run] = self.run
        return Method(partial(run, network=network), self.handles, self.trained, self.robust)


def network_method(*handles: Feature, trained: bool = False) -> Callable[[Callable[..., Run]], NetworkMethod]:
    """Like `method`, for a `NetworkMethod` that takes estimation error into account."""
    return lambda run: NetworkMethod(run, _SCORING.union(handles), trained, robust=True)


def without_gradient(run: Function) -> Function:
    """A decorator for a method that autograd cannot follow: it runs as ever, but any derivative raises."""
    name = f"The method {run.__name__.replace('_', '-')}"
    message = f"{name} has no derivative: use mqft or wmse, or detach the solution's beamformers."

    @wraps(run)
    def marked(system: System, utility: Utility, options: Options) -> Run:
        result = derivatives.constant(name, run, system, utility, options)
        return replace(result, beams=derivatives.undefined(result.beams, (system, options), message))

    return marked


def features(system: System, options: Options) -> list[Feature]:
    """The features that this problem and these options ask of a method, in the order of `Feature`.

    `RATE_CAP` and `PAST_RATES` are left out, since every method supports them.
    """
    given = (
        (Feature.START, options.start is not None),
        (Feature.STARTS, options.starts > 1),
        (Feature.CHECKPOINT, options.checkpoint is not None),
        (Feature.IMPLICIT, options.gradient == "implicit"),
        (Feature.THEN, options.then is not None),
        (Feature.ROUNDS, options.rounds is not None),
    )
    asked = system.features.union([feature for feature, present in given if present])
    return sorted(asked - _SCORING, key=_ORDER.index)
