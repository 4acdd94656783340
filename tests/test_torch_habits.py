"""What PyTorch's users take for granted: `torch.compile`, a default device, and a newer PyTorch."""

import subprocess
import sys
from functools import partial

import cvxpy as cp
import pytest
import torch
from small_networks import OPTIONS, beamforming, power_control, rayleigh

from torchpct import Constraints, InputError, nn, solve
from torchpct.methods import registry

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

UTILITY = "sum + 2*slqp(count=2)"


class Refined(torch.nn.Module):
    """A user's model: a linear layer between `project` and `rates`, and then a V-update."""

    def __init__(self):
        super().__init__()
        self.gate, self.step = torch.nn.Linear(4, 4).double(), nn.VUpdate()

    def forward(self, network, utility, beamformers):
        beamformers = network.project(beamformers)
        shares = self.gate(network.rates(beamformers)).sigmoid()
        return self.step(network, utility, network.project(shares[..., None] * beamformers))


MODULES = {
    "VUpdate": nn.VUpdate,
    "VUpdate, cvxpylayers": lambda: nn.VUpdate("wmse", "cvxpylayers"),
    "Unrolled": lambda: nn.Unrolled(layers=2, start=nn.Duality(2, 4), width=4),
    "Duality": lambda: nn.Duality(3, 4),
    "a user's": Refined,
}


def beams_and_gradients(model, wrap_model=lambda model: model, wrap_step=lambda step: step):
    """The model's answer, and the gradients of a loss to the channel and to the weights."""
    network = beamforming(samples=2)
    network = network.replace(channel=network.channel.clone().requires_grad_())
    start = [rayleigh(2, 4, 3)] if isinstance(model, nn.VUpdate | Refined) else []
    model.zero_grad()
    run = wrap_model(model)

    def step():
        beamformers = run(network, UTILITY, *start)
        network.rates(beamformers).log().sum().backward()
        return beamformers

    return [wrap_step(step)(), network.channel.grad, *(weight.grad for weight in model.parameters())]


@pytest.fixture
def compiler():
    """`torch.compile` with an empty cache. Its back end needs no C++ compiler."""
    torch.compiler.reset()
    return lambda function, **options: torch.compile(function, **{"backend": "aot_eager"} | options)


@pytest.mark.parametrize("name", MODULES)
def test_a_compiled_module_gives_the_uncompiled_beams_and_gradients(name, compiler):
    model = MODULES[name]()
    expected = beams_and_gradients(model)
    assert expected[1].abs().sum() > 0
    torch.testing.assert_close(beams_and_gradients(model, compiler), expected)


@pytest.mark.full
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_whole_training_step_compiles(backend, compiler):
    model = Refined()
    found = beams_and_gradients(model, wrap_step=lambda step: compiler(step, backend=backend))
    torch.testing.assert_close(found, beams_and_gradients(model))


def test_a_full_graph_is_refused(compiler):
    with pytest.raises(RuntimeError, match="disable"):
        beams_and_gradients(nn.VUpdate(), lambda model: compiler(model, fullgraph=True))


def test_nothing_private_to_pytorch_is_needed_and_the_compiler_is_not_imported():
    script = """
import sys, torch
import torch._functorch.pyfunctorch as functorch

hidden = [(torch._C, "_are_functorch_transforms_active"), (torch._C, "_functorch"), (torch._C, "_autograd")]
kept = [getattr(*place) for place in hidden]
for place in hidden:
    delattr(*place)
del functorch.temporarily_clear_interpreter_stack
import torchpct, torchpct._support.derivatives
for place, value in zip(hidden, kept):  # PyTorch's own code needs these
    setattr(*place, value)
del torch._C._autograd._get_current_graph_task_keep_graph
del torch._C._functorch.is_legacy_batchedtensor

def utility(scale, method):
    channel = torch.randn(1, 3, 1, 1, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    return torchpct.solve(torchpct.Network(scale * channel), "sum", method, iterations=2).utility.sum()

for method in ("learned", "auto", "mqft", "unrolled-plain"):
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    utility(scale, method).backward()
    slope = (utility(1.001, method) - utility(0.999, method)) / 0.002
    assert abs(scale.grad / slope - 1) < 0.01, (method, scale.grad, slope)
assert "torch._dynamo" not in sys.modules
assert torch.isclose(torch.func.grad(utility)(scale, "unrolled-plain"), scale.grad)
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


def answer_and_gradient(network, method, **options):
    name = "gains" if network.power_control else "channel"
    values = getattr(network, name).clone().requires_grad_()
    plain = solve(network, UTILITY, method, **options).rates
    tracked = solve(network.replace(**{name: values}), UTILITY, method, **options).rates
    try:
        tracked.sum().backward()
    except InputError:  # some baselines have no derivative
        return plain, tracked
    return plain, tracked, values.grad


def assert_ignores_the_default_device(function):
    """A tensor that is made on the meta device has no values, so any use of one fails."""
    torch.set_default_device("meta")
    try:
        found = function()
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close(found, function())


@pytest.mark.parametrize("method", registry.METHODS)
def test_every_method_works_on_the_device_of_the_channel(method):
    ran = 0
    gains = torch.ones(6, 3)
    for network in (
        beamforming(samples=2, large_scale=gains[:4, :2]),
        power_control(samples=2, large_scale=gains),
    ):
        try:
            solve(network, UTILITY, method, iterations=0)
        except InputError:
            continue
        options = {} if method == "auto" else {"iterations": 2}
        assert_ignores_the_default_device(partial(answer_and_gradient, network, method, **options))
        ran += 1
    assert ran


EXTENDED = {name: beamforming(**options) for name, options in OPTIONS.items()}
EXTENDED["constraints"] = beamforming(constraints=Constraints(lambda beams: [cp.norm(beams[:, 0]) <= 0.2]))


@pytest.mark.parametrize(
    ("method", "backend"), [("auto", "native"), ("unrolled-mqft", "native"), ("wmse", "cvxpylayers")]
)
@pytest.mark.parametrize("name", EXTENDED)
@pytest.mark.full
def test_every_extension_works_on_the_device_of_the_channel(name, method, backend):
    iterations = None if method == "auto" and name != "constraints" else 1
    assert_ignores_the_default_device(
        lambda: answer_and_gradient(EXTENDED[name], method, backend=backend, iterations=iterations)
    )
