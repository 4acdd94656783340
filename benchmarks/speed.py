"""Time torchpct beside CVXPY and cvxpylayers, and write the tables and plot of docs/performance.md.

    python benchmarks/speed.py                  every part, in about ten minutes
    python benchmarks/speed.py ascent threads   some parts, whose rows alone are rewritten

That page gives the method.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import footprint
import page
import torch
from alternatives import Case, Timing, fastest
from footprint import best_time
from matplotlib.figure import Figure

from torchpct import Network, SLqP, solve
from torchpct.network import rates, units
from torchpct.scenarios import Scenario
from torchpct.solvers import classic
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.loop import ascend
from torchpct.solvers.run import Ascent
from torchpct.solvers.step import State, Step
from torchpct.updates.backends import maximise
from torchpct.updates.interface import Settings
from torchpct.updates.surrogates import SURROGATES, Quadratic

ACCURACY = 1e-5
ACCURACIES = (
    1e-4,
    3e-5,
    1e-5,
    1e-6,
)  # our relative duality gaps, of which the loosest that meets ACCURACY is timed
ROUNDS = 5
BATCH = 64  # about what the command line solves at once
NETWORKS = {
    "paper": (Scenario.preset("paper"), SLqP(count=2)),
    "dense": (Scenario.preset("dense"), SLqP(count=4)),
    "K = 70": (Scenario.preset("power-control", users_per_cell=10), SLqP(percentile=10)),
    "K = 140": (Scenario.preset("power-control", users_per_cell=20), SLqP(percentile=10)),
}


class Race(NamedTuple):
    """One row of the table: seconds for each sample, ours in a batch, ours `alone`, and the `rival`'s."""

    task: str
    ours: float
    alone: float
    rival: Timing

    def cells(self) -> list[str]:
        task, ours, alone, rival = self
        name, theirs, error = rival.name, rival.seconds, rival.error
        ratios = (f"{ratio:,.{int(ratio < 10)}f}×" for ratio in (theirs / ours, theirs / alone))
        times = f"{1e3 * ours:.2f}", f"{1e3 * theirs:,.0f}"
        return [task, *times, f"**{next(ratios)}**", next(ratios), name, f"{error:.0e}" if error else ""]


def in_turns(task: str, together: Callable[[], float], alone: Callable[[], float], rival: Timing) -> Race:
    """Time both sides in turns, so that a drift in speed affects both, and take each ratio's median."""
    rounds = [(together(), rival.again(), alone()) for _ in range(ROUNDS)]
    theirs = median(each[1] for each in rounds)
    ours = (theirs * median(each[side] / each[1] for each in rounds) for side in (0, 2))
    return Race(task, *ours, replace(rival, seconds=theirs))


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
    step, whole = Step(algorithm), case.system.power_control

    def solved(part: Case, settings: Settings) -> torch.Tensor:
        return maximise(part.system, part.utility, part.surrogate, settings).beams

    best = optimum(case)
    ladder = (Settings(accuracy=gap) for gap in ACCURACIES)
    settings = next(
        each for each in ladder if (case.objective(solved(case, each)) >= (1 - ACCURACY) * best).all()
    )

    def seconds(rows: torch.Tensor) -> float:
        part, at = case[rows], State(*(field[rows] for field in state))
        run = (
            partial(step, part.system, part.utility, at, settings)
            if whole
            else partial(solved, part, settings)
        )
        return best_time(run) / len(rows)

    task = f"{algorithm.upper()} {'iteration' if whole else 'V-update'}, {name}"
    return in_turns(
        task,
        partial(seconds, torch.arange(BATCH) % samples),
        lambda: sum(map(seconds, torch.arange(samples)[:, None])) / samples,
        fastest(case, best, ACCURACY),
    )


def updates_along(case: Case, ascent: Ascent) -> list[tuple[Case, torch.Tensor]]:
    """Each V-update of one draw's ascent, with the beams that it found. Shorter ascents give them."""
    system, start = case.system, matched_filter(case.system)
    steps = int(ascend(system, case.utility, start, ascent).iterations)
    path = [
        ascend(system, case.utility, start, ascent._replace(iterations=n)).beams for n in range(steps + 1)
    ]
    surrogates = (SURROGATES["mqft"](system, beams, rates.receivers(system, beams)) for beams in path[:-1])
    return [(replace(case, surrogate=each), beams) for each, beams in zip(surrogates, path[1:], strict=True)]


def optimum(case: Case) -> torch.Tensor:
    """[S], the objective of each V-update at the native solver's default accuracy."""
    return case.objective(maximise(case.system, case.utility, case.surrogate, Settings()).beams)


