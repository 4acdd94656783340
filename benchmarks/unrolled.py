"""What do the unrolled networks reach, and what does each kind of step contribute?

Each figure is a mean utility over fresh draws, as a share of the mean of `auto`. `problems` runs the
shipped networks on each kind of problem. `ablation` takes the parts of `unrolled-plain` away one at a time,
without retraining, and first trains the network of two scalars a layer with `torchpct fit`.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

import torchpct
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.learned.steps import forecast, multipliers
from torchpct.network import rates
from torchpct.scenarios import Scenario

DENSE, EDGE = "dense, 10%", "slqp(10%)"
dense = partial(Scenario.preset, "dense")
small = partial(dense, users_per_cell=3, tx_antennas=4)
PROBLEMS: dict[str, tuple[Scenario, dict[str, Any], str]] = {
    DENSE: (dense(), {}, EDGE),
    "paper, K_q = 2": (Scenario(), {}, "slqp(count=2)"),
    "sum-rate": (small(), {}, "sum"),
    "sum-rate above floors of 0.5 bit/s/Hz": (small(), {"min_rate": 0.5}, "sum"),
    "`sum + 10*slqp(25%)`, not in training": (small(), {}, "sum + 10*slqp(25%)"),
    "two streams": (small(), {"streams": 2}, EDGE),
    "two bands": (small(bands=2), {}, EDGE),
    "antenna budgets": (small(), {"max_antenna_power": 5.0}, EDGE),
    "multicast": (small(), {"groups": [2 * (user // 3) + (user % 3 > 0) for user in range(21)]}, EDGE),
    "uplink": (small(uplink=True), {}, EDGE),
    "cell-free, clusters of 3": (small(cluster_size=3), {}, EDGE),
    "power control": (dense(users_per_cell=3, power_control=True), {}, EDGE),
}
CONFIG = Path(__file__).parents[1] / "configs" / "ablation.yaml"

Solver = Callable[[torchpct.Network, str], torchpct.Solution]


def method(name: Any = "auto", **options: Any) -> Solver:
    return partial(torchpct.solve, method=name, threads=1, **options)


def classic(iterations: int) -> Solver:
    return method("mqft", iterations=iterations, tolerance=0)


@cache
def problem(name: str, samples: int, seed: int) -> tuple[torchpct.Network, str, torch.Tensor]:
    """The draws, the utility, and what `auto` reaches."""
    scenario, settings, utility = PROBLEMS[name]
    network = scenario.draw(samples, seed).replace(**settings)
    return network, utility, method()(network, utility).utility


def share(found: torch.Tensor, best: torch.Tensor) -> str:
    estimate = MeanWithInterval.of_ratio(found.numpy(), best.numpy())
    return f"{100 * estimate.mean:.2f} ± {100 * estimate.margin:.2f}"


def row(*cells: str, heading: bool = False) -> None:
    print("\n" * heading + f"| {' | '.join(cells)} |" + f"\n|{'---|' * len(cells)}" * heading, flush=True)


def problems(samples: int, seed: int) -> None:
    solvers = {"MQFT, 3": classic(3), "MQFT, 10": classic(10)}
    solvers |= {f"`{name}`": method(name) for name in ("unrolled-plain", "unrolled-mqft", "unrolled-wmse")}
    row("", *solvers, heading=True)
    for name in PROBLEMS:
        network, utility, best = problem(name, samples, seed)
        row(name, *(share(solver(network, utility).utility, best) for solver in solvers.values()))


def plain(change: Callable[[int, str, torch.Tensor], torch.Tensor]) -> Solver:
    """`unrolled-plain`, with each output of its controller replaced by `change(layer, name, output)`."""

    def hook(_: Any, arguments: tuple[Any, ...], result: Any) -> Any:
        return {name: change(arguments[1], name, each) for name, each in result[0].items()}, result[1]

    model = torchpct.nn.load("unrolled-plain")
    model.controller.register_forward_hook(hook)
    return method(model)


def without(*outputs: str) -> Solver:
    return plain(lambda _, name, output: 0 * output if name in outputs else output)


def scalars(folder: str) -> Solver:
    """Three MQFT steps with two scalars each, trained by configs/ablation.yaml."""
    options = {"config": CONFIG, "out": Path(folder, "scalars.pt")}
    options |= {"trainer.logger.init_args.save_dir": folder, "trainer.enable_progress_bar": False}
    flags = [f"--{name}={value}" for name, value in options.items()]
    subprocess.run([sys.executable, "-m", "torchpct", "fit", *flags], check=True, stdout=subprocess.DEVNULL)
    return method(torchpct.nn.load(options["out"]))


def ablation(samples: int, seed: int) -> None:
    network, utility, best = problem(DENSE, samples, seed)

    def show(label: str, solver: Solver, change: AbstractContextManager[Any] | None = None) -> None:
        with change or nullcontext():
            solver(network[:1], utility)
            began = time.process_time()
            history = solver(network, utility).history
        cost = f"{1e3 * (time.process_time() - began) / samples:.1f}"
        row(label, *(share(found, best) for found in history.T[-3:]), cost)

    whole, predict_beams = method("unrolled-plain"), forecast.predict_beams
    row("", "1 V-update", "2", "3", "CPU ms a sample", heading=True)
    show("classic MQFT, which is the untrained network", classic(3))
    with tempfile.TemporaryDirectory() as folder:
        show("two trained scalars a layer", scalars(folder))
    show(
        "the forecast, trusted but untrained",
        plain(lambda _, name, output: 0 * output + 9 * (name == "trust")),
    )
    show("`unrolled-plain`", whole)
    show(
        "without the look-ahead",
        whole,
        patch.object(forecast, "predict_beams", lambda *given: (given[1].beams, predict_beams(*given)[1])),
    )
    show(
        "without the multipliers",
        whole,
        patch.object(multipliers.Multipliers, "after", lambda guess, *_: guess),
    )
    show(
        "without discounts: MMSE receivers",
        whole,
        patch.object(
            forecast, "discounted_mmse", lambda system, _, beams, *__: rates.receivers(system, beams).filters
        ),
    )
    show("without overshoot and momentum", without("overshoot", "momentum"))
    show(
        "without the power step",
        whole,
        patch.object(forecast.LearnedSteps, "_update_powers", lambda _, now, *__: now.beams),
    )
    show("without the rescaling", without("signal", "interference"))
    show("the same sizes for all links", plain(lambda _, __, each: each.mean(2, True).expand_as(each)))
    show("a classic first step", plain(lambda layer, _, output: output * (layer > 0)))
    after_duality = torchpct.nn.load("unrolled-mqft")
    show("`learned`, then classic steps", method(torchpct.nn.Unrolled(start=after_duality.start, width=0)))
    show("`unrolled-mqft`", method(after_duality))


def main() -> None:
    tables = {"problems": problems, "ablation": ablation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()
    warnings.simplefilter("ignore", torchpct.ModelWarning)
    with torch.no_grad():
        for name in args.tables:
            tables[name](args.samples, args.seed)


if __name__ == "__main__":
    main()
