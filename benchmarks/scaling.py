"""Time and memory of whole calls of `solve` on one thread, from one small sample to the largest networks.

    python benchmarks/scaling.py                       every row
    python benchmarks/scaling.py bands sites           some rows
    python benchmarks/scaling.py --against CHECKOUT    beside another version, on the same draws

Without --against, the rows are written to docs/performance.md. Each case runs in a process of its own,
after a call that loads the compiled code. Linux only.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import page

import torchpct
from torchpct.scenarios import Scenario

MQFT = {"method": "mqft", "iterations": 10, "tolerance": 0}
ARRAYS = ("channel", "serving", "noise_power", "max_power", "sites", "max_site_power")


class Case(NamedTuple):
    """`samples` draws of a preset, solved for `slqp(10%)` as one batch, or `alone`."""

    title: str
    scenario: dict[str, Any]
    options: dict[str, Any]
    samples: int = 1
    alone: bool = False
    preset: str = "dense"


class Figures(NamedTuple):
    """CPU seconds, utility and V-updates for each sample, and the bytes that solving added at its peak."""

    seconds: float
    utility: float
    iterations: float
    memory: int

    def cells(self) -> list[str]:
        milliseconds = f"{1e3 * self.seconds:,.{int(self.seconds < 0.1)}f}"
        return [milliseconds, f"{self.memory / 1e6:,.0f}", f"{self.iterations:.0f}", f"{self.utility:.6g}"]


def antennas(count: int) -> Case:
    scenario = {"cells": 1, "users_per_cell": 16, "tx_antennas": count}
    return Case(f"10 of `mqft`, 16 users and {count:,} antennas", scenario, MQFT)


def bands(count: int) -> Case:
    return Case(f"10 of `mqft`, dense, {count:,} bands", {"bands": count}, MQFT)


SECTORS = {"cells": 19, "sectors": 3, "users_per_cell": 10, "tx_antennas": 32}
ROWS = {
    "batch": Case("`auto`, dense, a batch of 64", {}, {}, 64),
    "one": Case("`auto`, dense, one sample a call", {}, {}, 64, alone=True),
    "antennas": antennas(1024),
    "bands": bands(128),
    "sites": Case("10 of `mqft`, 100 sites of 4 antennas, 40 users", {}, MQFT, 4, preset="cell-free"),
    "cells": Case(
        "`auto`, 19 cells, 190 users, 64×2", {"cells": 19, "users_per_cell": 10, "tx_antennas": 64}, {}
    ),
    "cell-free": Case("`auto`, 100 sites of 4 antennas, 40 users", {}, {}, 4, preset="cell-free"),
    "sectors": Case("`auto`, 57 sectors, 570 users, 32×2", SECTORS, {}),
}
LAWS = {"more-antennas": (antennas, (1024, 8192)), "more-bands": (bands, (128, 1200))}


def measure(case: Case, checkout: Path, seed: int) -> Figures:
    """Draw here, and solve in a process that imports torchpct from the `checkout`."""
    network = Scenario.preset(case.preset, **case.scenario).draw(case.samples, seed)
    arrays = {name: value.numpy() for name in ARRAYS if (value := getattr(network, name)) is not None}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "network.npz", **arrays)
        path = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
        answer = subprocess.run(
            [sys.executable, __file__, "--solve", file, json.dumps(case)],
            env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            check=True,
        )
    return Figures(*json.loads(answer.stdout))


def _resident(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def _solve(file: str, case: Case) -> Figures:
    """The best of the runs that fit in two seconds. It uses only names that every version has."""
    network = torchpct.Network(**np.load(file))
    parts = [network[sample] for sample in range(case.samples)] if case.alone else [network]
    small = Scenario.preset("dense").draw(1)
    torchpct.solve(small, "slqp(10%)", threads=1, **case.options)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, times, peaks = _resident("VmRSS"), [], []
    while sum(times) < 2:
        began = time.process_time()
        solutions = [torchpct.solve(part, "slqp(10%)", threads=1, **case.options) for part in parts]
        times.append(time.process_time() - began)
        peaks.append(_resident("VmHWM") - before)
    utility, steps = (
        sum(float(getattr(s, key).sum()) for s in solutions) for key in ("utility", "iterations")
    )
    return Figures(min(times) / case.samples, utility / case.samples, steps / case.samples, peaks[0])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join([*ROWS, *LAWS])}")
    parser.add_argument("--against", type=Path, help="a checkout of another version, which skips the laws")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--solve", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.solve:
        return print(json.dumps(_solve(given.solve[0], Case(*json.loads(given.solve[1])))))
    if unknown := set(given.rows) - {*ROWS, *LAWS}:
        parser.error(f"there is no row {min(unknown)!r}: choose from {', '.join([*ROWS, *LAWS])}")
    if given.against and not (given.against / "torchpct").is_dir():
        parser.error(f"{given.against} holds no torchpct package")

    here, heads = Path(torchpct.__file__).parents[1], ["ms a sample", "MB", "V-updates", "utility"]
    heads = [
        "case",
        *heads,
        *([f"its {head}" for head in (*heads, "time over ours")] if given.against else []),
    ]
    page.show(*heads)
    page.show(*["---"] * len(heads))
    report = page.show if given.against else partial(page.write, "sizes")
    for name in given.rows or [*ROWS, *(() if given.against else LAWS)]:
        if name in ROWS:
            ours, cells = measure(ROWS[name], here, given.seed), []
            if given.against:
                theirs = measure(ROWS[name], given.against.resolve(), given.seed)
                cells = [*theirs.cells(), f"**{theirs.seconds / ours.seconds:,.1f}×**"]
            report(ROWS[name].title, *ours.cells(), *cells)
            continue
        make, sizes = LAWS[name]
        found = [measure(make(size), here, given.seed) for size in sizes]
        for size, figures in zip(sizes, found, strict=True):
            report(make(size).title, *figures.cells())
        powers = [math.log(found[-1][at] / max(found[0][at], 1e-9), sizes[-1] / sizes[0]) for at in (0, 3)]
        report(f"growth with the {make.__name__}", *(f"power {power:.2f}" for power in powers), "", "")


if __name__ == "__main__":
    main()
