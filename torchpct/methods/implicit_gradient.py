"""`gradient="implicit"`: run a method without gradients, converge fully, and differentiate that optimum."""

from dataclasses import replace
from functools import partial

from torchpct._support import derivatives
from torchpct.methods.auto import auto
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.dinkelbach import attach_implicit_gradient
from torchpct.solvers.implicit import GRADIENT_TOLERANCE
from torchpct.solvers.method import Method
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

_ITERATIONS = 2000


def with_implicit_gradient(method: Method) -> Method:
    """The method run to convergence, in memory that does not grow with its iterations."""
    return replace(method, run=partial(_run, method))


def _run(method: Method, system: System, utility: Utility, options: Options) -> Run:
    """Converge without a graph, and then give the answer its implicit gradient."""
    plain = replace(options, gradient="unrolled")
    run = derivatives.constant("An implicit gradient", _converge, method, system, utility, plain)
    beams, differentiable = attach_implicit_gradient(
        system, utility, run.beams, options.settings, run.status == Status.CONVERGED._code
    )
    return replace(run, beams=beams, differentiable=differentiable)


def _converge(method: Method, system: System, utility: Utility, options: Options) -> Run:
    """Run the method, and go on with `auto` where it converged, slowed, or met its default limit on steps."""
    run = method.run(system, utility, options)
    unfinished = (run.status == Status.CONVERGED._code) | (run.status == Status.SLOWED._code)
    if options.iterations is None:
        unfinished |= run.status == Status.ITERATION_LIMIT._code
    if not len(rows := unfinished.nonzero()[:, 0]):
        return run
    tight = replace(
        options, start=run.beams[rows], starts=1, iterations=_ITERATIONS, tolerance=GRADIENT_TOLERANCE
    )
    rest = run.continued(rows, auto.run(system[rows], utility, tight))
    return run.then(rest, rest.history[1:])
