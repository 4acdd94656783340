"""How close do the trained networks come to the converged answer?

Each figure is a mean utility over fresh draws, as a share of the mean of the better of long MQFT and
SGqP-WMSE runs on each draw. Those runs end at local optima, so a share can pass 100%.

`shares` compares the methods, `depth` runs fewer and more duality layers, and `ablation` shows what
each part of the unrolled network earns. The ablation first trains its small variants with `torchpct fit`.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch

import torchpct
from torchpct.experiments.statistics import Estimate
from torchpct.learned import designs
from torchpct.scenarios import Scenario

SETTINGS = {
    "paper, K_q = 2": (Scenario(), "slqp(count=2)"),
    "paper, 25%": (Scenario(), "slqp(25%)"),
    "dense, 10%": (Scenario.preset("dense"), "slqp(10%)"),
    "K = 14, M = 4, N = 1, 10%": (Scenario(users_per_cell=2, tx_antennas=4, rx_antennas=1), "slqp(10%)"),
    "unseen: K = 56, M = 12, 1000 m, 10%": (
        Scenario(users_per_cell=8, tx_antennas=12, spacing_m=1000),
        "slqp(10%)",
    ),
}
ABLATED = ("paper, K_q = 2", "dense, 10%")
LONG_RUN = {"iterations": 500, "tolerance": 1e-7}
CONFIGS = Path(__file__).parents[1] / "configs"

Solver = Callable[[torchpct.Network, str], torchpct.Solution]


def method(name: str = "auto", **options: object) -> Solver:
    return partial(torchpct.solve, method=name, threads=1, **options)


@cache
def problem(setting: str, samples: int, seed: int) -> tuple[torchpct.Network, str, torch.Tensor]:
    """The draws, the utility, and what the long runs reach."""
    scenario, utility = SETTINGS[setting]
    network = scenario.draw(samples, seed)
    runs = [method(name, **LONG_RUN)(network, utility).utility for name in ("mqft", "wmse")]
    return network, utility, torch.maximum(*runs)


def table(solvers: dict[str, Solver], settings: tuple[str, ...], samples: int, seed: int) -> None:
    """A row for each solver: its shares with 95% intervals, and its time on the dense network."""
    print(f"\n| | {' | '.join(settings)} | ms a sample, dense |\n|{'---|' * (len(settings) + 2)}")
    for label, solver in solvers.items():
        cells, seconds = [], {}
        for setting in settings:
            network, utility, best = problem(setting, samples, seed)
            solution = solver(network, utility)
            share = Estimate.of_ratio(solution.utility.numpy(), best.numpy())
            cells.append(f"{100 * share.mean:.2f} ± {100 * share.margin:.2f}")
            seconds[setting] = solution.solve_seconds / samples
        print(f"| {label} | {' | '.join(cells)} | {1e3 * seconds['dense, 10%']:.3g} |", flush=True)


def trained(folder: Path, start: str) -> Path:
    """Three unrolled MQFT steps, trained from `start` by configs/ablation.yaml."""
    out = folder / f"{start}.pt"
    options = {"config": CONFIGS / "ablation.yaml", "model.start": start, "out": out}
    options |= {"trainer.logger.init_args.save_dir": folder, "trainer.enable_progress_bar": False}
    flags = [f"--{name}={value}" for name, value in options.items()]
    subprocess.run([sys.executable, "-m", "torchpct", "fit", *flags], check=True, stdout=subprocess.DEVNULL)
    return out


def ablation(folder: Path) -> dict[str, Solver]:
    def untrained(name: str, **design: object) -> Path:
        torchpct.nn.save(designs.build(**design), folder / name)
        return folder / name

    def then_classic(start: Solver) -> Solver:
        def solver(network: torchpct.Network, utility: str) -> torchpct.Solution:
            first = start(network, utility)
            last = method("mqft", iterations=3, tolerance=0, start=first.beamformers)(network, utility)
            return replace(last, solve_seconds=first.solve_seconds + last.solve_seconds)

        return solver

    plain = method(checkpoint=untrained("duality.pt", **designs.design_of(torchpct.nn.load("learned"))))
    return {
        "classic MQFT, 3 V-updates": method("mqft", iterations=3, tolerance=0),
        "untrained": method(checkpoint=untrained("unrolled.pt", kind="unrolled-mqft", layers=3)),
        "learned steps only": method(checkpoint=trained(folder, "matched-filter")),
        "learned steps, learned scalar start": method(checkpoint=trained(folder, "scalars")),
        "untrained duality start, classic steps": then_classic(plain),
        "learned duality start only": then_classic(method("learned")),
        "both: `unrolled-mqft`": method("unrolled-mqft"),
        "no V-update: untrained duality layers": plain,
        "no V-update: `learned`": method("learned"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=["shares", "depth", "ablation"])
    parser.add_argument("--samples", type=int, default=64)
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()
    show, wanted = (
        partial(table, samples=args.samples, seed=args.seed),
        args.tables or ["shares", "depth", "ablation"],
    )

    if "shares" in wanted:
        names = ("matched-filter", "learned", "unrolled-mqft", "unrolled-wmse", "auto")
        show({f"`{name}`": method(name) for name in names}, tuple(SETTINGS))
    if "depth" in wanted:
        layers = {
            f"{depth} layers": method("learned", iterations=depth) for depth in (4, 6, 7, 8, 10, 16, 32, 64)
        }
        show(layers | {"MQFT, 20 iterations": method("mqft", iterations=20, tolerance=0)}, ABLATED)
    if "ablation" in wanted:
        with tempfile.TemporaryDirectory() as folder:
            show(ablation(Path(folder)), ABLATED)


if __name__ == "__main__":
    main()
