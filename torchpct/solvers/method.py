"""A method: how to run it, and what it handles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import wraps

from torchpct._support import derivatives
from torchpct.network.system import System
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility


class Feature(Enum):
    """Something that a problem or a call can ask of a method, in the words of a refusal."""

    __hash__ = object.__hash__  # that of an Enum is Python code, which every call would run dozens of times

    BEAMS = "beamforming"  # in the downlink
    POWERS = "power control"
    BANDS = "several bands"
    STREAMS = "several streams"
    BUDGETS = "budgets per antenna or site"
    FLOORS = "rate floors"
    ERROR = "channel estimation error"
    MULTICAST = "multicast"
    UPLINK = "the uplink"
    CLUSTERS = "clusters"
    GAP = "an SNR gap"
    SELF_INTERFERENCE = "self-interference"
    SHARED_BUDGETS = "budgets that users share"
    CONSTRAINTS = "Constraints on the beamformers"
    START = "a given start"
    STARTS = "several starts"
    CHECKPOINT = "a checkpoint"
    IMPLICIT = "an implicit gradient"
    THEN = "a second objective"


# What any method can be asked that iterates V-updates until it converges.
CLIMBING = frozenset({Feature.START, Feature.IMPLICIT, Feature.THEN})
EVERY_PROBLEM = frozenset(Feature) - CLIMBING - {Feature.STARTS, Feature.CHECKPOINT}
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
    return lambda run: Method(run, frozenset(handles), trained, robust)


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
        Feature.BEAMS: system.gains is None and system.stations is None,
        Feature.POWERS: system.gains is not None,
        Feature.BANDS: system.beam_shape[1] > 1,
        Feature.STREAMS: system.streams > 1,
        Feature.BUDGETS: system.budgets.shape[2] > 1,
        Feature.FLOORS: system.floors is not None,
        Feature.ERROR: system.error is not None,
        Feature.MULTICAST: system.groups is not None,
        Feature.UPLINK: system.stations is not None,
        Feature.CLUSTERS: system.clusters is not None or system.apertures is not None,
        Feature.GAP: system.gap != 1,
        Feature.SELF_INTERFERENCE: system.self_interference is not None and system.self_interference.any(),
        Feature.SHARED_BUDGETS: system.shared_budgets is not None,
        Feature.CONSTRAINTS: system.constraints is not None,
        Feature.START: options.start is not None,
        Feature.STARTS: options.starts > 1,
        Feature.CHECKPOINT: options.checkpoint is not None,
        Feature.IMPLICIT: options.gradient == "implicit",
        Feature.THEN: options.then is not None,
    }
    return [feature for feature, present in asked.items() if present]
