"""The compiled MQFT iteration against the one in PyTorch, and how long solves are stopped."""

import os
import signal
import threading
from dataclasses import replace

import link_settings
import pytest
import torch
from small_networks import OPTIONS, beamforming, crowded_cells, first_surrogate, power_control

from torchpct import SLqP, Status, solve
from torchpct._support import progress
from torchpct.network import units
from torchpct.scenarios import Scenario
from torchpct.solvers import compiled_ascent, loop, trust_region
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.run import Ascent
from torchpct.updates import native
from torchpct.updates.interface import Settings
from torchpct.updates.native import batch

NETWORKS = {
    **{name: beamforming(samples=3, **each) for name, each in OPTIONS.items() if name != "floors"},
    "faint": beamforming(samples=3, gain_db=-60),
    "gap": beamforming(samples=3, snr_gap_db=4),
    "clusters": link_settings.cell_free(clusters=link_settings.CLUSTERS),
    "uplink": link_settings.uplink(),
    "large stations": link_settings.uplink(receive=10, antennas=1),
    "coefficients": link_settings.coefficients(loads=link_settings.LOADS),
    "powers": power_control(samples=3),
    "crowded": crowded_cells(2),
}


def both(monkeypatch, *arguments, **options):
    """The answers of the compiled iteration, which must be the one that runs, and of PyTorch's."""
    calls, iterate = [], trust_region.compiled_mqft
    monkeypatch.setattr(trust_region, "compiled_mqft", lambda *given: calls.append(given) or iterate(*given))
    compiled = solve(*arguments, "mqft", **options)
    monkeypatch.setattr(loop, "_runs_compiled", lambda *given: False)
    plain = solve(*arguments, "mqft", **options)
    assert len(calls) == 1
    return compiled, plain


@pytest.mark.parametrize("utility", ["slqp(count=2)", "pf"])
@pytest.mark.parametrize("name", NETWORKS)
def test_it_takes_the_same_steps_and_stops_at_the_same_one(monkeypatch, name, utility):
    compiled, plain = both(monkeypatch, NETWORKS[name], utility, iterations=12, tolerance=2e-3)
    assert compiled.iterations.tolist() == plain.iterations.tolist()
    assert compiled.status == plain.status
    torch.testing.assert_close(compiled.history, plain.history, rtol=1e-5, atol=0)
    torch.testing.assert_close(compiled.history[:, -1], compiled.utility, rtol=1e-10, atol=0)
    assert (compiled.history.diff() >= 0).all()


def test_a_silent_beam_stays_silent_and_an_infinite_start_fails(monkeypatch):
    network = beamforming(samples=2)
    start = solve(network, "sum", "matched-filter").beamformers
    start[0, 1] = 0
    with monkeypatch.context() as patch:
        compiled, plain = both(patch, network, "sum", start=start, iterations=20, tolerance=0)
    assert compiled.rates[0, 1] < 1e-12
    torch.testing.assert_close(compiled.utility, plain.utility, rtol=1e-6, atol=0)
    compiled, plain = both(monkeypatch, network, "pf", start=start, iterations=3)
    assert compiled.status == plain.status == (Status.FAILED, Status.ITERATION_LIMIT)
    assert compiled.iterations.tolist() == [0, 3]


def test_a_sample_beyond_double_precision_stalls_and_keeps_its_best_beams(monkeypatch):
    network = beamforming(samples=2)
    gains = torch.tensor([1e30, 1], dtype=torch.float64).view(2, 1, 1, 1, 1, 1)
    network = network.replace(channel=network.channel * gains)
    compiled, plain = both(monkeypatch, network, "min", iterations=100, tolerance=0)
    assert compiled.status == plain.status == (Status.STALLED, Status.ITERATION_LIMIT)
    assert compiled.iterations[0] < 100
    assert compiled.utility[0] > compiled.history[0, 0]
    torch.testing.assert_close(compiled.history[:, -1], compiled.utility, rtol=1e-6, atol=0)


def test_the_looser_updates_of_many_links_keep_the_utility(monkeypatch):
    compiled, plain = both(monkeypatch, beamforming(bands=260), "slqp(count=2)", iterations=8, tolerance=0)
    torch.testing.assert_close(compiled.history, plain.history, rtol=1e-5, atol=0)


def test_an_interrupt_ends_a_long_ascent(monkeypatch):
    steps = []

    def interrupt(more):
        steps.append(more)
        raise KeyboardInterrupt

    network = Scenario.preset("dense", bands=16).draw(1)
    results, prepare = [], compiled_ascent.ascend.prepare

    def watching(*given):
        compiled = prepare(*given)
        return lambda state, *rest: (compiled(state, *rest), results.append(state.runs.steps[0]))

    monkeypatch.setattr(compiled_ascent.ascend, "prepare", watching)
    with progress.watched(interrupt), pytest.raises(KeyboardInterrupt):
        solve(network, "slqp(10%)", "mqft", iterations=1000, tolerance=0)
    assert len(steps) == 1
    (taken,) = results  # the kernel has returned by the time that the interrupt is raised
    assert taken < 1000


@pytest.mark.skipif(os.name != "posix", reason="needs a signal that wakes a waiting thread")
def test_ctrl_c_stops_a_large_v_update_inside_its_kernel(monkeypatch):
    system = units.normalise(beamforming(bands=100))
    updates = batch.Batch(system, SLqP(count=2), first_surrogate(system, "wmse"), Settings(threads=1))
    prepare = batch.solver.maximise.prepare

    def interrupting(*given):
        compiled = prepare(*given)

        def run(*arguments):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(1000):
                if not updates.stop[0]:
                    threading.Event().wait(0.01)
            compiled(*arguments)

        return run

    monkeypatch.setattr(batch.solver.maximise, "prepare", interrupting)
    with pytest.raises(KeyboardInterrupt):
        updates.solve()
    assert updates.jobs[0][1].steps[0] == 0


@pytest.mark.parametrize("name", ["plain", "error", "uplink", "powers"])
def test_the_default_device_changes_nothing(name):
    system, utility = units.normalise(NETWORKS[name]), SLqP(count=2)
    start, surrogate = matched_filter(system), first_surrogate(system, "mqft")

    def results():
        fresh = replace(system)  # which has no cached setup
        update = native.maximise(fresh, utility, surrogate, Settings(warm=True, dual=True))
        return *update, *compiled_ascent.run(fresh, utility, start, Ascent("newton", Settings(), 5, 0.0))

    expected = results()
    with torch.device("meta"):
        found = results()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
