"""A user's loss, extras, outputs beyond beamformers and optimisers, and the examples of docs/own-loss.md."""

import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
from training_runs import LAST, ROOT, RUN, command, fit, scalars, weights

import torchpct
from torchpct import InputError, Network, solve
from torchpct.cli.main import main
from torchpct.io import load_network, load_solution, save_network, save_solution

CODE = '''
import torch

class Dimmer(torch.nn.Module):
    """The matched filter, at a learned share of the budget."""

    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(()))

    def forward(self, network, utility):
        assert network.true_channel is None
        full = network.project(1e9 * network.direct_channel[:, :, 0].conj())
        dimmed = self.level.sigmoid().sqrt() * full
        return {"beamformers": dimmed, "level": self.level, "channel": network.channel}

def linear(network, utility, output):
    assert network.true_channel is not None
    return network.extras["slope"] * output["level"]

def mean(network, utility, output):
    return output["level"]

def short(network, output):
    return output["level"]

def undefined(network, utility, output):
    return network.extras["slope"] * (output["level"] - 1).log()

def detached(network, utility, output):
    return network.extras["slope"]
'''
CONFIG = """
model: {network: dimmer.Dimmer, loss: {import: dimmer.linear}}
data:
  utility: sum
  extras: [slope]
  batch_size: 2
  train: [{file: h.npz, samples: [0, 4]}]
  validation: {held: {file: h.npz, samples: [4, 6]}}
trainer: {max_steps: 4, val_check_interval: 1, log_every_n_steps: 1, gradient_clip_val: 0}
"""
SGD = ("--optimizer=SGD", "--optimizer.lr=0.5")


def fading(*shape):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The loss has the slope 1 in the level for training, and 3 for validation."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("dimmer.py").write_text(CODE)
    Path("own.yaml").write_text(CONFIG)
    channel, slope = 3 * fading(6, 2, 1, 1, 2), torch.tensor([1.0, 1, 1, 1, 3, 3])
    save_network(
        "h.npz", Network(channel, true_channel=1.1 * channel, extras={"slope": slope, "other": slope})
    )
    yield
    for name in ("dimmer", "learned_surface", "hybrid_precoding", "imitation"):
        sys.modules.pop(name, None)


def level(path):
    return weights(path, sys.modules["dimmer"].Dimmer).item()


def test_the_loss_is_minimised_logged_and_chooses_the_best_weights(folder, capsys):
    fit(*SGD, "--out=best.pt", config="own.yaml")
    logs = scalars(RUN)
    assert logs["val/loss"] == logs["val/held_loss"] == pytest.approx([0, -1.5, -3, -4.5, -6])
    assert logs["train/loss"] == pytest.approx([0, -0.5, -1, -1.5])
    # The utility falls all along, so it would have chosen the first step.
    assert logs["val/gain"] == sorted(logs["val/gain"], reverse=True)
    assert level("best.pt") == -2
    assert "val/loss -6 at step 4, from 0" in capsys.readouterr().out
    assert main(command("validate", "--ckpt_path=best.pt", config="own.yaml")) == 0
    assert "with a loss of -6" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        # With momentum the gradients are 1, 1.5, 1.75 and 1.875, and the rate halves after every third step.
        (
            "--optimizer.momentum=0.5 --lr_scheduler=StepLR --lr_scheduler.step_size=3 "
            "--lr_scheduler.gamma=0.5",
            -0.5 * (1 + 1.5 + 1.75) - 0.25 * 1.875,
        ),
        # val/gain falls at each validation, so the rate halves after the second and each later one.
        (
            "--lr_scheduler=lightning.pytorch.cli.ReduceLROnPlateau --lr_scheduler.monitor=val/gain "
            "--lr_scheduler.mode=max --lr_scheduler.patience=0 --lr_scheduler.factor=0.5",
            -(0.5 + 0.5 + 0.25 + 0.125),
        ),
    ],
    ids=["by step", "by validation"],
)
def test_a_resumed_run_follows_the_optimizer_and_the_scheduler(folder, flags, expected, capsys):
    fit(*SGD, *flags.split(), "--trainer.max_steps=2", config="own.yaml")
    fit(f"--ckpt_path={LAST}", "--trainer.max_steps=4", "--out=end.pt", config=RUN / "config.yaml")
    assert level("end.pt") == pytest.approx(expected)
    assert main(command("fit", f"--ckpt_path={LAST}", config="own.yaml")) == 2
    assert "torch.optim.SGD as its optimizer" in capsys.readouterr().err


