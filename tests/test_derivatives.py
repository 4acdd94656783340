"""Every method, under every mode of PyTorch: right by finite differences, or one clear error."""

import gc
import weakref
from functools import cache

import cvxpy as cp
import pytest
import torch
from small_networks import beamforming, rayleigh
from torch.autograd import forward_ad

from torchpct import Constraints, InputError, Network, nn, solve
from torchpct.methods import registry
from torchpct.network.features import Feature
from torchpct.updates.native.batch import Batch
from torchpct.utilities import Custom

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

V_UPDATES = ("auto", "mqft", "wmse", "qft", "lft", "unrolled-mqft", "unrolled-wmse", "unrolled-plain")
CLOSED_FORMS = ("matched-filter", "zf", "rzf", "zf-nulling", "zf-greedy", "full-power", "fractional-power")
CLOSED_FORMS += ("local-mmse", "local-team-mmse", "partial-mmse", "fractional")
UTILITIES = {"hybrid": "sum + 2*slqp(count=2)", "custom": Custom(lambda rates: cp.sum(cp.log1p(rates)))}
UTILITIES |= dict.fromkeys(("converged", "capped"), UTILITIES["hybrid"])  # on routes of their own
CAP = Constraints(lambda beamformers: [cp.norm(beamformers[:, 0]) <= 0.5])
CASES = [
    *((name, "native", "hybrid") for name in registry.METHODS),
    *((name, "cvxpylayers", "hybrid") for name in ("mqft", "wmse", "qft", "lft", "unrolled-mqft")),
    *((name, "native", "custom") for name in ("mqft", "matched-filter")),
    ("auto", "native", "converged"),
    ("mqft", "native", "capped"),
]
ZERO, ONE = torch.tensor([0.0, 1.0], dtype=torch.float64)


def along_a_line(method, backend="native", utility="hybrid", model=None):
    """t ↦ a loss of the answer on the channel H + tD. At this low SNR the trained networks are smooth."""
    beams = Feature.BEAMS in registry.find(method).handles
    channel, direction = rayleigh(2, 1, 3, 2, 2, 2, seed=2)
    channel = channel * (0.4 + torch.eye(2)[[0, 0, 1], :, None, None])

    def loss(t):
        moved = channel + 0.3 * t * direction
        if beams:
            network = Network(
                moved, [0, 0, 1], noise_power=3.0, constraints=CAP if utility == "capped" else None
            )
        else:
            network = Network.from_gains(moved.abs().square().mean((3, 4)), [0, 0, 1], noise_power=0.1)
        network = network.replace(large_scale=1 + torch.eye(2)[[0, 0, 1]])
        options = {"backend": backend, "iterations": None if utility == "converged" else 2}
        solution = solve(network, UTILITIES[utility], model or method, **options)
        return solution.utility.sum() + solution.rates[0, 0]

    return loss


def backward(loss, at=ZERO):
    t = at.clone().requires_grad_()
    loss(t).backward()
    return t.grad


def dual(loss):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(loss(forward_ad.make_dual(ZERO.clone(), ONE))).tangent


def twice(loss):
    t = ZERO.clone().requires_grad_()
    (slope,) = torch.autograd.grad(loss(t), t, create_graph=True)
    return torch.autograd.grad(slope, t)[0]


def autocast(loss):
    return backward(torch.autocast("cpu", torch.bfloat16)(loss))


# Each mode, and the order of the derivative that it gives.
MODES = {
    "backward": (backward, 1),
    "func.grad": (lambda loss: torch.func.grad(loss)(ZERO), 1),
    "func.jacrev": (lambda loss: torch.func.jacrev(loss)(ZERO), 1),
    "func.jvp": (lambda loss: torch.func.jvp(loss, (ZERO,), (ONE,))[1], 1),
    "functional.jvp": (lambda loss: torch.autograd.functional.jvp(loss, ZERO, ONE)[1], 1),
    "forward_ad": (dual, 1),
    "double backward": (twice, 2),
    "func.hessian": (lambda loss: torch.func.hessian(loss)(ZERO), 2),
    "autocast": (autocast, 1),
    "inference": (lambda loss: torch.inference_mode()(loss)(ZERO), 0),
    "vmap": (lambda loss: torch.func.vmap(loss)(ZERO[None])[0], 0),
    "jit.trace": (lambda loss: torch.jit.trace(loss, ONE, check_trace=False)(ZERO), 0),
}
COMPOSED, ONE_OF_EACH_KIND = ("func.jacrev", "func.hessian"), ("mqft", "matched-filter", "rzf", "wmmse")


