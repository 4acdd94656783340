"""Users' models as methods: by object and by name, on disk, and in the scheduler."""

import csv
import sys
from pathlib import Path

import own_models
import pytest
import torch
from own_models import Mine, Secretive, matched
from small_networks import rayleigh

from torchpct import InputError, ModelWarning, Network, Scheduler, nn, solve
from torchpct.cli.main import main
from torchpct.io import load_solution, save_network
from torchpct.methods.dispatch import owner

UTILITY = "slqp(count=2)"
NETWORK = Network(rayleigh(3, 4, 2, 2, 3), [1, 0, 1, 0], noise_power=0.3)

pytestmark = pytest.mark.usefixtures("users_folder")


def trained(model):
    """The model with weights and batch statistics that no new one has."""
    torch.manual_seed(1)
    model(NETWORK, UTILITY)
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.1 * torch.randn_like(weight)
    return model


def answer(method, **options):
    return solve(NETWORK, UTILITY, method, **options).beamformers.detach()


def test_solve_runs_a_module_for_inference_and_leaves_it_as_it_was():
    model = trained(Mine())
    model.body[2].eval()
    before = {name: value.clone() for name, value in model.state_dict().items()}
    solution = solve(NETWORK, UTILITY, model)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert [part.training for part in model.body] == [True, True, False, True, True]
    torch.testing.assert_close(solution.beamformers, model.eval()(NETWORK, UTILITY))
    torch.testing.assert_close(solution.history[:, 0], solution.utility.detach())
    solution.utility.sum().backward()
    assert model.body[0].weight.grad.any()


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: nn.Unrolled(start=model)])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda good: good[:, :2], r"gave unusable beamformers.*needs \[3, 4, 3\]"),
        (lambda good: good * torch.nan, "gave unusable beamformers.*NaN"),
        (lambda good: NETWORK.project(good * torch.nan), "failed: beamformers holds NaN"),
        (lambda good: 2 * good, "breaks a power budget: sample . uses 4 times"),
        (lambda good: None, "gave unusable"),
        (lambda good: solve(NETWORK, "min", "rzf"), "gave a Solution"),
    ],
)
def test_a_bad_answer_is_refused_by_the_models_name(change, message, wrap):
    def faulty(network, utility):
        return change(matched(network, utility))

    with pytest.raises(InputError, match=f"The model faulty {message}"):
        solve(NETWORK, UTILITY, wrap(faulty))


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: nn.Unrolled("wmse", 2, model)])
def test_a_saved_model_comes_back_by_class_name_or_instance(wrap):
    model = trained(wrap(Mine(width=6, sharpness=2.0)).double())
    nn.save(model, "mine.pt")
    expected = answer(model)
    for given in (Mine, "mine.Mine", Mine(6, 2.0), wrap(Mine(6, 2.0))):
        loaded = nn.load("mine.pt", given)
        assert torch.equal(loaded(NETWORK, UTILITY), model.eval()(NETWORK, UTILITY))
    assert torch.equal(answer("mine.Mine", checkpoint="mine.pt"), expected)
    assert owner("mine.pt", ["auto", "mine.Secretive", "mine.Mine"]) == "mine.Mine"


def test_arguments_that_cannot_be_told_are_never_guessed():
    model = trained(Secretive(steepness=3.0))
    nn.save(model, "unknown.pt")
    with pytest.raises(InputError, match="does not hold the arguments"):
        answer("mine.Secretive", checkpoint="unknown.pt")
    assert torch.equal(answer(nn.load("unknown.pt", Secretive(3.0))), answer(model))
    nn.save(model, "told.pt", init_args={"steepness": 3.0})
    nn.save(nn.load("told.pt", Secretive), "again.pt")
    assert torch.equal(answer("mine.Secretive", checkpoint="again.pt"), answer(model))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Duality(3, 8),
        lambda: nn.Unrolled("wmse", 1),
        lambda: nn.Unrolled("mqft", 2, nn.Unrolled("wmse", 1, nn.Duality(2, 4))),
    ],
)
def test_the_packages_models_need_no_name(make):
    nn.save(model := trained(make()), "net.pt")
    with torch.no_grad():  # so that both run the compiled layers
        assert torch.equal(answer("auto", checkpoint="net.pt"), answer(model))


def test_a_function_is_a_method_and_a_start():
    assert torch.equal(answer("mine.matched"), answer(matched))
    nn.save(model := trained(nn.Unrolled(layers=2, start=matched)), "net.pt")
    assert torch.equal(answer("mine.matched", checkpoint="net.pt"), answer(model))


def test_a_class_without_a_checkpoint_says_so_and_is_the_same_each_time():
    with pytest.warns(ModelWarning, match="give a checkpoint"):
        first, second = answer("mine.Mine"), answer("mine.Mine")
    assert torch.equal(first, second)


