"""A method: how to run it, and what it handles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps

from torchpct._support import derivatives
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

# What any method can be asked that iterates V-updates until it converges.
CLIMBING = frozenset({Feature.START, Feature.IMPLICIT, Feature.THEN})
# These change only how an answer is scored, so no method needs code for them.
_SCORING = frozenset({Feature.RATE_CAP, Feature.PAST_RATES, Feature.LEAST_POWER})
_IN_ORDER = tuple(feature for feature in Feature if feature not in _SCORING)
Function = Callable[[System, Utility, Options], Run]


@dataclass(frozen=True)
class Method:
    """A way to solve a problem.

    Attributes:
        run: from the normalised problem to its answer.
        handles: what it can be asked.
        trained: whether it is a network, whose depth is its own.
        robust: whether its design takes estimation error into account.
    """

    run: Function
    handles: frozenset[Feature]
    trained: bool = False
    robust: bool = False


def method(*handles: Feature, trained: bool = False, robust: bool = False) -> Callable[[Function], Method]:
    """Make a function a `Method`. A line in `methods/registry.py` then gives it a name."""
    return lambda run: Method(run, _SCORING.union(handles), trained, robust)


def without_gradient(run: Function) -> Function:
    """For a method whose beams autograd cannot follow: it runs as ever, but any derivative raises."""
    name = f"The method {run.__name__.replace('_', '-')}"
    message = f"{name} has no derivative: use mqft or wmse, or detach the solution's beamformers."

    @wraps(run)
    def marked(system: System, utility: Utility, options: Options) -> Run:
        result = derivatives.constant(name, run, system, utility, options)
        return replace(result, beams=derivatives.undefined(result.beams, (system, options), message))

    return marked


def features(system: System, options: Options) -> list[Feature]:
    """What this call asks of a method."""
    asked = {
        Feature.START: options.start is not None,
        Feature.STARTS: options.starts > 1,
        Feature.CHECKPOINT: options.checkpoint is not None,
        Feature.IMPLICIT: options.gradient == "implicit",
        Feature.THEN: options.then is not None,
    }
    return [feature for feature in _IN_ORDER if feature in system.features or asked.get(feature)]
