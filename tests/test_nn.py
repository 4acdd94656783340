"""The public layers: they are `solve`'s own steps, and ordinary modules with true gradients."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from link_settings import levels
from own_models import Mine, matched
from small_networks import OPTIONS, beamforming, power_control, rayleigh

from torchpct import InputError, nn, solve
from torchpct.utilities import Log, Sum

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")

UTILITY = "slqp(count=2)"
BACKENDS = ["native", "cvxpylayers"]
ALGORITHMS = {"mqft": beamforming, "wmse": beamforming, "qft": power_control, "lft": power_control}


def start_of(network):
    method = "full-power" if network.power_control else "matched-filter"
    return solve(network.replace(min_rate=None), UTILITY, method).beamformers


def test_the_package_is_lazy():
    script = "import sys, torchpct; assert 'torch' not in sys.modules; torchpct.nn.VUpdate()"
    script += "; assert not {'lightning', 'cvxpy', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("scale", [0.7, 1, 3])
def test_a_v_update_is_one_iteration_of_solve(algorithm, backend, scale):
    network = ALGORITHMS[algorithm](samples=2)
    start = scale * start_of(network)
    expected = solve(network, UTILITY, algorithm, backend=backend, iterations=1, start=start)
    assert (expected.history.diff() > 0).all()
    step = nn.VUpdate(algorithm, backend=backend)
    tolerance = {"atol": 1e-7 if backend == "native" else 1e-4, "rtol": 0}
    torch.testing.assert_close(step(network, UTILITY, start), expected.beamformers, **tolerance)
    if scale <= 1:
        own = step(network, UTILITY, start, receivers=network.receivers(start))
        torch.testing.assert_close(own, expected.beamformers, **tolerance)


@pytest.mark.parametrize("option", OPTIONS)
def test_layers_are_mqft_on_every_problem(option):
    network = beamforming(samples=2, **OPTIONS[option])
    # One step a call, since a warm start can pick another answer where a V-update has several.
    first = solve(network, UTILITY, "mqft", iterations=1)
    second = solve(network, UTILITY, "mqft", iterations=1, start=first.beamformers)
    stepped = nn.VUpdate()(network, UTILITY, start_of(network))
    torch.testing.assert_close(stepped, first.beamformers, atol=1e-6, rtol=0)
    with torch.no_grad():
        unrolled = solve(network, UTILITY, nn.Unrolled(layers=2))
    expected = torch.cat([first.history, second.history[:, 1:]], 1)
    torch.testing.assert_close(unrolled.history, expected, atol=0, rtol=1e-6)
    assert set(unrolled.status) == {"done"}


@pytest.mark.parametrize("algorithm", ["mqft", "wmse", "qft", "lft"])
def test_unrolled_power_control_is_the_classic_algorithm_from_full_power(algorithm):
    network = power_control(samples=2, bands=2)
    expected = solve(network, UTILITY, algorithm, iterations=3, tolerance=0, start=start_of(network))
    found = nn.Unrolled(algorithm)(network, UTILITY)
    # As powers, since the root would magnify the solver's tolerance where one is 0.
    torch.testing.assert_close(found.square(), expected.beamformers.square(), atol=1e-6, rtol=0)


def test_floors_that_cannot_be_met_are_reported():
    network = beamforming(min_rate=30.0)
    assert solve(network, UTILITY, nn.Unrolled(layers=1)).status == ("floors_unmet",)
    assert solve(network, UTILITY, matched).status == ("floors_unmet",)
    assert solve(beamforming(min_rate=1e-3), UTILITY, matched).status == ("done",)


def test_poor_receivers_are_taken_only_without_the_safeguard():
    network = beamforming()
    best = solve(network, UTILITY, "mqft")
    guess = (0.1 * network.receivers(start_of(network))).requires_grad_()
    kept = nn.VUpdate()(network, UTILITY, best.beamformers, guess)
    torch.testing.assert_close(kept, best.beamformers)
    value = network.rates(nn.VUpdate(safeguard=False)(network, UTILITY, best.beamformers, guess)).min()
    assert value < best.rates.min()
    assert torch.autograd.grad(value, guess)[0].abs().sum() > 0


def inputs_of(algorithm):
    """All that a V-update is differentiable in, with beamformers that spend their whole budgets."""
    network = ALGORITHMS[algorithm](seed=1, samples=2)
    users, transmitters = network.channel.shape[-4:-2]
    network = network.replace(
        noise_power=0.3 * levels(2, users, seed=1), max_power=levels(2, transmitters, seed=2)
    )
    name = "gains" if network.power_control else "channel"
    start = start_of(network)
    receivers = network.receivers(start)
    return network, {
        name: getattr(network, name),
        "noise_power": network.noise_power,
        "max_power": network.max_power,
        "weights": levels(2, users, seed=3),
        "beamformers": start,
        "receivers": receivers * (1 + 0.1 * rayleigh(*receivers.shape, seed=2).real),
    }


def value_of(step, network, inputs):
    inputs = dict(inputs)
    passed = inputs.pop("beamformers"), inputs.pop("receivers", None)
    utility = Sum(inputs.pop("weights") * Log())
    network = network.replace(**inputs)
    rates = network.rates(step(network, utility, *passed))
    return (rates * torch.linspace(1, 2, rates.shape[1])).sum()


@pytest.mark.parametrize("guessed", [False, True], ids=["own", "guessed"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_gradients_match_finite_differences(algorithm, backend, guessed):
    """The differences are of the native back end, since the conic solver's tolerance would drown them."""
    network, inputs = inputs_of(algorithm)
    if not guessed:
        del inputs["receivers"]
    leaves = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    value_of(nn.VUpdate(algorithm, backend, safeguard=not guessed), network, leaves).backward()
    for name, value in inputs.items():
        turn = rayleigh(*value.shape, seed=3)
        move = value * (turn if value.is_complex() else turn.real)
        above, below = (
            value_of(
                nn.VUpdate(algorithm, safeguard=not guessed), network, inputs | {name: value + size * move}
            )
            for size in (1e-4, -1e-4)
        )
        expected, slope = (above - below).item() / 2e-4, (leaves[name].grad.conj() * move).real.sum().item()
        assert slope == pytest.approx(expected, rel=1e-4 if backend == "native" else 1e-2, abs=1e-5), name
        # Given its receivers, the quadratic transform needs nothing else of the last iterate.
        assert (abs(slope) < 1e-9) == (guessed and name == "beamformers" and algorithm in ("mqft", "qft"))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("utility", "options"),
    [("pf", {}), ("pf", {"max_rate": 1.8}), ("least_power", {"min_rate": 0.3, "snr_gap_db": 1})],
)
def test_gradients_pass_through_a_whole_model(utility, options, backend):
    network, turn = beamforming(seed=2, **options), rayleigh(1, 1, 4, 2, 2, 3, seed=5)

    def value(size, backend):
        moved = network.replace(channel=network.channel + size * turn, noise_power=0.3 + size)
        beamformers = nn.Unrolled(layers=2, start=matched, backend=backend)(moved, utility)
        return (
            beamformers.abs().square().sum() if utility == "least_power" else moved.rates(beamformers).sum()
        )

    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    expected = (value(1e-4, "native") - value(-1e-4, "native")).item() / 2e-4
    (slope,) = torch.autograd.grad(value(size, backend), size)
    assert slope.item() == pytest.approx(expected, rel=1e-3 if backend == "native" else 1e-2)