def test_no_name_in_a_checkpoint_is_imported():
    Path("trap.py").write_text("open('sprung', 'w').close()\nclass Mine: pass\n")
    nn.save(Mine(), "mine.pt")
    contents = torch.load("mine.pt", weights_only=True)
    contents["torchpct"]["design"]["class_path"] = "trap.Mine"
    torch.save(contents, "renamed.pt")
    for call in (nn.load, lambda path: answer("auto", checkpoint=path)):
        with pytest.raises(InputError, match=r"saved from 'trap.Mine'.*Name that class"):
            call("renamed.pt")
    answer("mine.Mine", checkpoint="renamed.pt")

    nn.save(own_models.Wrapper(Mine()), "nested.pt", init_args={"inner": {"class_path": "trap.Mine"}})
    with pytest.raises(InputError, match=r"also needs 'trap\.Mine'"):
        answer("mine.Wrapper", checkpoint="nested.pt")
    assert not Path("sprung").exists()
    assert "trap" not in sys.modules


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: answer("absent.Mine"), "no module absent in"),
        (lambda: answer("mine.Absent"), r"mine\.py has no Absent"),
        (lambda: answer("broken.Mine"), r"No module named 'absent' \(broken\.py, line 1\)"),
        (lambda: answer("mine..Mine"), "write module.Name"),
        (lambda: answer("mine.pt"), "give it as the checkpoint"),
        (lambda: answer("mine.torch"), "must be a model"),
        (lambda: answer("mine.Wrapper"), "Cannot build mine.Wrapper.*inner"),
        (lambda: answer("mine.Secretive", checkpoint="mine.pt"), "saved from 'own_models.Mine', not Secr"),
        (lambda: answer("mine.Mine", checkpoint="learned"), "holds Duality, not mine.Mine"),
        (lambda: answer("mqft", checkpoint="learned"), "cannot handle a checkpoint"),
        (lambda: answer(Mine), "give an instance"),
        (lambda: answer(Mine(), checkpoint="mine.pt"), "torchpct.nn.load"),
        (lambda: nn.load("mine.pt", Mine(width=5)), r"body.0.weight has shape \[4, 1\] there"),
        (lambda: nn.save("net.pt", Mine()), "must be a model"),
        (lambda: nn.save(Mine(), "nowhere/net.pt"), "Cannot write"),
        (lambda: nn.save(Mine(), "net.pt", init_args={"width": Path()}), "plain values"),
        (lambda: nn.save(nn.Duality(), "net.pt", init_args={"width": 4}), "a class of your own"),
    ],
)
def test_bad_input_gets_one_message(call, message):
    Path("broken.py").write_text("import absent\n")
    nn.save(Mine(), "mine.pt")
    with pytest.raises(InputError, match=message):
        call()
    assert not Path("net.pt").exists()


def test_the_command_line_runs_a_users_model(capsys):
    save_network("channels.npz", NETWORK)
    nn.save(model := trained(Mine(width=6)), "mine.pt")
    command = ["solve", "channels.npz", "--count", "2", "--out", "result.npz"]
    assert main([*command, "--method", "mine.greedy"]) == 2
    assert "The model greedy breaks a power budget" in capsys.readouterr().err
    assert main([*command, "--method", "mine.Mine", "--checkpoint", "mine.pt"]) == 0
    torch.testing.assert_close(load_solution("result.npz").beamformers, answer(model))


def test_compare_runs_functions_and_each_checkpoint_of_a_class(capsys):
    save_network("channels.npz", NETWORK)
    models = {"alone": trained(Mine(width=6)), "start": trained(nn.Unrolled(layers=1, start=Mine()))}
    for name, model in models.items():
        nn.save(model, f"{name}.pt")
    command = ["compare", "channels.npz", "--count", "2", "--checkpoint=alone.pt", "--checkpoint=start.pt"]
    for methods, message in (("rzf", "Name that class"), ("mine.Mine,mine.greedy", "greedy breaks a power")):
        assert main([*command, "--methods", methods]) == 2
        assert message in capsys.readouterr().err
    assert main([*command, "--methods", "mine.Mine,mine.matched"]) == 0
    with open("runs/compare/table.csv", encoding="utf-8") as file:
        found = {row["method"]: float(row["utility"]) for row in csv.DictReader(file)}
    models["mine.matched"] = matched
    expected = {name: solve(NETWORK, UTILITY, model).utility.mean().item() for name, model in models.items()}
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_scheduler_shows_a_model_the_utility_of_its_averages():
    seen = []

    def watching(network, utility):
        beamformers = matched(network, utility)
        seen.append(utility(network.rates(beamformers)))
        return beamformers

    scheduler = Scheduler(UTILITY, watching, forgetting=0.5)
    for _ in range(2):
        rates = scheduler.step(NETWORK).rates
    torch.testing.assert_close(scheduler.averages, 0.75 * rates)
    torch.testing.assert_close(seen[1], 0.75 * rates.sort().values[:, :2].sum(1))


@pytest.mark.parametrize("method", ["mine.matched", nn.Unrolled(layers=1, start=Mine())])
def test_a_saved_scheduler_needs_its_model_again(method):
    scheduler = Scheduler(UTILITY, method)
    scheduler.step(NETWORK)
    scheduler.save("state.npz")
    with pytest.raises(InputError, match=r"load\(path, method="):
        Scheduler.load("state.npz")
    resumed = Scheduler.load("state.npz", method=method)
    assert torch.equal(resumed.step(NETWORK).utility, scheduler.step(NETWORK).utility)
