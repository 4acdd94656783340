"""The compiled MQFT iteration against the one in PyTorch, and how long solves are stopped."""

import os
import signal
import threading

import link_settings
import pytest
import torch
from small_networks import OPTIONS, beamforming, crowded_cells, first_surrogate, power_control

from torchpct import SLqP, Status, solve
from torchpct._support import progress
from torchpct.network import units
from torchpct.scenarios import Scenario
from torchpct.solvers import loop, trust_region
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
    calls, iterate = [], trust_region.iterate
    monkeypatch.setattr(trust_region, "iterate", lambda *given: calls.append(given) or iterate(*given))
    compiled = solve(*arguments, "mqft", **options)
    monkeypatch.setattr(loop, "_has_twin", lambda *given: False)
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


def test_the_looser_updates_of_many_links_keep_the_utility(monkeypatch):
    compiled, plain = both(monkeypatch, beamforming(bands=260), "slqp(count=2)", iterations=8, tolerance=0)
    torch.testing.assert_close(compiled.history, plain.history, rtol=1e-5, atol=0)


def test_an_interrupt_ends_a_long_climb():
    steps = []

    def interrupt(more):
        steps.append(more)
        raise KeyboardInterrupt

    network = Scenario.preset("dense", bands=16).draw(1)
    before = threading.active_count()
    with progress.watched(interrupt), pytest.raises(KeyboardInterrupt):
        solve(network, "slqp(10%)", "mqft", iterations=1000, tolerance=0)
    assert len(steps) == 1
    assert steps[0] < 1000
    assert threading.active_count() == before


@pytest.mark.skipif(os.name != "posix", reason="needs a signal that wakes a waiting thread")
def test_ctrl_c_stops_a_large_v_update_inside_its_kernel(monkeypatch):
    system = units.normalise(beamforming(bands=100))
    job = batch.Batch(system, SLqP(count=2), first_surrogate(system, "wmse"), Settings(threads=1))
    prepare = batch.interior.maximise.prepare

    def interrupting(*given):
        compiled = prepare(*given)

        def run(*arguments):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(1000):
                if not job.stop[0]:
                    threading.Event().wait(0.01)
            compiled(*arguments)

        return run

    monkeypatch.setattr(batch.interior.maximise, "prepare", interrupting)
    with pytest.raises(KeyboardInterrupt):
        job.solve()
    assert job.jobs[0][1].steps[0] == 0
