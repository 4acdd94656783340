"""Sequential quadratic programming on the utility itself, with no surrogate, by SciPy's SLSQP."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpct._support import clock, derivatives
from torchpct.errors import InputError
from torchpct.network import rates
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.solution import Status
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.method import method, without_gradient
from torchpct.solvers.run import Options, Run
from torchpct.utilities import Utility

ITERATIONS = 100
TOLERANCE = 1e-6

# SLSQP keeps dense matrices, about 1 GB at this size.
_MAX_VARIABLES = 4000
# By SLSQP's exit mode. Mode 8, no ascent along the search direction, is how it ends at a kink.
_STATUSES = {0: Status.CONVERGED, 8: Status.CONVERGED, 9: Status.ITERATION_LIMIT}


class _SampleRun(NamedTuple):
    """One sample's answer, and its utility and elapsed time at the start and after each step."""

    beams: Tensor
    history: list[float]
    seconds: list[float]
    status: Status


@method(Feature.BEAMS, Feature.POWERS, Feature.BANDS, Feature.ERROR, Feature.START)
@without_gradient
def sqp(system: System, utility: Utility, options: Options) -> Run:
    """The paper's SQP baseline, with exact gradients. It treats the utility as smooth, which SLqP is not.

    Samples run one after another, so the time of a step is the sum over the samples.
    """
    variables = np.prod(system.beam_shape[1:]) * (1 if system.power_control else 2)
    if variables > _MAX_VARIABLES:
        raise InputError(f"sqp takes up to {_MAX_VARIABLES} real variables, not {variables}: use auto.")
    began = clock.now()
    start = (matched_filter(system) if options.start is None else options.start).detach()
    runs = [_solve_sample(system[i : i + 1], utility, start[i : i + 1], options) for i in range(len(system))]
    taken = [len(run.history) - 1 for run in runs]
    steps = range(max(taken) + 1)
    history = [[run.history[: step + 1][-1] for run in runs] for step in steps]
    seconds = [sum(run.seconds[: step + 1][-1] for run in runs) for step in steps]
    return Run(
        torch.cat([run.beams for run in runs]),
        torch.tensor(history, dtype=torch.float64, device=system.device),
        [began + elapsed for elapsed in seconds],
        torch.tensor(taken, device=system.device),
        torch.tensor([run.status._code for run in runs], device=system.device),
    )


@torch.inference_mode(False)
def _solve_sample(system: System, utility: Utility, start: Tensor, options: Options) -> _SampleRun:
    """Maximise the utility of one sample over its beams, subject to each transmitter's total power."""
    with clock.paused():
        from scipy.optimize import minimize

    began = clock.now()
    # Autograd cannot save the tensors that a caller made in inference mode, but it can save their copies.
    system = derivatives.map_tensors(lambda values: values.detach().clone(), system)
    # The variables are real and imaginary parts, or real amplitudes in power control.
    parts = start.abs()[..., None] if system.power_control else torch.view_as_real(start.resolve_conj())
    owners = system.serving[:, None, :, None, None, None].expand(parts.shape).flatten().cpu().numpy()
    sends = (np.unique(owners)[:, None] == owners).astype(float)
    latest = parts.flatten().cpu().numpy()
    history, seconds = [rates.utility_of_beams(system, utility, start).item()], [clock.now() - began]
    iterations = ITERATIONS if options.iterations is None else options.iterations
    if not iterations or not np.isfinite(history[0]):
        return _SampleRun(start, history, seconds, Status.ITERATION_LIMIT)

    def to_beams(point: Tensor) -> Tensor:
        point = point.view(parts.shape)
        return point[..., 0] + 0j if system.power_control else torch.view_as_complex(point)

    def feasible(point: np.ndarray) -> Tensor:
        return system.power.fit_budgets(to_beams(parts.new_tensor(point)))

    def record(point: np.ndarray) -> None:
        nonlocal latest
        if np.isfinite(point).all() and not np.array_equal(point, latest):
            latest = point.copy()
            history.append(rates.utility_of_beams(system, utility, feasible(point)).item())
            seconds.append(clock.now() - began)

    def loss(point: Tensor) -> Tensor:
        # SLSQP's tolerance is absolute, so the utility is measured against its first value.
        return -rates.utility_of_beams(system, utility, to_beams(point)).sum() / (abs(history[0]) or 1)

    @torch.enable_grad()
    def gradient(point: np.ndarray) -> np.ndarray:
        # SLSQP asks for gradients at its iterates alone. Its callback sees steps before their line search.
        record(point)
        variables = parts.new_tensor(point, requires_grad=True)
        return torch.autograd.grad(loss(variables), variables)[0].cpu().numpy()

    tolerance = TOLERANCE if options.tolerance is None else options.tolerance
    result = minimize(
        lambda point: loss(parts.new_tensor(point)).item(),
        latest,
        method="SLSQP",
        jac=gradient,
        constraints={"type": "ineq", "fun": lambda x: 1 - sends @ x**2, "jac": lambda x: -2 * sends * x},
        options={"maxiter": iterations, "ftol": tolerance},
    )
    record(result.x)
    return _SampleRun(feasible(latest), history, seconds, _STATUSES.get(result.status, Status.STALLED))
