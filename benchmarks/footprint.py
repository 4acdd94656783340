"""How time and memory grow, and what starting up costs. `speed.py` runs these."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator

import numpy as np
import torch

from torchpct import SLqP, solve
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.solvers.starts import matched_filter
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import mqft

Row = tuple[str, str]

LARGE = """
import pathlib, torchpct
from torchpct.scenarios import Scenario
network = Scenario.preset("dense", cells=19, users_per_cell=10, tx_antennas=64).draw(1)
solution = torchpct.solve(network, "slqp(5%)", threads=1)
# Linux only. getrusage would count the parent's peak too.
peak = pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(peak, solution.solve_seconds, solution.iterations.item(), solution.status[0])
"""
FIRST_RUN = """
import time, torch, torchpct
channel = torch.randn(1, 2, 1, 1, 2, dtype=torch.complex128, requires_grad=True)
solve, network, began = torchpct.solve, torchpct.Network(channel), time.perf_counter()
solution = solve(network, "min", "mqft")
forward = time.perf_counter() - began
solution.utility.sum().backward()
print(forward, time.perf_counter() - began - forward)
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
    system.channel.requires_grad_(gradient)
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
    peak, elapsed, iterations, status = _python("-c", LARGE)
    yield (
        "`auto` on 19 cells, 190 users and 64×2 antennas",
        f"{int(peak) / 1e6:.2f} GB at the peak, {float(elapsed):.0f} s, {iterations} iterations, {status}",
    )


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        first, later = ([float(s) for s in _python("-c", FIRST_RUN, NUMBA_CACHE_DIR=cache)] for _ in range(2))
    yield (
        "Compiling the solver, and then its gradient",
        f"{first[0]:.0f} s and {first[1]:.0f} s; {later[0]:.1f} s and {later[1]:.1f} s once cached",
    )
    began = time.perf_counter()
    _python("-m", "torchpct", "--help")
    yield "`torchpct --help`", f"{time.perf_counter() - began:.2f} s"


if __name__ == "__main__":
    torch.set_num_threads(1)
    for part in (threads, growth, start_up):
        for row in part():
            print(*row, sep=": ", flush=True)
