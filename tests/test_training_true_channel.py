"""The Lightning commands learn from a file's true channel and score on it, and no model sees it."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from training_runs import RUN, command, fit, scalars, weights

from torchpct import Network, nn, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.learned.model import Problem
from torchpct.network import units
from torchpct.training.data import Task
from torchpct.training.losses import utility_loss
from torchpct.training.scores import score
from torchpct.utilities import Sum

pytestmark = [
    pytest.mark.usefixtures("users_folder"),
    pytest.mark.filterwarnings("ignore::torchpct.ModelWarning"),
]

NOISE = 0.05
SPY = """
import mine

class Spy(mine.Anywhere):
    calls = 0

    def forward(self, network, utility):
        assert network.true_channel is None
        Spy.calls += 1
        return super().forward(network, utility)
"""


def fading(seed):
    """[sample, user, tx, rx_ant, tx_ant], for one station with two antennas and three users."""
    return np.random.default_rng(seed).normal(size=(6, 3, 1, 1, 2, 2)) @ [1, 1j]


ESTIMATE = fading(0)
TRUTH = ESTIMATE + 0.5 * fading(1)
NETWORK = Network(ESTIMATE, [0, 0, 0], NOISE)


def rates_on(channel, beamformers, noise=NOISE):
    """Each user's log2(1 + SINR), in PyTorch so that it has a gradient."""
    received = (torch.as_tensor(channel)[:, :, 0, 0] @ beamformers.mT).abs().square()
    signal = received.diagonal(dim1=1, dim2=2)
    return torch.log2(1 + signal / (received.sum(2) - signal + noise))


def config(model, steps=1, **arrays):
    save_network("set.npz", NETWORK.replace(**arrays))
    source = {"file": "set.npz"}
    data = {"train": [source], "validation": {"set": source}, "test": {"set": source}, "predict": source}
    trainer = {"max_steps": steps, "val_check_interval": 1, "log_every_n_steps": 1}
    stated = {"model": model, "data": data | {"utility": "sum"}, "trainer": trainer, "baselines": ["mqft"]}
    Path("run.yaml").write_text(yaml.safe_dump(stated))
    return "run.yaml"


def printed(text, name):
    return [float(number) for number in re.findall(r" (\d[\d.e+-]*)", re.search(rf"  {name}( .*)", text)[1])]


def test_every_command_scores_on_the_truth_and_no_model_sees_it(capsys):
    Path("spy.py").write_text(SPY)
    stated = config({"start": "spy.Spy", "layers": 1, "learning_rate": 0.05}, 3, true_channel=TRUTH)
    fit("--out=net.pt", config=stated)
    model, logged = nn.load("net.pt", "spy.Spy"), scalars(RUN)
    assert model.start.calls > 6

    def expected(method):
        beamformers = solve(NETWORK, "sum", method).beamformers.detach()
        true, promised = rates_on(TRUTH, beamformers), rates_on(ESTIMATE, beamformers)
        figures = true.sum(1), promised.sum(1), (true < promised - 1e-9).double()
        return [each.mean().item() for each in figures], true

    figures, true = expected(model)
    best = 1 + np.argmax(logged["val/set"][1:])
    for curves, step, wanted in ((logged, best, figures), (scalars(RUN / "mqft"), 0, expected("mqft")[0])):
        found = [curves[f"val/set{suffix}"][step] for suffix in ("", "_promised", "_missed")]
        assert found == pytest.approx(wanted, rel=1e-5)
    assert logged["val/gain"][best] == pytest.approx(
        figures[0] / expected("matched-filter")[0][0] - 1, abs=1e-6
    )

    for stage in ("validate", "test"):
        capsys.readouterr()
        assert main(command(stage, "--ckpt_path=net.pt", config=stated)) == 0
        out = capsys.readouterr().out
        assert "on the true channel" in out
        assert printed(out, "net.pt") == pytest.approx([*figures[:2], 100 * figures[2]], rel=2e-3)
    assert main(command("predict", "--ckpt_path=net.pt", "--out=result.npz", config=stated)) == 0
    torch.testing.assert_close(load_solution("result.npz").true_rates, true)


@pytest.mark.parametrize(
    ("stated", "depth"),
    [({"kind": "duality", "width": 8}, 3), ({"kind": "unrolled-wmse", "step_width": 0}, 2)],
    ids=["duality", "unrolled"],
)
def test_the_gradient_is_that_of_the_true_utility_after_every_layer(stated, depth):
    fit("--out=net.pt", config=config(stated | {"layers": depth, "learning_rate": 1e-12}, true_channel=TRUTH))
    model = nn.load("net.pt")
    values = [
        rates_on(TRUTH, solve(NETWORK, "sum", model, iterations=layers).beamformers).sum(1)
        for layers in range(1, depth + 1)
    ]
    cubes = torch.arange(1.0, depth + 1).double() ** 3
    (torch.stack(values).log().mean(1) @ cubes / cubes.sum()).backward()
    norm = torch.nn.utils.get_total_norm([each.grad for each in model.parameters() if each.grad is not None])
    logged = scalars(RUN)
    assert logged["train/gradient_norm"] == pytest.approx([norm.item()], rel=1e-3)
    assert logged["train/utility"] == pytest.approx([values[-1].mean().item()], rel=1e-5)


