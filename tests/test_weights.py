"""Weights in tensors: they solve as lists do, carry gradients, and reuse their programmes."""

import numpy as np
import pytest
import torch
from small_networks import beamforming, first_surrogate, objective, power_control

from torchpct import InputError, Network, Scheduler, solve
from torchpct.network import units
from torchpct.updates import conic, native
from torchpct.updates.conic.program import build
from torchpct.updates.interface import BACKENDS, Settings
from torchpct.updates.native.program import compile_program
from torchpct.utilities import (
    GeometricMean,
    Log,
    Minimum,
    PerCell,
    ProportionalFair,
    Rates,
    SLqP,
    Sum,
    parse_utility,
)

DRAWS = {"mqft": beamforming, "wmse": beamforming, "qft": power_control, "lft": power_control}
# Each takes weights for the users, weights for two things, and a factor.
FORMS = {
    "sum": lambda w, two, factor: Sum(w * Rates()),
    "slqp": lambda w, two, factor: SLqP(w * Rates(), count=2),
    "min": lambda w, two, factor: Minimum(Rates() / w),
    "logs": lambda w, two, factor: Sum(w * Log()),
    "geomean": lambda w, two, factor: factor * GeometricMean(w * Rates() + 0.1),
    "hybrid": lambda w, two, factor: Sum(w * Rates()) + factor * Minimum(w * (Rates() + 1)),
    "cells": lambda w, two, factor: ProportionalFair(PerCell(Sum(w * Log(1 + Rates())))),
    "list": lambda w, two, factor: Sum(two * Log([Sum(w * Rates()), Minimum()])) + factor * (Sum() - 30),
}


def draw(network, seed=0):
    generator, users = torch.Generator().manual_seed(seed), network.serving.shape[-1]
    shapes = ((len(network), users), (len(network), 2), (len(network),))
    return [0.5 + torch.rand(shape, generator=generator, dtype=torch.float64) for shape in shapes]


