"""`gradient="implicit"`: run a method without gradients, finish its climb, and differentiate the peak."""

from dataclasses import replace
from functools import partial

import torch

from torchpct._support import derivatives
from torchpct.methods.auto import auto
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.implicit import PEAK_TOLERANCE, attach
from torchpct.solvers.method import Method
from torchpct.solvers.run import Options, Run
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

_ITERATIONS = 2000


def implicitly(method: Method) -> Method:
    """The method run to convergence, in memory that does not grow with its iterations."""
    return replace(method, run=partial(_run, method))


def _run(method: Method, system: System, utility: Utility, options: Options) -> Run:
    plain = replace(options, gradient="unrolled")
    run = derivatives.constant("An implicit gradient", _converge, method, system, utility, plain)
    settings = Settings(options.backend, threads=options.threads)
    beams, differentiable = attach(system, utility, run.beams, settings, run.status == Status.CONVERGED._code)
    return replace(run, beams=beams, differentiable=differentiable)


def _converge(method: Method, system: System, utility: Utility, options: Options) -> Run:
    """`auto` goes on from the method's answer, except where the user's own limit stopped it."""
    run = method.run(system, utility, options)
    going = (run.status == Status.CONVERGED._code) | (run.status == Status.SLOWED._code)
    if options.iterations is None:
        going |= run.status == Status.ITERATION_LIMIT._code
    if not len(rows := going.nonzero()[:, 0]):
        return run
    tight = replace(
        options, start=run.beams[rows], starts=1, iterations=_ITERATIONS, tolerance=PEAK_TOLERANCE
    )
    rest = run.continued(rows, auto.run(system[rows], utility, tight))
    return replace(
        rest,
        history=torch.cat([run.history, rest.history[1:]]),
        clock=run.clock + rest.clock[1:],
        iterations=run.iterations + rest.iterations,
    )
