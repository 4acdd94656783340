"""How close does `learned` come to `auto`, and what do its structure and its training contribute?

Each figure is a mean utility over fresh draws, as a share of `auto`'s, with its 95% interval. `shares` runs
every problem, `depth` fewer and more layers, and `ablation` the layers with parts left out.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch

import torchpct
from torchpct import Network, nn
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.scenarios import Scenario

Draw = Callable[[int, int], Network]
Solver = Callable[[Network, str], torchpct.Solution]


def dense(options: dict[str, float] | None = None, **parameters: object) -> Draw:
    scenario = Scenario.preset("dense", **parameters)
    return lambda samples, seed: scenario.draw(samples, seed).replace(**options or {})


def rayleigh_links(samples: int, seed: int) -> Network:
    return Network.from_gains(
        np.random.default_rng(seed).exponential(size=(samples, 20, 20)), noise_power=0.01
    )


def fewer(draw: Draw) -> Draw:
    """One in 32 of the draws, where `auto` is slow and a tenth of a point is close enough."""
    return lambda samples, seed: draw(max(samples // 32, 2), seed)


TENTH = "slqp(10%)"
UTILITIES = ("slqp(50%)", "sum", "geomean", "sum + 10*slqp(25%)", "mean(per_cell(min))")
PROBLEMS: dict[str, tuple[Draw, str]] = {
    "paper, K_q = 2": (Scenario().draw, "slqp(count=2)"),
    "paper, 25%": (Scenario().draw, "slqp(25%)"),
    "dense": (dense(), TENTH),
    "K = 14, M = 4, N = 1": (Scenario(users_per_cell=2, tx_antennas=4, rx_antennas=1).draw, TENTH),
    "K = 56, M = 12, 1000 m": (Scenario(users_per_cell=8, tx_antennas=12, spacing_m=1000).draw, TENTH),
    **{f"dense, `{utility}`": (fewer(dense()), utility) for utility in UTILITIES},
    "dense, two streams": (fewer(dense({"streams": 2})), TENTH),
    "dense, four bands": (fewer(dense(bands=4)), TENTH),
    "dense, antenna budgets": (fewer(dense({"max_antenna_power": 10**1.3 / 8})), TENTH),
    "dense, 5% estimation error": (fewer(dense({"csi_error": 0.05})), TENTH),
    "dense, uplink": (fewer(dense(uplink=True)), TENTH),
    "dense, two paths and a line of sight": (fewer(dense(paths=2, rician_factor=3)), TENTH),
    "one cell of 8 users, 100 m": (fewer(Scenario(cells=1, users_per_cell=8, spacing_m=100).draw), TENTH),
    "cell-free": (fewer(Scenario.preset("cell-free").draw), TENTH),
    "power control, 20 Rayleigh links, `sum`": (fewer(rayleigh_links), "sum"),
}
ABLATED = ("dense", "dense, `sum`", "dense, uplink")
EARLIER_STAGE = Path(__file__).parents[1] / "train" / "learned-wide.pt"


def method(name: object = "learned", **options: object) -> Solver:
    return partial(torchpct.solve, method=name, threads=1, **options)


@cache
def problem(name: str, samples: int, seed: int) -> tuple[Network, str, torch.Tensor]:
    """The draws, the utility, and what `auto` reaches."""
    draw, utility = PROBLEMS[name]
    network = draw(samples, seed)
    return network, utility, method("auto")(network, utility).utility


def measure(solver: Solver, name: str, samples: int, seed: int) -> tuple[str, str, str]:
    """The share, the mean number of layers, and the processor's milliseconds for a sample."""
    network, utility, best = problem(name, samples, seed)
    solver(network[0], utility)  # loads and records
    began = time.process_time()
    solution = solver(network, utility)
    milliseconds = 1e3 * (time.process_time() - began) / len(network)
    share = MeanWithInterval.of_ratio(solution.utility.numpy(), best.numpy())
    layers = solution.iterations.double().mean()
    return (
        f"{100 * share.mean:.2f} ± {100 * share.margin:.2f}",
        f"{layers:.0f}",
        f"{milliseconds:.{2 + (milliseconds >= 99.5)}g}",
    )


def show(*cells: str, heading: bool = False) -> None:
    row = f"| {' | '.join(cells)} |"
    print(f"\n{row}\n|{'---|' * len(cells)}" if heading else row, flush=True)


def ablation() -> dict[str, Solver]:
    shipped = nn.load("learned")
    models = {
        "structure alone: untrained layers": nn.Duality(shipped.layers),
        "trained on low percentiles alone": nn.load(EARLIER_STAGE),
        "`learned`": shipped,
    }
    solvers = {"the matched filter": method("matched-filter")}
    for label, model in models.items():
        model.requires_grad_(False)
        solvers |= {
            f"{label}, 8 layers": method(model, iterations=8),
            f"{label}, until converged": method(model),
        }
    return solvers


def main() -> None:
    tables = ["shares", "depth", "ablation"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--samples", type=int, default=1024)
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()
    run = partial(measure, samples=args.samples, seed=args.seed)

    if "shares" in args.tables:
        show("problem", "share", "layers", "ms a sample", heading=True)
        for name in PROBLEMS:
            show(name, *run(method(), name))
    if "depth" in args.tables:
        show("", "paper, K_q = 2", "dense", "ms a sample, dense", heading=True)
        solvers = {f"{depth} layers": method(iterations=depth) for depth in (4, 8, 16, 32, 64, 128)}
        solvers["MQFT, 20 iterations"] = method("mqft", iterations=20, tolerance=0)
        for label, solver in solvers.items():
            show(label, run(solver, "paper, K_q = 2")[0], *run(solver, "dense")[::2])
    if "ablation" in args.tables:
        warnings.simplefilter("ignore", torchpct.ModelWarning)
        show("", *ABLATED, heading=True)
        for label, solver in ablation().items():
            show(label, *(run(solver, name)[0] for name in ABLATED))


if __name__ == "__main__":
    main()