def test_a_deep_duality_model_has_its_true_gradient_unless_truncated():
    network, turn = beamforming(seed=2, gain_db=20), rayleigh(1, 1, 4, 2, 2, 3, seed=5)
    size = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def value(model, size):
        moved = network.replace(channel=network.channel + size * turn)
        return moved.rates(model(moved, UTILITY))[0, 0]

    model = nn.Duality(layers=16, width=8).double()
    expected = (value(model, 1e-6) - value(model, -1e-6)).item() / 2e-6
    assert torch.autograd.grad(value(model, size), size)[0].item() == pytest.approx(expected, rel=1e-3)
    model.truncate = True
    assert torch.autograd.grad(value(model, size), size)[0].item() != pytest.approx(expected, rel=1e-3)


MODELS = {
    "duality": lambda: nn.Duality(layers=3, width=8),
    "unrolled": lambda: nn.Unrolled("wmse", layers=2),
    "from duality": lambda: nn.Unrolled(layers=2, start=nn.Duality(2, 8)),
    "from mine": lambda: nn.Unrolled(layers=2, start=Mine()).eval(),
    "conic": lambda: nn.Unrolled(layers=2, start=Mine(), backend="cvxpylayers").eval(),
}


@pytest.mark.parametrize("name", MODELS)
def test_models_are_ordinary_modules(name):
    torch.manual_seed(0)
    network, model = beamforming(samples=2).replace(channel=rayleigh(2, 4, 2, 2, 3)), MODELS[name]()

    def value(model):
        return network.rates(model(network, UTILITY)).sort().values[:, :2].mean()

    before, optimiser = value(model).item(), torch.optim.RMSprop(model.parameters(), 1e-3)
    for _ in range(2):
        optimiser.zero_grad()
        (-value(model)).backward()
        optimiser.step()
    after = value(model).item()
    assert after > before

    other = MODELS[name]()
    other.load_state_dict(model.state_dict())
    for twin in (other, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.to("cpu")):  # noqa: S301
        assert value(twin).item() == after
    assert value(model.double()).item() == pytest.approx(after, rel=1e-3)
    assert solve(network, UTILITY, model).utility.mean().item() / 2 == pytest.approx(value(model).item())


