"""The cvxpylayers back end, against the V-update written out plainly in CVXPY."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from small_networks import OPTIONS, beamforming, first_surrogate, objective, power_control

from torchpct.errors import InputError
from torchpct.network import units
from torchpct.updates import conic
from torchpct.updates.conic.program import build
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import surrogate_rates
from torchpct.utilities import Custom, Minimum, SLqP, Sum

SETTINGS = Settings("cvxpylayers")
UTILITY = Sum() + 2 * SLqP(count=2)


def written_out(system, surrogate):
    """The optimum for UTILITY, link by link, with complex variables, true logarithms and no scaling."""
    _, bands, messages, streams, antennas = system.beam_shape
    links, constraints = [], []
    if not system.power_control:
        serving, own, counted = (
            system.channel.beam_serving[0],
            system.channel.own_beam,
            surrogate.counted(system),
        )
        beams = [cp.Variable((messages * streams, antennas), complex=True) for _ in range(bands)]
        sent = [np.flatnonzero(serving == tx) for tx in range(system.transmitters)]
        for tx, budgets in enumerate(system.power.budgets[0].numpy()):
            used = cp.hstack([sum(cp.sum_squares(v[sent[tx], m]) for v in beams) for m in range(antennas)])
            constraints.append(budgets @ used <= 1)
        for band, v in enumerate(beams):
            for link, g in enumerate(surrogate.directions[0, band].conj().resolve_conj().numpy()):
                heard = cp.hstack([g[tx] @ v[beam] for beam, tx in enumerate(serving)])
                q = surrogate.constant[0, band, link].item() - cp.sum_squares(heard[counted[link].numpy()])
                q += 2 * surrogate.signal[0, band, link].item() * cp.real(heard[int(own[link])])
                if surrogate.leak is not None:
                    leak = surrogate.leak[0, band, link].tolist()
                    q -= sum(e * cp.sum_squares(v[rows]) for e, rows in zip(leak, sent, strict=True))
                q = cp.reshape(q, (1,), order="F")
                links.append(cp.log(1 + q) if surrogate.log1p_rate else q)
    else:
        powers = cp.Variable((bands, messages), nonneg=True)
        constraints.append(cp.sum(powers, axis=0) <= 1)
        for band, p in enumerate(powers):
            a = surrogate.signal[0, band].numpy()
            floor = surrogate.noise[0, band].numpy() + surrogate.cross[0, band].numpy() @ p
            if surrogate.log1p_rate:
                links.extend(cp.log(1 + 2 * cp.multiply(a, cp.sqrt(p)) - floor))
            else:
                links.extend(cp.log(floor + cp.multiply(a, p)) - floor + 1)
    wants = np.tile(system.channel.messages.repeat_interleave(streams), bands)
    users = np.tile(np.arange(len(system.channel.messages)).repeat(streams), bands)
    rates = cp.Variable(messages)
    for user in np.unique(users):
        mine = np.flatnonzero(users == user)
        constraints.append(rates[wants[mine[0]]] <= sum(links[link] for link in mine) / math.log(2))
    if system.rate.floors is not None:
        floored = np.flatnonzero(system.rate.floors)
        constraints.append(rates[floored] >= system.rate.floors.numpy()[floored])
    total = rates if system.rate.offset is None else rates + system.rate.offset[0].numpy()
    return cp.Problem(cp.Maximize(cp.sum(total) + 2 * cp.sum_smallest(total, 2)), constraints).solve(
        "CLARABEL"
    )


def check_against_written_out(system, algorithm):
    surrogate = first_surrogate(system, algorithm)
    update = conic.maximise(system, UTILITY, surrogate, SETTINGS)
    assert update.solved.all()
    assert system.power.loads(update.beams).max() <= 1 + 1e-12
    value = objective(system, UTILITY, surrogate, update.beams).item()
    assert value == pytest.approx(written_out(system, surrogate), rel=1e-5)
    return surrogate_rates(system, surrogate, update.beams)


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("option", OPTIONS)
def test_beamforming(option, algorithm):
    check_against_written_out(units.normalise(beamforming(**OPTIONS[option])), algorithm)


@pytest.mark.parametrize("algorithm", ["qft", "lft"])
@pytest.mark.parametrize("bands", [1, 3])
def test_power_control(bands, algorithm):
    check_against_written_out(units.normalise(power_control(bands=bands)), algorithm)


def test_offsets_count_towards_the_utility_and_not_towards_floors():
    free = units.normalise(beamforming()).with_rate(offset=torch.tensor([[9.0, 0, 1, 0]]).double())
    floor = check_against_written_out(free, "mqft")[0, 0] + 0.2
    held = free.with_rate(floors=floor * torch.eye(4)[0])
    assert floor <= check_against_written_out(held, "mqft")[0, 0] <= floor + 1e-4


@pytest.mark.parametrize("algorithm", ["mqft", "wmse"])
@pytest.mark.parametrize("gain_db", [-120, -60])
def test_weak_channels_keep_their_accuracy(gain_db, algorithm):
    # As the SINRs vanish, the optimum becomes proportional to the gain, and −45 dB is within 1e-3 of that.
    values = []
    for db in (-45, gain_db):
        system = units.normalise(beamforming(gain_db=db))
        surrogate = first_surrogate(system, algorithm)
        beams = conic.maximise(system, Minimum(), surrogate, SETTINGS).beams
        values.append(objective(system, Minimum(), surrogate, beams).item() / 10 ** (db / 10))
    assert values[1] == pytest.approx(values[0], rel=1e-3)


def test_bad_samples_fail_alone_and_pass_no_gradient():
    system = units.normalise(beamforming(samples=3, min_rate=0.05))
    channel = system.channel.matrices.clone()
    channel[0] *= 1e-3  # too weak for the floors
    channel[2, 0, 0, 0, 0, 0] = math.nan
    system = replace(system, channel=replace(system.channel, coupling=channel.requires_grad_()))
    update = conic.maximise(system, UTILITY, first_surrogate(system, "mqft"), SETTINGS)
    alone = conic.maximise(system[1:2], UTILITY, first_surrogate(system[1:2], "mqft"), SETTINGS)
    assert update.solved.tolist() == [False, True, False]
    assert update.beams.isfinite().all()
    torch.testing.assert_close(update.beams[1:2], alone.beams)
    together, apart = (torch.autograd.grad(u.beams.real.sum(), channel)[0] for u in (update, alone))
    torch.testing.assert_close(together[:2], apart[:2])


def test_small_upstream_gradients_survive():
    system = units.normalise(beamforming())
    channel = system.channel.matrices.requires_grad_()
    beams = conic.maximise(system, Sum(), first_surrogate(system, "wmse"), SETTINGS).beams
    large, small = (
        torch.autograd.grad(s * beams.real.sum(), channel, retain_graph=True)[0] for s in (1, 1e-12)
    )
    assert large.abs().max() > 1e-3
    torch.testing.assert_close(1e12 * small, large, rtol=1e-4, atol=1e-6)


def test_the_plain_problem_is_the_same_and_is_built_once():
    build.cache_clear()
    for seed in range(2):
        system = units.normalise(beamforming(seed))
        surrogate = first_surrogate(system, "mqft")
        problem, read_beams = conic.plain_problem(system, UTILITY, surrogate)
        problem.solve("CLARABEL", enforce_dpp=True)
        layer = conic.maximise(system, UTILITY, surrogate, SETTINGS).beams
        values = [objective(system, UTILITY, surrogate, beams).item() for beams in (read_beams(), layer)]
        assert values[0] == pytest.approx(values[1], rel=1e-6)
    assert build.cache_info().misses == 1


def test_a_cone_without_a_derivative_is_refused():
    system = units.normalise(beamforming())
    utility = Custom(lambda rates: cp.sum(cp.power(rates, 0.3, approx=False)))
    with pytest.raises(InputError, match="approx=False"):
        conic.maximise(system, utility, first_surrogate(system, "mqft"), SETTINGS)
