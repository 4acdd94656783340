"""Time torchpct beside CVXPY and cvxpylayers, and write the tables and plot of docs/performance.md.

That page gives the method. Run it on a quiet machine: it takes about seven minutes.
"""

import argparse
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import footprint
import torch
from alternatives import Case, Timing, fastest
from footprint import best_time
from matplotlib.figure import Figure

from torchpct import SLqP, solve
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.solvers.step import State, Step
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import SURROGATES

ACCURACY = 1e-5
BATCH = 64  # about what the command line solves at once
DOCS = Path(__file__).parents[1] / "docs"
NETWORKS = {
    "paper": (Scenario.preset("paper"), SLqP(count=2)),
    "dense": (Scenario.preset("dense"), SLqP(count=4)),
    "K = 70": (Scenario.preset("power-control", users_per_cell=10), SLqP(percentile=10)),
    "K = 140": (Scenario.preset("power-control", users_per_cell=20), SLqP(percentile=10)),
}


class Race(NamedTuple):
    """Seconds for each sample. `alone` is ours with a batch of one."""

    task: str
    ours: float
    alone: float
    rival: Timing


def prepare(name: str, algorithm: str, samples: int) -> tuple[Case, State]:
    """Fresh draws, a quarter each at the 1st, 2nd, 5th and 10th iteration from the paper's start."""
    scenario, utility = NETWORKS[name]
    network = scenario.draw(samples, seed=7)
    system, steps = units.normalise(network), [(0, 1, 4, 9)[sample % 4] for sample in range(samples)]
    reached = [solve(network[i], utility, algorithm, iterations=n, tolerance=0) for i, n in enumerate(steps)]
    beams = units.to_beams(network, torch.cat([solution.beamformers for solution in reached]))
    surrogate = SURROGATES[algorithm](system, beams, rates.receivers(system, beams))
    return Case(system, utility, surrogate), State.at(system, utility, beams)


def update(name: str, algorithm: str, samples: int) -> Race:
    """A V-update for beamforming. For power control, our whole iteration against CVXPY's V-update alone."""
    case, state = prepare(name, algorithm, samples)
    step, whole = Step(algorithm), case.system.gains is not None

    def solved(part: Case, settings: Settings) -> torch.Tensor:
        return maximise(part.system, part.utility, part.surrogate, settings).beams

    optimum = case.objective(solved(case, Settings()))
    ladder = (Settings(accuracy=gap) for gap in (1e-4, 3e-5, 1e-5, 1e-6))
    settings = next(
        each for each in ladder if (case.objective(solved(case, each)) >= (1 - ACCURACY) * optimum).all()
    )

    def seconds(rows: torch.Tensor) -> float:
        part, at = case[rows], State(*(field[rows] for field in state))
        run = (
            partial(step, part.system, part.utility, at, settings)
            if whole
            else partial(solved, part, settings)
        )
        return best_time(run) / len(rows)

    together = seconds(torch.arange(BATCH) % samples)
    alone = sum(map(seconds, torch.arange(samples)[:, None])) / samples
    task = f"{algorithm.upper()} {'iteration' if whole else 'V-update'}, {name}"
    return Race(task, together, alone, fastest(case, optimum, ACCURACY))


def gradient(name: str, algorithm: str, samples: int) -> Race:
    """A V-update and the gradient of the rates' SLqP in its surrogate, each back end at its defaults."""
    case, _ = prepare(name, algorithm, samples)

    def differentiate(part: Case, backend: str) -> torch.Tensor:
        directions = part.surrogate.directions.detach().requires_grad_()
        surrogate = replace(part.surrogate, directions=directions)
        beams = maximise(part.system, part.utility, surrogate, Settings(backend)).beams
        return torch.autograd.grad(rates.score(part.system, part.utility, beams).sum(), directions)[0]

    few = case[:4]
    differentiate(case[:1], "cvxpylayers")  # compile
    began = time.perf_counter()
    theirs = differentiate(few, "cvxpylayers")
    seconds, ours = (time.perf_counter() - began) / 4, differentiate(few, "native")
    rival = Timing("cvxpylayers: Clarabel, `lsmr`", seconds, float((theirs - ours).norm() / ours.norm()))
    batch, alone = (
        best_time(lambda part=part: differentiate(part, "native"))
        for part in (case[torch.arange(BATCH) % samples], case[:1])
    )
    return Race(f"{algorithm.upper()} forward and backward, {name}", batch / BATCH, alone, rival)


