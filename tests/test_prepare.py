"""`prepare` gives what `solve` gives for each new channel, and keeps its checks."""

import copy
import inspect
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from small_networks import OPTIONS, beamforming, power_control, rayleigh

import torchpct
from torchpct import ChannelWarning, InputError, ModelWarning, Network, Scheduler, prepare, solve
from torchpct.methods import planning

pytestmark = pytest.mark.filterwarnings("ignore::torchpct.ModelWarning")
UTILITY = "slqp(count=2)"
SHAPE = (2, 1, 4, 2, 2, 3)


def downlink(seed=0, **options):
    return beamforming(seed, samples=2, **options)


def uplink(seed=0):
    return Network.from_uplink(rayleigh(2, 4, 2, 3, 1, seed=seed), [0, 0, 1, 1], noise_power=0.3)


def matched(network, utility):
    return network.project(network.direct_channel.conj().sum(-2).squeeze(1))


def uneven(seed):
    noise = 0.1 + rayleigh(2, 4).abs()
    return Network(rayleigh(2, 4, 2, 2, 3, seed=seed), [[1, 0, 1, 0], [0, 0, 0, 1]], noise, [0.5, 3.0])


CASES = {
    "learned": (downlink, UTILITY, "learned", {"iterations": 8}),
    "levels by sample": (uneven, "geomean", "learned", {"threads": 2}),
    "bands and a gap": (lambda seed: downlink(seed, bands=2, snr_gap_db=2), "sum", "learned", {}),
    "efficiency": (downlink, "efficiency(sum, circuit=1)", "learned", {"iterations": 3}),
    "csi_error": (lambda seed: downlink(seed, **OPTIONS["error"]), UTILITY, "learned", {"iterations": 3}),
    "no design": (lambda seed: downlink(seed, csi_error=0.1), UTILITY, "learned", {"robust": "none"}),
    "outage": (lambda seed: downlink(seed, csi_error=0.1), UTILITY, "rzf", {"robust": "outage(10%)"}),
    "gains": (lambda seed: power_control(seed, samples=2), UTILITY, "learned", {"iterations": 3}),
    "uplink": (uplink, UTILITY, "learned", {"iterations": 3}),
    "rounds": (
        lambda seed: downlink(seed, large_scale=torch.ones(4, 2)),
        UTILITY,
        "distributed",
        {"rounds": 1},
    ),
    "second objective": (downlink, UTILITY, "mqft", {"then": "sum", "iterations": 2}),
    "own model": (downlink, UTILITY, matched, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_each_channel_gets_the_answer_of_solve(case):
    make, utility, method, options = CASES[case]
    step = prepare(make(0), utility, method, **options)
    networks = [make(seed) for seed in (1, 2)]
    channels = [each.gains if each.power_control else each.channel for each in networks]
    answers = [step(channel) for channel in channels]  # so that the second could overwrite the first
    for network, answer in zip(networks, answers, strict=True):
        wanted = solve(network, utility, method, **options)
        assert torch.equal(answer, wanted.beamformers)
    assert torch.equal(step.solve(channels[1]).rates, wanted.rates)


def test_any_form_of_channel_serves_and_the_plain_ones_skip_pytorch(monkeypatch):
    network, channel = downlink(), rayleigh(*SHAPE, seed=1)
    step = prepare(network, UTILITY, "learned", iterations=4)
    forms = [channel.numpy(), channel.to(torch.complex64), channel.conj(), channel.mT.contiguous().mT]
    others = [channel.real, channel.tolist()]
    wanted = [
        solve(network.replace(channel=each), UTILITY, "learned", iterations=4) for each in forms + others
    ]
    found = [step(each) for each in others]
    monkeypatch.setattr(planning.Plan, "solve", lambda *_: pytest.fail("the shortcut was not taken"))
    for answer, solution in zip([step(each) for each in forms] + found, wanted, strict=True):
        assert torch.equal(answer, solution.beamformers)


@pytest.mark.parametrize("method", ["learned", "rzf"])
def test_a_bad_channel_is_refused_and_the_next_is_solved(method):
    network = downlink().replace(serving=[0, 0, 0, 0])
    step = prepare(network, UTILITY, method)
    for value in (torch.nan, torch.inf):
        channel = network.channel.clone()
        channel[1, 0, 2, 1, 0, 0] = value  # from a transmitter that serves nobody
        with pytest.raises(InputError, match=r"NaN or infinity at index \[1, 0, 2, 1, 0, 0\]"):
            step(channel)
    for channel in (network.channel[:1], network.channel.mT, network.channel[:, 0], network[0]):
        with pytest.raises(InputError, match=r"prepared for \[2, 1, 4, 2, 2, 3\]"):
            step(channel)
    with pytest.raises(InputError, match="must hold numbers"):
        step("channel.npy")
    with pytest.raises(InputError, match="for beamforming networks, not uplink"):
        step(Network.from_uplink(network.channel, network.serving))
    with pytest.raises(InputError, match="give it to prepare"):
        step(network.channel, iterations=3)
    with pytest.raises(InputError, match="has no error_varaince"):
        step(network.channel, error_varaince=0.1)
    assert torch.equal(step(network.channel), solve(network, UTILITY, method).beamformers)


def test_mistakes_are_refused_before_the_first_channel():
    network = downlink()
    for arguments, options, cause in (
        ((network.channel, UTILITY), {}, "prepare needs a Network"),
        ((network, UTILITY), {"iteration": 3}, "no option iteration: choose from backend"),
        ((network, UTILITY, "lft"), {}, "cannot handle"),
        ((network, UTILITY, matched), {"rounds": 1}, "cannot handle"),
        ((network, "slqp(count=9)", "rzf"), {}, "9"),
        ((network, UTILITY), {"robust": "mean"}, "needs an estimation error"),
    ):
        with pytest.raises(InputError, match=cause):
            prepare(*arguments, **options)
    options = [list(inspect.signature(each).parameters.values())[3:] for each in (solve, planning.plan)]
    assert options[0] == options[1]


def test_changes_hold_for_one_call_and_the_true_channel_is_never_kept():
    channel, truth = rayleigh(*SHAPE, seed=1), rayleigh(*SHAPE, seed=2)
    plain = downlink(1)
    step = prepare(downlink(csi_error=0.1, true_channel=truth), UTILITY, "robust-mmse")
    changes = {"error_variance": 0.2 * rayleigh(2, 4, 2).abs(), "serving": "strongest", "true_channel": truth}
    found, wanted = step.solve(channel, **changes), solve(plain.replace(**changes), UTILITY, "robust-mmse")
    assert torch.equal(found.beamformers, wanted.beamformers)
    assert torch.equal(found.true_rates, wanted.true_rates)
    assert torch.equal(step(plain.replace(**changes)), wanted.beamformers)
    found, wanted = step.solve(channel), solve(plain.replace(csi_error=0.1), UTILITY, "robust-mmse")
    assert torch.equal(found.rates, wanted.rates)
    assert found.true_rates is None

    step = prepare(downlink(), UTILITY, "learned")
    wanted = solve(plain.replace(noise_power=2.0), UTILITY, "learned")
    assert torch.equal(step(channel, noise_power=2.0), wanted.beamformers)
    with pytest.raises(InputError, match="cannot handle"):
        step(channel, **OPTIONS["multicast"])


def test_a_call_takes_its_own_start_and_seed():
    network, gains = downlink(), power_control()
    start = matched(downlink(1), None)
    found = prepare(network, UTILITY, "mqft", iterations=1)(network.channel, start=start)
    assert torch.equal(found, solve(network, UTILITY, "mqft", iterations=1, start=start).beamformers)
    step = prepare(gains, UTILITY, "uniform-power", seed=1)
    for seed, found in ((5, step(gains.gains, seed=5)), (1, step(gains.gains))):
        assert torch.equal(found, solve(gains, UTILITY, "uniform-power", seed=seed).beamformers)


def test_coefficients_need_their_interference():
    old, new = ((rayleigh(2, 4, seed=n).abs(), 0.1 * rayleigh(2, 4, 4, seed=n).abs()) for n in (0, 1))
    step = prepare(Network.from_coefficients(*old, 0.1), UTILITY, "learned")
    wanted = solve(Network.from_coefficients(*new, 0.1), UTILITY, "learned")
    assert torch.equal(step(new[0], interference=new[1]), wanted.beamformers)
    with pytest.raises(InputError, match="give interference="):
        step(new[0])


def test_a_failure_is_not_hidden_behind_the_beamformers():
    network = downlink(min_rate=0.01)
    step = prepare(network, UTILITY, matched)
    with warnings.catch_warnings(action="error"):
        step(network.channel)
    faded = network.channel * torch.tensor([1, 1e-3]).view(2, 1, 1, 1, 1, 1)
    with pytest.warns(ChannelWarning, match=r"Sample 1 has the status floors_unmet \(1 of 2") as caught:
        step(faded)
    assert caught[0].filename == __file__

    silent = network.channel.clone()
    silent[0, :, 2] = 0
    with pytest.warns(ChannelWarning) as caught:
        prepare(downlink(), "pf", "learned")(silent)
    assert "User 2 of sample 0 has an all-zero channel" in str(caught[0].message)
    assert "status failed" in str(caught[-1].message)
    step = prepare(downlink(), "alpha_fair(60)", "learned")
    with pytest.warns(ChannelWarning, match="status failed"):  # positive rates, whose powers overflow
        step(1e-4 * network.channel)
    with pytest.warns(ModelWarning, match="median SNRs") as caught:
        prepare(downlink(gain_db=-100), UTILITY, "learned")
    assert caught[0].filename == __file__


def test_gradients_reach_each_channel_and_a_trained_budget():
    with torch.inference_mode():
        step = prepare(downlink(), UTILITY, "learned", iterations=2)

    def through_solve(channel, **changes):
        network = downlink().replace(channel=channel, **changes)
        return solve(network, UTILITY, "learned", iterations=2).beamformers.real.sum()

    channel = rayleigh(*SHAPE, seed=1).requires_grad_()
    (wanted,) = torch.autograd.grad(through_solve(channel), channel)
    assert torch.equal(torch.autograd.grad(step(channel).real.sum(), channel)[0], wanted)
    gradients = [torch.func.grad(each) for each in (lambda values: step(values).real.sum(), through_solve)]
    assert torch.equal(*(gradient(channel.detach()) for gradient in gradients))

    budget, channel = torch.tensor(1.0, dtype=torch.float64, requires_grad=True), channel.detach()
    step = prepare(downlink(max_power=budget), UTILITY, "learned", iterations=2)
    with torch.no_grad():
        budget += 1
    (wanted,) = torch.autograd.grad(through_solve(channel, max_power=budget), budget)
    assert torch.equal(torch.autograd.grad(step(channel).real.sum(), budget)[0], wanted)


def test_a_models_new_weights_count_and_a_checkpoint_is_read_once(tmp_path):
    network, model, path = downlink(), torchpct.nn.Duality(3), tmp_path / "model.pt"
    torchpct.nn.save(model, path)
    held, saved = prepare(network, UTILITY, model), prepare(network, UTILITY, checkpoint=path)
    path.unlink()
    with torch.no_grad():
        before = solve(network, UTILITY, model).beamformers
        model.start += 0.5
        after = solve(network, UTILITY, model).beamformers
        assert not torch.equal(before, after)
        assert torch.equal(held(network.channel), after)
    assert torch.equal(saved(network.channel), before)
    assert torch.equal(saved.solve(network.channel).beamformers, before)


def test_steps_are_independent_of_their_network_of_each_other_and_of_threads(tmp_path):
    network, channels = downlink(), [rayleigh(*SHAPE, seed=seed) for seed in range(12)]
    torchpct.nn.save(torchpct.nn.Duality(), tmp_path / "untrained.pt")
    options = [{"iterations": 4}, {"iterations": 4, "checkpoint": tmp_path / "untrained.pt"}]
    steps = [prepare(network, UTILITY, "learned", **each) for each in options]
    wanted = [
        solve(network.replace(channel=channel), UTILITY, "learned", **options[n % 2]).beamformers
        for n, channel in enumerate(channels)
    ]
    network.noise_power.mul_(10)
    network.serving.zero_()
    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, pool.map(lambda n: steps[n % 2](channels[n]), range(12)), wanted))
    assert torch.equal(steps[0].solve(channels[0]).beamformers, wanted[0])
    assert torch.equal(pickle.loads(pickle.dumps(steps[1]))(channels[1]), wanted[1])  # noqa: S301


class Counted:
    """A model that counts how often it is built."""

    built = 0

    def __init__(self):
        Counted.built += 1

    def __call__(self, network, utility):
        return matched(network, utility)


def test_the_scheduler_builds_its_model_once_and_its_copies_go_on():
    scheduler = Scheduler(UTILITY, f"{__name__}.Counted")
    scheduler.step(downlink())
    built = Counted.built
    scheduler.step(downlink(1))
    assert Counted.built == built
    assert b"planning" not in pickle.dumps(scheduler)
    assert torch.equal(
        copy.deepcopy(scheduler).step(downlink(2)).utility, scheduler.step(downlink(2)).utility
    )