@pytest.mark.parametrize("block_entries", [2**20, 12], ids=["one block", "blocks of two samples"])
def test_one_pass_gives_the_beams_of_every_depth(block_entries, monkeypatch):
    monkeypatch.setattr("torchpct.learned.duality.forward_pass._BLOCK_ENTRIES", block_entries)
    torch.manual_seed(0)
    model, problem = nn.Duality(4, 8).double(), Problem(*units.build_problem(NETWORK, Sum()))
    model.general.act_bias.data.normal_()  # so that a later layer is sometimes worse
    kept = model.trace(problem._replace(keep_beams=True), 4).layer_beams
    torch.testing.assert_close(kept, tuple(model.trace(problem, depth).beams for depth in range(5)))
    assert model.trace(problem, 4).layer_beams == ()


def test_the_loss_and_the_scores_make_no_tensor_on_the_default_device():
    task = Task(NETWORK.replace(true_channel=TRUTH), Sum())
    system, utility = units.build_problem(NETWORK, task.utility)
    output = nn.Unrolled("wmse", 1).trace(Problem(system, utility))

    def figures():
        return utility_loss(system, utility, output.rates).item(), score(task, output.beams, output.status)

    expected = figures()
    with torch.device("meta"):
        assert figures() == expected


def test_an_error_without_a_truth_is_also_scored_on_draws_but_trains_as_before(capsys):
    """With one user, the mean true rate is an integral over the error that is easy to sample."""
    variance, samples = 0.5, 400
    estimate = np.ones((samples, 1, 1, 1, 1), complex)
    save_network("one.npz", Network(estimate, [0], error_variance=variance))
    flags = ("--model.network=mine.Anywhere", "--data.test={one: {file: one.npz}}", "--data.utility=sum")
    assert main(["test", *flags, f"--data.evaluation_samples={samples}"]) == 0
    out = capsys.readouterr().out
    assert "drawn from the error" in out
    errors = np.sqrt(variance / 2) * np.random.default_rng(0).normal(size=(10**5, 2)) @ [1, 1j]
    promised, true = np.log2(1 + 1 / (1 + variance)), np.log2(1 + abs(1 + errors) ** 2)
    found = printed(out, "Anywhere")
    assert found[0] == pytest.approx(promised, rel=1e-5)
    assert found[1] == pytest.approx(true.mean(), abs=4 * true.std() / samples**0.5)
    assert found[2] == pytest.approx(100 * (true < promised).mean(), abs=10)

    fit("--out=net.pt", config=config({"network": "mine.Scaled", "learning_rate": 0}, csi_error=0.1))
    bound = (
        solve(NETWORK.replace(csi_error=0.1), "sum", nn.load("net.pt", "mine.Scaled")).utility.mean().item()
    )
    logged = scalars(RUN)
    assert logged["train/utility"] + logged["val/set"] == pytest.approx([bound] * 3, rel=1e-5)
    assert logged["val/set_drawn"][0] == logged["val/set_drawn"][1] != logged["val/set"][0]
    assert 0 < scalars(RUN / "mqft")["val/set_drawn_missed"][0] < 1


def test_the_best_checkpoint_is_chosen_on_the_truth():
    """Training moves power to users with weak estimates, whose true channels are the strongest."""
    stated = config({"network": "mine.Anywhere", "learning_rate": 0.3}, 3)
    strength = abs(ESTIMATE[..., :1]) ** 2 + abs(ESTIMATE[..., 1:]) ** 2
    truth = ESTIMATE / strength**2
    save_network("held.npz", NETWORK.replace(true_channel=truth))
    fit("--data.validation={set: {file: held.npz}}", "--data.utility=min", "--out=net.pt", config=stated)
    logged = scalars(RUN)
    assert np.argmax(logged["val/set"][1:]) != np.argmax(logged["val/set_promised"][1:])
    beamformers = solve(NETWORK, "min", nn.load("net.pt", "mine.Anywhere")).beamformers
    true = rates_on(truth, beamformers).amin(1).mean().item()
    assert true == pytest.approx(max(logged["val/set"][1:]), rel=1e-5)
    assert torch.equal(
        weights("net.pt", "mine.Anywhere"), weights(RUN / "checkpoints/best.ckpt", "mine.Anywhere")
    )