def test_a_scheduler_alone_drives_the_default_optimiser(folder):
    flags = ["--model.learning_rate=0.1", "--lr_scheduler=ExponentialLR", "--lr_scheduler.gamma=0.5"]
    fit(*flags, "--out=end.pt", config="own.yaml")
    assert level("end.pt") == pytest.approx(-0.1875)  # Adam's step for a constant gradient is its rate


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.loss={import: dimmer.mean}"], "one value for each sample"),
        (["--data.extras=[other]"], "The loss dimmer.linear failed: The network has no extra 'slope'"),
        (["--data.train=[{preset: dense}]"], "simulated, so it has none"),
        (["--optimizer=LBFGS"], "evaluates the loss again"),
        *(
            pytest.param(*case, marks=pytest.mark.full)
            for case in [
                (["--model.loss={import: dimmer.detached}"], "No gradient reaches"),
                (["--model.loss={import: dimmer.short}"], "must take the three arguments"),
                (["--model.loss={import: dimmer.undefined}"], "is NaN for every sample"),
                (["--model.loss={import: dimmer.Dimmer}"], "cannot be a loss"),
                (["--optimizer=SGD", "--optimizer.lr=-1"], "Invalid learning rate"),
                (
                    ["--lr_scheduler=OneCycleLR", "--lr_scheduler.max_lr=1", "--lr_scheduler.total_steps=2"],
                    "ends before",
                ),
                (
                    [
                        "--lr_scheduler=lightning.pytorch.cli.ReduceLROnPlateau",
                        "--lr_scheduler.monitor=val/gain",
                    ],
                    "val/gain with mode max or val/loss with mode min",
                ),
            ]
        ),
    ],
)
def test_bad_input_is_refused_before_the_run(folder, flags, message, capsys):
    assert main(command("fit", *flags, config="own.yaml")) == 2
    assert message in capsys.readouterr().err
    assert not Path("runs").exists()


def test_a_model_is_trained_for_efficiency(folder):
    utility = "efficiency(sum, circuit=0.1)"
    flags = "--model.loss=null", f"--data.utility={utility}", "--trainer.val_check_interval=10"
    sets = "--data.batch_size=4", "--data.validation={held: {file: h.npz, samples: [0, 4]}}"
    fit(*flags, *sets, "--optimizer=SGD", "--optimizer.lr=2", "--trainer.max_steps=10", config="own.yaml")
    network = load_network("h.npz")[:4]
    beams = network.project(1e9 * network.direct_channel[:, :, 0].conj())
    true = Network(network.true_channel)
    best = max(
        (true.rates(share**0.5 * beams).sum(1) / (share + 0.1)).mean()
        for share in torch.logspace(-3, -0.3, 50)
    )
    first, last = scalars(RUN)["val/held"]
    assert first < 0.6 * best
    assert last == pytest.approx(best.item(), rel=0.02)


def doubling(network, utility):
    given = network.gains if network.power_control else network.channel
    return {
        "beamformers": solve(
            network, utility, "matched-filter" if not network.power_control else "full-power"
        ).beamformers,
        "channel": 2 * given,
    }


def test_a_changed_channel_is_the_one_that_is_scored():
    channel = fading(3, 2, 1, 2, 2)
    for build, array in (
        (Network, channel),
        (Network.from_uplink, channel),
        (Network.from_gains, channel[..., 0, 0].abs()),
    ):
        solution = solve(build(array), "min", doubling)
        expected = solve(build(2 * array), "min", lambda *_, found=solution: found.beamformers)
        assert not torch.allclose(solution.rates, build(array).rates(solution.beamformers))
        for name in ("rates", "utility", "history", *["combiners"] * build(array).uplink):
            assert torch.allclose(getattr(solution, name), getattr(expected, name))
        (row,) = torchpct.compare(build(array), "min", [doubling]).rows
        assert row["utility"] == pytest.approx(expected.utility.mean().item())