def learned(per_update: Timing) -> Race:
    """The fewest layers whose mean utility matches that of 20 MQFT iterations."""
    scenario, utility = NETWORKS["dense"]
    network = scenario.draw(256, seed=7)
    goal = solve(network, utility, "mqft", iterations=20, tolerance=0).utility.mean()
    enough = (solve(network, utility, "learned").history.mean(0) >= goal).nonzero()
    if not len(enough):
        raise SystemExit("`learned` does not match 20 MQFT iterations.")
    layers = int(enough[0])
    batch, alone = (
        best_time(lambda part=part: solve(part, utility, "learned", iterations=layers))
        for part in (network, network[0])
    )
    rival = replace(per_update, seconds=20 * per_update.seconds)
    return Race(f"`learned` ({layers} layers) against 20 MQFT iterations, dense", batch / 256, alone, rival)


def races(samples: int) -> Iterator[Race]:
    for name in ("paper", "dense"):
        for algorithm in ("wmse", "mqft"):
            yield (last := update(name, algorithm, samples))
    yield learned(last.rival)
    for name in ("paper", "dense"):
        yield gradient(name, "mqft", samples)
    for name in ("K = 70", "K = 140"):
        for algorithm in ("qft", "lft"):
            yield update(name, algorithm, samples)


def plot(results: list[Race], path: Path) -> None:
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    axes, rows = figure.subplots(), range(len(results))
    ours, theirs = [1e3 * race.ours for race in results], [1e3 * race.rival.seconds for race in results]
    axes.hlines(rows, ours, theirs, color="0.8", zorder=1)
    axes.scatter(ours, rows, label="torchpct")
    axes.scatter(theirs, rows, marker="s", label="CVXPY or cvxpylayers")
    for row, left, right in zip(rows, ours, theirs, strict=True):
        axes.text((left * right) ** 0.5, row - 0.1, f"{right / left:,.0f}×", ha="center")
    axes.set(xscale="log", xlabel="ms a sample, one thread", ylim=(len(results) - 0.5, -0.8))
    axes.set_yticks(rows, [race.task.replace("`", "") for race in results])
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=16)
    samples = parser.parse_args().samples
    torch.set_num_threads(1)
    lines, results = [], []

    def add(*cells: str) -> None:
        lines.append(f"| {' | '.join(cells)} |" if cells else "")
        print(lines[-1], flush=True)

    add(
        "task", "torchpct, ms", "alternative, ms", "ratio", "ratio for one sample", "alternative", "its error"
    )
    add(*["---"] * 7)
    for race in races(samples):
        results.append(race)
        task, ours, alone, rival = race
        ratios = (f"**{rival.seconds / ours:,.0f}×**", f"{rival.seconds / alone:,.0f}×")
        add(
            task,
            f"{1e3 * ours:.2f}",
            f"{1e3 * rival.seconds:,.0f}",
            *ratios,
            rival.name,
            f"{rival.error:.0e}",
        )
    add()
    add("measure", "result")
    add("---", "---")
    for part in (footprint.threads, footprint.growth, footprint.start_up):
        for row in part():
            add(*row)

    plot(results, DOCS / "images" / "speed.png")
    page = DOCS / "performance.md"
    tables = "\n".join(lines)
    page.write_text(
        re.sub(
            r"(?s)(?<=<!-- results -->\n).*(?=<!-- end -->)", lambda _: f"\n{tables}\n\n", page.read_text()
        )
    )


if __name__ == "__main__":
    main()