@pytest.fixture
def process_group(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.distributed.init_process_group("gloo", (tmp_path / "store").as_uri(), world_size=1, rank=0)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.usefixtures("process_group")
@pytest.mark.parametrize("name", MODELS)
def test_ddp_gets_a_gradient_for_every_parameter(name, tmp_path):
    """DDP refuses a second pass if any was left out of the first."""
    network = beamforming().replace(channel=rayleigh(2, 4, 2, 2, 3))
    model = torch.nn.parallel.DistributedDataParallel(MODELS[name]())
    for _ in range(2):
        network.rates(model(network, UTILITY)).min().backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())
    nn.save(model, tmp_path / "net.pt")
    torch.testing.assert_close(nn.load(tmp_path / "net.pt", Mine).state_dict(), model.module.state_dict())


def test_a_v_update_has_no_state():
    assert nn.VUpdate().state_dict() == {}


def test_one_duality_model_takes_beams_and_powers():
    for network in (beamforming(), power_control()):
        assert solve(network, UTILITY, nn.Duality(8)).utility > solve(network, UTILITY, "auto").utility * 0.8


@pytest.mark.parametrize("name", ["learned", "unrolled-mqft"])
def test_a_loaded_model_is_the_method_also_under_autocast(name):
    network = beamforming(samples=2)
    expected, found = (
        solve(network, UTILITY, name),
        solve(network, UTILITY, model := nn.load(name).requires_grad_(False)),
    )
    assert torch.equal(found.history, expected.history)
    assert found.status == expected.status
    with torch.autocast("cpu"):
        assert torch.equal(model(network, UTILITY), expected.beamformers)
        assert torch.equal(solve(network, UTILITY, name).beamformers, expected.beamformers)
    trainable = model.requires_grad_()(network, UTILITY)
    torch.testing.assert_close(network.rates(trainable), expected.rates, atol=0, rtol=0.01)
    trainable.abs().sum().backward()
    assert any(weight.grad is not None and weight.grad.any() for weight in model.parameters())


def test_solve_respects_a_subclass_and_a_hook():
    class Quiet(nn.Unrolled):
        def forward(self, network, utility):
            return super().forward(network, utility) / 2

    network, hooked = beamforming(), nn.Unrolled(layers=1)
    expected = hooked(network, UTILITY) / 2
    hooked.register_forward_hook(lambda module, arguments, output: output / 2)
    for model in (Quiet(layers=1), hooked):
        torch.testing.assert_close(solve(network, UTILITY, model).beamformers, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda network: nn.VUpdate("newton"), "no algorithm 'newton'"),
        (lambda network: nn.Unrolled(backend="scs"), "no back end"),
        (lambda network: nn.Unrolled(start=Mine), r"give an instance, as Mine\(\)"),
        (lambda network: nn.Unrolled(start="learned"), "must be a model"),
        (lambda network: nn.VUpdate("lft")(network, UTILITY, start_of(network)), "lft cannot handle beamf"),
        (lambda network: nn.Unrolled("qft")(network, UTILITY), "cannot handle beamforming"),
        (lambda network: nn.VUpdate()(network.channel, UTILITY, None), "needs a Network"),
        (lambda network: nn.VUpdate()(network, UTILITY, torch.ones(1, 4)), r"needs \[1, 4, 3\]"),
        (lambda network: nn.VUpdate()(network, UTILITY, *[start_of(network)] * 2), "receivers has shape"),
        (
            lambda network: nn.Duality(general=False)(network.replace(streams=2), UTILITY),
            "Duality cannot handle several",
        ),
        (
            lambda network: solve(network.replace(streams=2), UTILITY, nn.Duality(general=False)),
            "streams: use auto",
        ),
        (lambda network: nn.Duality().half()(network, UTILITY), r"\.float\(\)"),
    ],
)
def test_bad_input_gets_one_message(call, message):
    with pytest.raises(InputError, match=message):
        call(beamforming())