@pytest.mark.parametrize(
    ("settings", "model", "message"),
    [
        ({"csi_error": 0.1}, doubling, "before the change"),
        ({"true_channel": fading(3, 2, 1, 1, 2)}, doubling, "before the change"),
        ({}, torchpct.nn.Unrolled("mqft", 1, doubling), "which a start"),
        ({}, lambda *given: doubling(*given) | {"channel": fading(3, 2, 2)}, "keep the network's"),
        ({}, lambda *_: {"beams": 0}, "add 'beamformers'"),
        (
            {"extras": {"x": torch.ones(3)}},
            lambda *_: {"beamformers": torch.zeros(3, 2, 2), "phases": 0},
            "add 'channel'",
        ),
    ],
)
def test_an_output_that_cannot_be_scored_rightly_is_refused(settings, model, message):
    with pytest.raises(InputError, match=message):
        solve(Network(fading(3, 2, 1, 1, 2), **settings), "min", model, robust="none")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_result_keeps_the_other_outputs(suffix, tmp_path, capsys):
    network, path = Network(fading(3, 2, 1, 1, 2)), tmp_path / f"result{suffix}"
    others = {"phases": fading(3, 5), "scalar": torch.ones(()), "note": "text"}
    save_solution(path, solve(network, "min", lambda *given: doubling(*given) | others))
    extras = load_solution(path).extras
    assert set(extras) == {"phases", "channel"}
    assert torch.equal(extras["phases"], others["phases"])
    assert torch.equal(extras["channel"], 2 * network.channel)
    save_network(tmp_path / "h.npz", network)
    flags = "--utility=min", "--methods=rzf", f"--result={path}", f"--out={tmp_path / 'out'}"
    assert main(["compare", str(tmp_path / "h.npz"), *flags]) == 2
    assert "changes the channel" in capsys.readouterr().err


def test_a_result_of_format_4_opens():
    assert load_solution(ROOT / "tests" / "fixtures" / "result_v4.npz").extras["phases"].tolist() == [[1, -1]]


def run_example(name, steps, *flags):
    """Train an example as the manual does, for fewer steps. Return its code and its logs."""
    for suffix in (".py", ".yaml"):
        shutil.copy(ROOT / "examples" / (name + suffix), ".")
    code = runpy.run_path(name + ".py", run_name="__main__")
    limits = f"--trainer.max_steps={steps}", f"--trainer.val_check_interval={steps}", "--baselines=[]"
    fit(*limits, *flags, "--out=trained.pt", config=name + ".yaml")
    return code, scalars(RUN)


@pytest.mark.full
def test_the_surface_learns_its_phases(folder):
    _, logs = run_example("learned_surface", 40)
    first, last = logs["val/held_out"]
    network, model = (
        load_network("surface.npz")[1100:],
        torchpct.nn.load("trained.pt", sys.modules["learned_surface"].Surface),
    )
    with torch.no_grad():
        output = model(network, "min")
    assert torch.allclose(output["phases"].abs(), torch.ones(()).double())
    reflected = network.extras["from_surface"] * output["phases"][:, None] @ network.extras["to_surface"]
    rates = Network(network.channel + reflected[:, :, None, None]).rates(output["beamformers"])
    unsteered = Network(
        network.channel + (network.extras["from_surface"] @ network.extras["to_surface"])[:, :, None, None]
    )
    assert last > 1.3 * first
    assert rates.amin(1).mean() > 1.2 * solve(unsteered, "min").utility.mean()
    assert (
        main(command("predict", "--ckpt_path=trained.pt", "--out=result.npz", config="learned_surface.yaml"))
        == 0
    )
    assert torch.allclose(load_solution("result.npz").rates, rates, atol=1e-5)
    assert torch.allclose(load_solution("result.npz").extras["phases"], output["phases"], atol=1e-5)


@pytest.mark.full
def test_hybrid_precoding_learns(folder):
    _, logs = run_example("hybrid_precoding", 30)
    first, last = logs["val/loss"]
    assert -last > -1.1 * first > 0


@pytest.mark.full
def test_imitation_learns(folder):
    _, logs = run_example("imitation", 30)
    assert logs["val/loss"][-1] < 0.2 * logs["val/loss"][0]
    assert logs["val/held_out"][-1] > 1.5 * logs["val/held_out"][0]