def ascent_races(samples: int) -> Iterator[Race]:
    """The iterations of whole `mqft` ascents, and their first 20, with `learned` beside those."""
    case, _ = prepare("dense", "mqft", samples)
    draws = [case[draw : draw + 1] for draw in range(samples)]
    for gap in ACCURACIES:
        whole = Ascent("mqft", Settings(accuracy=gap), classic.ITERATIONS, classic.TOLERANCE)
        ascents = [updates_along(draw, whole) for draw in draws]
        if all(
            each.objective(beams) >= (1 - ACCURACY) * optimum(each) for one in ascents for each, beams in one
        ):
            break
    else:
        raise SystemExit("No tolerance makes every V-update accurate enough.")

    def seconds(parts: list[Case], ascent: Ascent) -> float:
        runs = [
            partial(ascend, each.system, each.utility, matched_filter(each.system), ascent) for each in parts
        ]
        began = time.perf_counter()
        steps = sum(int(run().iterations.sum()) for run in runs)
        return (time.perf_counter() - began) / steps

    for task, ascent in (
        ("whole ascents", whole),
        ("the first 20 iterations", whole._replace(iterations=20)),
    ):
        # CVXPY takes one V-update of each draw, from all along the ascent.
        chosen = [one[min(len(one), ascent.iterations) * n // samples][0] for n, one in enumerate(ascents)]
        columns = zip(*(vars(each.surrogate).values() for each in chosen), strict=True)
        surrogate = Quadratic(*(torch.cat(each) if torch.is_tensor(each[0]) else each[0] for each in columns))
        mixed = replace(case, surrogate=surrogate)
        rival = fastest(mixed, optimum(mixed), ACCURACY)
        ours = (partial(seconds, parts, ascent) for parts in ([case[torch.arange(BATCH) % samples]], draws))
        yield in_turns(f"MQFT V-updates along {task}, dense", *ours, rival)
    yield learned(rival)


def closed_form(samples: int) -> Iterator[Race]:
    """The sum-rate of 16 users at 64×4 antennas with two streams: `auto`'s time to reach WMMSE's utility."""
    scenario = Scenario.preset("dense", cells=1, users_per_cell=16, tx_antennas=64, rx_antennas=4)
    samples //= 4  # WMMSE takes seconds for each
    network = scenario.draw(samples, seed=7).replace(streams=2)
    solve(network[0], "sum", "wmmse", iterations=1)
    theirs = solve(network, "sum", "wmmse")

    def seconds(rows: slice) -> float:
        goal = theirs.utility[rows] * (1 - ACCURACY)
        ours = min((solve(network[rows], "sum") for _ in range(2)), key=lambda found: found.solve_seconds)
        reached = (ours.history >= goal[:, None]).all(0).nonzero()
        if not len(reached):
            raise SystemExit("`auto` does not reach the utility of `wmmse`.")
        return float(ours.seconds[reached[0]]) / len(goal)

    alone = sum(seconds(slice(n, n + 1)) for n in range(samples)) / samples
    name = f"`wmmse`, {theirs.iterations.double().mean():.0f} iterations"
    rival = Timing(name, theirs.solve_seconds / samples, 0.0)
    yield Race("`auto` to the sum-rate of WMMSE, 64×4, two streams", seconds(slice(None)), alone, rival)


def gradient(name: str, algorithm: str, samples: int) -> Race:
    """A V-update and the gradient of the rates' SLqP in its surrogate, each back end at its defaults."""
    case, _ = prepare(name, algorithm, samples)

    def differentiate(part: Case, backend: str) -> torch.Tensor:
        directions = part.surrogate.directions.detach().requires_grad_()
        surrogate = replace(part.surrogate, directions=directions)
        beams = maximise(part.system, part.utility, surrogate, Settings(backend)).beams
        return torch.autograd.grad(
            rates.utility_of_beams(part.system, part.utility, beams).sum(), directions
        )[0]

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

    def seconds(part: Network) -> float:
        return best_time(partial(solve, part, utility, "learned", iterations=layers)) / len(part)

    name = f"{per_update.name}; {layers} layers of ours"
    rival = replace(per_update, name=name, again=lambda: 20 * per_update.again())
    task = "`learned` against 20 MQFT iterations, dense"
    return in_turns(task, partial(seconds, network), partial(seconds, network[0]), rival)


def updates(samples: int) -> Iterator[Race]:
    for name in ("paper", "dense"):
        for algorithm in ("wmse", "mqft"):
            yield update(name, algorithm, samples)


def gradients(samples: int) -> Iterator[Race]:
    for name in ("paper", "dense"):
        yield gradient(name, "mqft", samples)


def powers(samples: int) -> Iterator[Race]:
    for name in ("K = 70", "K = 140"):
        for algorithm in ("qft", "lft"):
            yield update(name, algorithm, samples)


def plot(rows: list[list[str]], path: Path) -> None:
    """Draw the table of races."""
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    axes, places = figure.subplots(), range(len(rows))
    ours, theirs = ([float(row[column].replace(",", "")) for row in rows] for column in (1, 2))
    axes.hlines(places, ours, theirs, color="0.8", zorder=1)
    axes.scatter(ours, places, label="torchpct")
    axes.scatter(theirs, places, marker="s", label="the alternative")
    for place, left, right, row in zip(places, ours, theirs, rows, strict=True):
        axes.text((left * right) ** 0.5, place - 0.15, row[3].strip("*"), ha="center")
    axes.set(xscale="log", xlabel="ms a sample, one thread", ylim=(len(rows) - 0.5, -0.8))
    axes.set_yticks(places, [row[0].replace("`", "") for row in rows])
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


RACES = {
    "ascent": ascent_races,
    "updates": updates,
    "gradients": gradients,
    "powers": powers,
    "wmmse": closed_form,
}
MEASURES = {
    "threads": footprint.threads,
    "growth": footprint.growth,
    "peak": footprint.peak,
    "start-up": footprint.start_up,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join([*RACES, *MEASURES])}")
    parser.add_argument("--samples", type=int, default=16, help=f"draws for each row, at most {BATCH}")
    given = parser.parse_args()
    if unknown := set(given.parts) - {*RACES, *MEASURES}:
        parser.error(f"there is no part {min(unknown)!r}: choose from {', '.join([*RACES, *MEASURES])}")
    if not 4 <= given.samples <= BATCH:
        parser.error(f"--samples must be from 4 to {BATCH}")
    torch.set_num_threads(1)
    for part in given.parts or [*RACES, *MEASURES]:
        if part in MEASURES:
            for row in MEASURES[part]():
                page.write("measures", *row)
            continue
        for race in RACES[part](given.samples):
            page.write("races", *race.cells())
        plot(page.rows("races"), page.PAGE.parent / "images" / "speed.png")


if __name__ == "__main__":
    main()
