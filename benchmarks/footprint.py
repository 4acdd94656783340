"""Threads, growth with the users, arithmetic and starting up. `speed.py` runs these."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from torchpct import SLqP, solve
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.solvers.initialisers import matched_filter
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.updates.native.batch import Batch
from torchpct.updates.surrogates import mqft

Row = tuple[str, str]

FIRST_RUN = """
import sys, time, torch, torchpct
from torchpct.scenarios import Scenario
network, solve = Scenario.preset("dense").draw(1), torchpct.solve
began = time.perf_counter()
if sys.argv[1] == "auto":
    solve(network, "slqp(10%)")
else:
    network = network.replace(channel=network.channel.requires_grad_())
    solve(network, "slqp(10%)", "mqft", iterations=1).utility.sum().backward()
print(time.perf_counter() - began)
"""


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The fastest of some calls, after one to warm up."""
    function()
    return min(timeit.repeat(function, number=1, repeat=repeats))


def _python(*arguments: str, **environment: str) -> list[str]:
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, check=True
    )
    return done.stdout.decode().split()


def _update(
    users_per_cell: int, accuracy: float | None = None, gradient: bool = False
) -> Callable[[], object]:
    system = units.normalise(Scenario.preset("dense", users_per_cell=users_per_cell).draw(4, seed=1))
    system.channel.matrices.requires_grad_(gradient)
    beams = matched_filter(system)
    surrogate = mqft(system, beams, rates.receivers(system, beams))
    return lambda: maximise(system, SLqP(percentile=10), surrogate, Settings(accuracy=accuracy, threads=1))


def _traced(function: Callable[[], object]) -> tuple[int, int]:
    """Bytes held by the result, and at the peak. The solver's arrays are all NumPy's, which are traced."""
    function()
    tracemalloc.start()
    result = function()
    memory = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return memory


def threads() -> Iterator[Row]:
    for task, samples, options in (
        ("5 MQFT iterations", 256, {"method": "mqft", "iterations": 5}),
        ("`auto` to convergence", 64, {}),
    ):
        network, runs = Scenario.preset("dense").draw(samples, seed=1), {1: [], 2: []}
        for _ in range(15):
            for count, solutions in runs.items():
                solutions.append(solve(network, "slqp(10%)", threads=count, **options))
        ratios = [one.solve_seconds / two.solve_seconds for one, two in zip(*runs.values(), strict=True)]
        low, median, high = np.percentile(ratios, [25, 50, 75])
        difference = (runs[1][0].beamformers - runs[2][0].beamformers).abs().max()
        yield (
            f"Two threads against one: {task} on {samples} dense samples",
            f"{median:.2f}× (quartiles {low:.2f} and {high:.2f}), and beamformers differ by {difference:.0e}",
        )


def growth() -> Iterator[Row]:
    sizes = [5, 10, 20, 50]
    seconds = [best_time(_update(size), 3) / 4 for size in sizes]
    peaks = [_traced(_update(size))[1] for size in sizes]
    for name, values, scale, unit in (("time", seconds, 1e3, "ms"), ("peak memory", peaks, 1e-6, "MB")):
        exponent = np.log(values[-1] / values[0]) / np.log(sizes[-1] / sizes[0])
        listed = ", ".join(f"{scale * value:.3g}" for value in values)
        yield (
            f"A V-update's {name} at K = 35, 70, 140, 350 (7 cells, 8×2)",
            f"{listed} {unit}: K^{exponent:.1f}",
        )
    held = (_traced(_update(5, accuracy, gradient=True))[0] / 4e3 for accuracy in (1e-1, 1e-10))
    yield (
        "Memory held for the backward pass, solving to a gap of 1e-1 and of 1e-10",
        "{:.1f} and {:.1f} kB a sample".format(*held),
    )


def peak() -> Iterator[Row]:
    """The arithmetic of the Newton steps' matrix products alone, over the time of whole V-updates."""
    square = np.random.default_rng(0).random((1000, 1000))
    product = torch.from_numpy(square)
    best = 2 / min(best_time(lambda: square @ square), best_time(lambda: product @ product))
    yield "A double-precision matrix product by BLAS, for the processor's peak", f"{best:.0f} GFLOP/s"
    for name, samples, sizes in (
        ("dense", 64, {}),
        ("19 cells, 190 users, 64×2", 1, {"cells": 19, "users_per_cell": 10, "tx_antennas": 64}),
    ):
        system = units.normalise(Scenario.preset("dense", **sizes).draw(samples, seed=1))
        beams = matched_filter(system)
        surrogate, (_, _, users, _, antennas) = (
            mqft(system, beams, rates.receivers(system, beams)),
            beams.shape,
        )
        batch = partial(Batch, system, SLqP(percentile=10), surrogate, Settings(threads=1))
        seconds, done = best_time(lambda batch=batch: batch().solve(), 3), batch()
        done.solve()
        steps, own = done.jobs[0][1].steps.sum(), users / system.transmitters
        whitening, pairs = 8 * antennas**2 * (users + antennas / 3), users**2 * (4 * antennas + 6 * own)
        responses = 8 * 4 * own * antennas * (users + antennas)
        rate = steps * system.transmitters * (whitening + pairs + responses) / seconds / 1e9
        result = f"{1e3 * seconds / steps:.3g} ms, at {rate:.0f} GFLOP/s: {rate / best:.0%} of that"
        yield f"A Newton step of the V-update, {name}", result


def start_up() -> Iterator[Row]:
    for method, task in (("auto", "`auto`"), ("mqft", "`mqft` and its gradient")):
        with tempfile.TemporaryDirectory() as cache:
            first, later = (float(*_python("-c", FIRST_RUN, method, NUMBA_CACHE_DIR=cache)) for _ in range(2))
        yield f"The first call of {task}", f"{first:.0f} s to compile, and {later:.1f} s in later processes"
    began = time.perf_counter()
    _python("-m", "torchpct", "--help")
    yield "`torchpct --help`", f"{time.perf_counter() - began:.2f} s"
