"""Which stages of `auto` earn their place?

For each problem this counts the samples that each stage won. It then runs `auto` without each stage that won
any, and gives the share of the mean utility that is lost.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from unittest import mock

import hard_networks
import learned
import torch

import torchpct
from torchpct.methods import stages
from torchpct.scenarios import Scenario

Problem = Callable[[int, int], list[torchpct.Solution]]


def solved(draw: learned.Draw, utility: str, **options: int) -> Problem:
    return lambda samples, seed: [torchpct.solve(draw(samples, seed), utility, threads=1, **options)]


def scheduled(utility: str) -> Problem:
    """Six time slots of the dense network, which the previous slot's answer can help."""

    def run(samples: int, seed: int) -> list[torchpct.Solution]:
        scheduler, slots = (
            torchpct.Scheduler(utility, threads=1),
            Scenario.preset("dense").slots(samples // 8, seed),
        )
        return [scheduler.step(next(slots)) for _ in range(6)]

    return run


def hard(network: Callable[..., torchpct.Network], snr_db: float) -> learned.Draw:
    return lambda samples, seed: network(samples, snr_db, seed)


def fixed(draw: learned.Draw, share: int) -> learned.Draw:
    return lambda samples, seed: draw(samples // share, seed)


DENSE = Scenario.preset("dense")
PROBLEMS: dict[str, Problem] = {
    "paper, K_q = 2": solved(Scenario().draw, "slqp(count=2)"),
    "dense, 10%": solved(DENSE.draw, "slqp(10%)"),
    "dense, sum": solved(fixed(DENSE.draw, 4), "sum"),
    "dense, one receive antenna, 25%": solved(Scenario.preset("dense", rx_antennas=1).draw, "slqp(25%)"),
    "dense, uplink, 10%": solved(fixed(Scenario.preset("dense", uplink=True).draw, 4), "slqp(10%)"),
    "power control, 10%": solved(Scenario.preset("power-control").draw, "slqp(10%)"),
    "20 links, sum": solved(hard(hard_networks.links, 20), "sum"),
    **{
        f"3 cells, {snr_db} dB, {utility}": solved(hard(hard_networks.cells, snr_db), utility)
        for snr_db in (20, 50)
        for utility in ("slqp(count=2)", "sum")
    },
    "3 links, 50 dB, min": solved(hard(hard_networks.pairs, 50), "min"),
    "3 cells, 70 dB, min": solved(fixed(hard(hard_networks.cells, 70), 2), "min"),
    "3 cells, 50 dB, 40 steps": solved(
        fixed(hard(hard_networks.cells, 50), 2), "slqp(count=2)", iterations=40
    ),
    "scheduler, 10%": scheduled("slqp(10%)"),
    "scheduler, pf": scheduled("pf"),
}


def mean_utility(solutions: list[torchpct.Solution]) -> float:
    return torch.cat([solution.utility for solution in solutions]).mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="parts of the names of some problems")
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--seed", type=int, default=2040)
    args = parser.parse_args()
    warnings.simplefilter("ignore", torchpct.ModelWarning)

    print("| problem | stage: samples won (utility lost without it) |\n|---|---|")
    for title, problem in PROBLEMS.items():
        if args.problems and not any(part in title for part in args.problems):
            continue
        solutions, cells = problem(args.samples, args.seed), []
        wins = Counter(name for solution in solutions for name in solution.stage)
        for stage in (stage for stage in stages.STAGES if stage.name in wins):
            cells.append(f"{stage.name}: {wins[stage.name]}")
            if stage.name != "learned":  # some stage must give the first start
                off = stage._replace(applies=lambda context: False)
                with mock.patch.object(stages, "STAGES", [off if s is stage else s for s in stages.STAGES]):
                    without, full = mean_utility(problem(args.samples, args.seed)), mean_utility(solutions)
                cells[-1] += f" ({(full - without) / abs(full):.3%})"
        print(f"| {title} | {'; '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
