"""`least_power` under rate floors, against its cone program and closed forms."""

from pathlib import Path

import numpy as np
import pytest
import references
import torch
import yaml
from link_settings import SETTINGS, coefficients, levels
from small_networks import beamforming, first_surrogate, rayleigh

import torchpct
from torchpct import InputError, Network, Scheduler, Status, solve
from torchpct.cli.main import main
from torchpct.io import save_network
from torchpct.network import units
from torchpct.network.settings import per_sample
from torchpct.scenarios import Scenario
from torchpct.updates import conic, native
from torchpct.updates.interface import BACKENDS, Settings
from torchpct.utilities import LeastPower, parse_utility

SERVING, BUDGETS, FLOORS = [1, 0, 1, 0], [20, 10], [0.5, 1, 0.2, 1.5]


def miso(gain_db=20, floors=FLOORS):
    return Network(
        rayleigh(2, 4, 2, 1, 3) * 10 ** (gain_db / 20), SERVING, max_power=BUDGETS, min_rate=floors
    )


def optimum(network):
    floors = network.min_rate.tolist()
    return [
        references.least_power(each[:, :, 0].numpy(), SERVING, floors, BUDGETS) for each in network.channel
    ]


@pytest.mark.parametrize(
    ("gain_db", "method", "backend"),
    [
        *((gain_db, "auto", "native") for gain_db in (0, 30, 70)),
        (20, "mqft", "native"),
        (20, "wmse", "native"),
        (50, "mqft", "cvxpylayers"),
    ],
)
def test_beamforming_matches_the_cone_program(gain_db, method, backend):
    network = miso(gain_db)
    found = solve(network, "least_power", method, backend=backend)
    assert found.status == (Status.CONVERGED,) * 2
    assert (found.rates >= network.min_rate).all()
    assert found.powers.sum(1).tolist() == pytest.approx(optimum(network), rel=1e-4)
    torch.testing.assert_close(found.utility, -found.powers.sum(1))
    torch.testing.assert_close(found.history[:, -1], found.utility)


def test_after_max_min_it_matches_the_cone_program_of_the_kept_rate():
    network = miso(floors=None)[:1]
    kept = 0.9 * solve(network, "min").utility.item()
    found = solve(network, "min", then="least_power", slack=0.1)
    assert [found.powers.sum().item()] == pytest.approx(
        optimum(network.replace(min_rate=[kept] * 4)), rel=1e-3
    )


@pytest.mark.parametrize("method", ["auto", "qft", "lft"])
def test_power_control_solves_its_linear_system(method):
    network = coefficients(min_rate=FLOORS, snr_gap_db=1)
    needed = 10**0.1 * (2 ** torch.tensor(FLOORS).double() - 1) / network.signal[:, 0]
    matrix = torch.eye(4) - needed[..., None] * network.interference[:, 0]
    expected = torch.linalg.solve(matrix, needed * network.noise_power)
    torch.testing.assert_close(solve(network, "least_power", method).powers, expected, rtol=1e-4, atol=0)


def test_floors_that_cannot_be_met_keep_their_status():
    network = miso(0, [2.0] * 4)
    assert optimum(network) == [np.inf] * 2
    assert solve(network, LeastPower()).status == (Status.FLOORS_UNMET,) * 2


@pytest.mark.parametrize("kind", [0, 1])
@pytest.mark.parametrize(
    "name", ["antenna budgets", "clusters and more", "uplink and more", "shared budgets"]
)
def test_the_back_ends_agree(name, kind):
    network = SETTINGS[name]().replace(min_rate=0.02)
    algorithm = (("qft", "lft") if network.power_control else ("mqft", "wmse"))[kind]
    system, utility = units.build_problem(network, LeastPower())
    updates = [
        end.maximise(system, utility, first_surrogate(system, algorithm), Settings())
        for end in (native, conic)
    ]
    assert all(update.solved.all() for update in updates)
    torch.testing.assert_close(*(system.power.cost(update.beams) for update in updates), rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["by sample", "uplink", "coefficients"])