@cache
def expected(method, utility, order):
    """Differences of the native back end, the more accurate.

    Duality layers have kinks, so the step is short, unless single precision must resolve it.
    """
    double = nn.load("learned").double() if method == "learned" else None
    short = double is not None or (method, utility) == ("auto", "hybrid")
    loss, step = along_a_line(method, "native", utility, double), 1e-5 if short else 1.5e-3
    step = 2e-4 if method == "unrolled-mqft" else step  # its nearest kink is beyond 5e-4
    if order == 0:
        return loss(ZERO).item()
    below, above = (loss(ZERO + t) if order == 1 else backward(loss, ZERO + t) for t in (-step, step))
    return (above - below).item() / (2 * step)


def must_work(method, utility, mode):
    if mode in ("backward", "func.grad", "func.jacrev", "autocast"):
        return method in (*V_UPDATES, *CLOSED_FORMS, "learned")
    return mode == "inference" or (MODES[mode][1] > 0 and method in CLOSED_FORMS and utility != "custom")


@pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning", "ignore:There is a performance drop")
@pytest.mark.parametrize(
    ("method", "backend", "utility", "mode"),
    [
        (*case, mode)
        for case in CASES
        for mode in MODES
        if mode not in COMPOSED or case[0] in ONE_OF_EACH_KIND
    ],
)
def test_a_derivative_is_right_or_raises(method, backend, utility, mode):
    differentiate, order = MODES[mode]
    try:
        found, refusal = differentiate(along_a_line(method, backend, utility)), None
    except InputError as error:
        refusal = str(error)
    if refusal is None:
        assert found.item() == pytest.approx(expected(method, utility, order), rel=2e-3 if order else 1e-5)
    else:
        assert not must_work(method, utility, mode), refusal
        assert "\n" not in refusal
        assert any(cause in refusal for cause in ("derivative", "vmap", "traced"))


@pytest.mark.parametrize("method", ["wmmse", "sqp", "uniform-power", "auto"])
def test_the_answer_is_the_same_on_a_channel_that_requires_a_gradient(method):
    loss = along_a_line(method)
    assert loss(ZERO.clone().requires_grad_()).item() == pytest.approx(loss(ZERO).item(), rel=1e-12)


@pytest.mark.parametrize(("backend", "floor"), [("native", 0.1), ("cvxpylayers", 1.2)])
def test_a_floor_that_passes_no_gradient_says_so(backend, floor):
    min_rate = torch.tensor(floor, dtype=torch.float64, requires_grad=True)
    network = beamforming(min_rate=min_rate)
    solution = solve(network, "sum", "mqft", iterations=1, backend=backend, start=0.1 * rayleigh(1, 4, 3))
    with pytest.raises(InputError, match="min_rate"):
        solution.utility.sum().backward()


@pytest.mark.parametrize("streams", [1, 2])
def test_the_matched_filter_has_second_derivatives_where_unused_eigenvalues_tie(streams):
    def rates(channel):
        return solve(Network(channel, streams=streams), "sum", "matched-filter").rates

    channel = rayleigh(1, 2, 1, 4, 2).requires_grad_()  # of rank 2, so that two eigenvalues are 0
    assert torch.autograd.gradcheck(rates, channel, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(rates, channel, fast_mode=True)


def test_a_kept_loss_frees_its_solver_arrays_unless_the_graph_is_retained(monkeypatch):
    batches, original = weakref.WeakSet(), Batch.solve
    monkeypatch.setattr(Batch, "solve", lambda self: batches.add(self) or original(self))
    t = ZERO.clone().requires_grad_()
    loss = along_a_line("mqft")(t)
    (first,) = torch.autograd.grad(loss, t, retain_graph=True)
    assert len(batches) == 2
    gc.disable()  # so that no cycle can be what holds them
    try:
        assert torch.autograd.grad(loss, t)[0] == first
        assert len(batches) == 0
    finally:
        gc.enable()
    with pytest.raises(RuntimeError, match="a second time"):
        loss.backward()