def check_against_lists(network, form, weights, algorithm):
    system, posed = units.build_problem(network, form(*weights))
    surrogate = first_surrogate(system, algorithm)
    updates = [end.maximise(system, posed, surrogate, Settings()) for end in (native, conic)]
    assert all(update.solved.all() for update in updates)
    for sample in range(len(network)):
        plain, listed = units.normalise(network), form(*(w[sample].tolist() for w in weights))
        best = objective(
            plain, listed, surrogate, native.maximise(plain, listed, surrogate, Settings()).beams
        )
        for update in updates:
            found = objective(system, posed, surrogate, update.beams)
            assert found[sample].item() == pytest.approx(best[sample].item(), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("algorithm", DRAWS)
@pytest.mark.parametrize("form", FORMS)
def test_each_sample_is_solved_as_with_its_own_lists(form, algorithm):
    network = DRAWS[algorithm](samples=2)
    check_against_lists(network, FORMS[form], draw(network), algorithm)


def with_zeros(weights):
    weights[0][0, 1] = weights[0][1, 2] = weights[1][0, 1] = weights[2][1] = 0
    return weights


@pytest.mark.parametrize("algorithm", ["wmse", "qft", "lft"])
@pytest.mark.parametrize("form", ["sum", "slqp", "logs", "hybrid", "list"])
def test_zero_weights(form, algorithm):
    network = DRAWS[algorithm](samples=2)
    check_against_lists(network, FORMS[form], with_zeros(draw(network)), algorithm)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("form", [lambda w: Sum(w * Rates()), lambda w: Sum(w * Log())])
def test_a_zero_weight_is_as_if_the_user_were_not_there(form, backend):
    network, weights = beamforming(), torch.tensor([1.0, 0, 2, 1])
    rest = Network(network.channel[:, :, [0, 2, 3]], [1, 1, 0], noise_power=0.3)
    found = solve(network, form(weights), "mqft", backend=backend)
    assert found.utility.item() == pytest.approx(solve(rest, form([1, 2, 1])).utility.item(), rel=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_zero_weight_hides_a_user_with_no_channel(backend):
    gains = torch.tensor([[[4.0, 1, 1], [1, 2, 1], [0, 0, 0]]])
    weights = torch.tensor([1.0, 2, 0], requires_grad=True)
    with pytest.warns(UserWarning, match="all-zero"):
        padded = solve(Network.from_gains(gains), Sum(weights * Log()), backend=backend)
    alone = solve(Network.from_gains(gains[:, :2, :2]), "sum([1, 2]*log(rates))")
    assert not padded.status[0].failed
    assert padded.utility.item() == pytest.approx(alone.utility.item(), abs=1e-4)
    assert torch.autograd.grad(padded.utility, weights)[0].isfinite().all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("form", "algorithm"),
    [*((form, "mqft") for form in FORMS), ("hybrid", "wmse"), ("logs", "qft"), ("list", "lft")],
)
def test_gradients_match_differences(form, algorithm, backend):
    network = DRAWS[algorithm](samples=2, gain_db=0 if algorithm in ("mqft", "wmse") else 10)

    def loss(change, backend="native"):
        moved = [
            w + step * turn for w, step, turn in zip(draw(network), change, draw(network, 1), strict=True)
        ]
        solution = solve(network, FORMS[form](*moved), algorithm, iterations=2, backend=backend)
        return (solution.rates * torch.arange(solution.rates.shape[1]).cos()).sum() + solution.utility.sum()

    zero = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(zero, backend), zero)
    differences = torch.stack([loss(move) - loss(-move) for move in 1e-3 * torch.eye(3).double()]) / 2e-3
    torch.testing.assert_close(gradient, differences, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(("backend", "cache"), [("native", compile_program), ("cvxpylayers", build)])
def test_new_values_build_nothing(backend, cache):
    network = beamforming()
    solve(network, FORMS["list"](*draw(network)), "mqft", iterations=1, backend=backend)
    before, weights = cache.cache_info().misses, draw(network, 1)
    weights[0][0, 0] = weights[1][0, 1] = 0
    solve(network, FORMS["list"](*weights), "mqft", iterations=1, backend=backend)
    assert cache.cache_info().misses == before


def test_samples_keep_their_weights_as_others_finish():
    network = power_control(samples=18)
    weights = draw(network)[0]
    whole = solve(network, Minimum(weights * Rates()), threads=2)
    assert len(whole.iterations.unique()) > 1
    # At the max-min optimum the weakest weighted rates tie, under each sample's own weights.
    lowest = (weights * whole.rates).sort().values
    torch.testing.assert_close(lowest[:, 1], whole.utility, rtol=1e-3, atol=0)


def test_a_utility_follows_a_parameter_and_copies_other_tensors():
    learned, fixed, rates = torch.nn.Parameter(torch.ones(2)), torch.ones(2), torch.tensor([1.0, 3])
    utility = Sum(learned * Rates()) + Minimum(fixed * Rates())
    learned.data *= 2
    fixed *= 5
    assert utility(rates) == 9
    assert parse_utility(str(utility))(rates) == 9
    assert Sum(fixed * Rates()) == Sum(fixed.clone() * Rates()) != Sum(2 * fixed * Rates())
    assert Sum(np.array([[1, 0], [0, 1]]) * Rates())(rates).tolist() == [1, 3]
    learned.data *= -1
    with pytest.raises(InputError, match="negative"):
        utility(rates)


def test_a_scheduler_takes_weights_for_each_sample(tmp_path):
    network = power_control(samples=2)
    weights = draw(network)[0]
    both = Scheduler(Sum(weights * Log(0.1 + Rates())), "qft", iterations=3)
    one = Scheduler(Sum(weights[1].tolist() * Log(0.1 + Rates())), "qft", iterations=3)
    for _ in range(2):
        torch.testing.assert_close(both.step(network).utility[1:], one.step(network[1]).utility)
    both.save(tmp_path / "state.npz")
    with pytest.raises(InputError, match="pass it again"):
        Scheduler.load(tmp_path / "state.npz")


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Sum(torch.ones(3) * Rates()), "one for each user"),
        (lambda: Sum(torch.ones(3, 4) * Rates()), "3 samples, and there are 2"),
        (lambda: torch.ones(2) * Sum(torch.ones(3, 4) * Rates()), "counts equal"),
        (lambda: Sum(torch.ones(1, 2, 4) * Rates()), r"\[sample, user\]"),
        (lambda: torch.ones(2, 4) * Sum(), "whole utility"),
        (lambda: Sum(torch.tensor([1, -1, 1, 1]) * Rates()), "negative"),
        (lambda: Sum(torch.tensor([1, torch.nan, 1, 1]) * Rates()), "finite"),
        (lambda: Sum(torch.tensor([1, torch.inf, 1, 1]) * Rates()), "finite"),
        (lambda: Sum(Rates() / torch.zeros(4)), "positive divisors"),
        (lambda: Sum(Log(torch.ones(4) * Log())), "can be negative"),
    ],
)
def test_refusals(make, reason):
    with pytest.raises(InputError, match=reason):
        solve(beamforming(samples=2), make(), "mqft", iterations=1)


@pytest.mark.parametrize("text", ["sum(rates - 5)", "sum(rates + 5)"])
def test_a_constant_in_the_objective_changes_no_answer(text):
    system = units.normalise(beamforming())
    surrogate = first_surrogate(system, "mqft")
    plain, shifted = (native.maximise(system, parse_utility(t), surrogate, Settings()) for t in ("sum", text))
    assert shifted.solved.all()
    torch.testing.assert_close(shifted.beams, plain.beams, rtol=0, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
def test_floors_hold_in_each_slot_whatever_the_past(backend):
    network = Network.from_gains([[[9.0, 3], [3, 1]]], min_rate=[0, 0.5])
    scheduler = Scheduler("sum", backend=backend)
    first, second = scheduler.step(network), scheduler.step(network)
    torch.testing.assert_close(second.rates, first.rates, rtol=1e-3, atol=0)