def test_gradients_match_differences(name):
    network = SETTINGS[name]().replace(min_rate=0.05)
    names = ("signal" if network.power_control else "channel", "noise_power", "max_power")
    method = "qft" if network.power_control else "mqft"

    def loss(change, **options):
        given = per_sample(network)
        moved = {
            key: given[key] * (1 + step * levels(*given[key].shape, seed=9))
            for step, key in zip(change, names, strict=True)
        }
        powers = solve(network.replace(**moved), "least_power", method, **options).powers
        return (powers.log() * (2 + torch.arange(4).cos())).sum()

    few = {"iterations": 2, "tolerance": 0}
    for options in ({"gradient": "implicit"}, *(few | {"backend": backend} for backend in BACKENDS)):
        plain = options | {"backend": "native"}
        moves = 1e-3 * torch.eye(3, dtype=torch.float64)
        differences = torch.stack([loss(move, **plain) - loss(-move, **plain) for move in moves]) / 2e-3
        zero = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        (gradient,) = torch.autograd.grad(loss(zero, **options), zero)
        torch.testing.assert_close(gradient, differences, rtol=3e-3, atol=1e-2)


def test_layers_and_models_lower_the_power():
    network = miso(floors=[0.05] * 4)
    expected = solve(network, "least_power", "mqft", iterations=2)
    beamformers = solve(network.replace(min_rate=None), "min", "matched-filter").beamformers
    for _ in range(2):
        beamformers = torchpct.nn.VUpdate()(network, "least_power", beamformers)
    torch.testing.assert_close(beamformers.abs().square().sum(2), expected.powers, rtol=1e-3, atol=0)
    unrolled = solve(network, "least_power", torchpct.nn.Unrolled("mqft", layers=2))
    torch.testing.assert_close(unrolled.history, expected.history, rtol=1e-3, atol=0)
    torch.testing.assert_close(
        solve(network, "least_power", lambda *_: beamformers).utility, expected.utility, rtol=1e-3, atol=0
    )


def test_the_scheduler_meets_each_slots_floors():
    scheduler = Scheduler("least_power")
    for gain_db in (20, 10):
        network = miso(gain_db)
        assert (-scheduler.step(network).utility).tolist() == pytest.approx(optimum(network), rel=1e-4)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_network("set.npz", network := miso())
    expected = f"{-np.mean(optimum(network)):.3g}"[:-1]
    for command in ("solve", "compare"):
        assert main([command, "set.npz", "--utility", "least_power"]) == 0
        assert expected in capsys.readouterr().out


def test_a_model_learns_to_save_power_above_the_floors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parent)
    sizes = {"cells": 1, "users_per_cell": 2, "tx_antennas": 8}
    config = {
        "model": {"network": {"class_path": "own_models.Mine"}, "learning_rate": 0.1},
        "data": {
            "batch_size": 16,
            "evaluation_samples": 16,
            "utility": "least_power",
            "train": [{"preset": "dense", "min_rate": 0.01, "max_rate": 4, **sizes}],
        },
        "trainer": {"max_steps": 30, "val_check_interval": 10, "enable_progress_bar": False},
        "baselines": [],
    }
    Path("config.yaml").write_text(yaml.safe_dump(config))
    assert main(["fit", "--config", "config.yaml", "--out", "mine.pt"]) == 0
    fresh = Scenario.preset("dense", **sizes).draw(8, seed=99).replace(min_rate=0.01)
    found = solve(fresh, "least_power", "own_models.Mine", checkpoint="mine.pt")
    assert found.status == (Status.DONE,) * 8
    assert found.powers.sum(1).mean() < 0.2 * fresh.max_power


def test_refusals():
    with pytest.raises(InputError, match="give rate floors"):
        solve(beamforming(), "least_power")
    for text in ("sum + least_power", "2*least_power", "min(sum, least_power)", "sum(per_cell(least_power))"):
        with pytest.raises(InputError, match="stands alone"):
            parse_utility(text)
    with pytest.raises(InputError, match="not a function of the rates"):
        LeastPower()(torch.ones(3))
