"""What do the learned steps gain over the exact solver of the bound, and which of their parts gain it?

`networks` scores `learned` under robust="mean" on the simulator's own true channel of each drop, beside the
beams that `auto` finds for the bound. `settings` and `ablation` score beams by the design's objective on
fresh draws of the error. `ablation` takes the parts of the shipped steps away one at a time, without
retraining, and first trains the steps of three V-updates on true channels with `torchpct fit`.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torchpct
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.scenarios import Scenario

EDGE = torchpct.SLqP(percentile=10)
pilots = partial(Scenario.preset, "dense-pilots")
small = partial(pilots, users_per_cell=3)
NETWORKS = {
    "`dense-pilots`": pilots(),
    "15 shared pilots at 30 dBm": pilots(pilots=15, pilot_power_dbm=30),
    "exact estimates, aged to a correlation of 0.95": Scenario.preset("dense", rx_antennas=1, ageing=0.95),
    "19 cells of 3 users and 6 antennas": pilots(cells=19, users_per_cell=3, tx_antennas=6, pilots=57),
    "7 cells of 9 users and 12 antennas": pilots(users_per_cell=9, tx_antennas=12, pilots=63),
}
SETTINGS = {
    "`dense-pilots`, `outage(10%)`": (pilots(), "outage(10%)"),
    "2 receive antennas": (small(rx_antennas=2), "mean"),
    "10 bits of feedback": (
        Scenario.preset("dense", users_per_cell=3, rx_antennas=1, feedback_bits=10),
        "mean",
    ),
    "correlated antennas": (small(tx_correlation=0.9), "mean"),
    "uplink at 23 dBm": (small(uplink=True, max_power_dbm=23), "mean"),
    "cell-free, 16 sites, 10 users and 5 pilots": (
        Scenario.preset("cell-free", cells=16, side_m=400, total_users=10, pilots=5, pilot_power_dbm=20),
        "mean",
    ),
    "power control": (small(power_control=True), "mean"),
}
CONFIG = Path(__file__).parents[1] / "configs" / "ablation-mean.yaml"


def timed(network: torchpct.Network, method: Any = "auto", **options: Any) -> tuple[torchpct.Solution, float]:
    """The solution, and its CPU time in ms a sample."""
    torchpct.solve(network[:1], EDGE, method, **options)
    began = time.process_time()
    solution = torchpct.solve(network, EDGE, method, **options)
    return solution, 1e3 * (time.process_time() - began) / len(network)


def gain(found: torch.Tensor, reference: torch.Tensor) -> str:
    ratio = MeanWithInterval.of_ratio(found.numpy(), reference.numpy())
    return f"{ratio.mean - 1:+.1%} ± {ratio.margin:.1%}".replace("-", "−")


def objective(network: torchpct.Network, solution: torchpct.Solution, robust: str = "mean") -> torch.Tensor:
    """The design's objective of a solution's beams, on draws that no method has seen."""
    return torchpct.solve(network, EDGE, lambda *_: solution.beamformers, robust=robust, seed=1000).utility


def row(*cells: str, heading: bool = False) -> None:
    print("\n" * heading + f"| {' | '.join(cells)} |" + f"\n|{'---|' * len(cells)}" * heading, flush=True)


def networks(args: argparse.Namespace) -> None:
    row("network", "`auto`, bound", "ms", "`learned`, mean", "ms", "gain", heading=True)
    for name, scenario in NETWORKS.items():
        network = scenario.draw(args.drops, args.seed)
        (bound, slow), (mean, fast) = timed(network), timed(network, "learned", robust="mean")
        before, after = EDGE(bound.true_rates), EDGE(mean.true_rates)
        row(
            name,
            f"{before.mean():.2f}",
            f"{slow:.1f}",
            f"{after.mean():.2f}",
            f"{fast:.1f}",
            gain(after, before),
        )


def settings(args: argparse.Namespace) -> None:
    row("setting", "`learned`", "ms", "`auto`", "ms", heading=True)
    for name, (scenario, robust) in SETTINGS.items():
        network, cells = scenario.draw(args.samples // 4, args.seed), []
        bound = objective(network, torchpct.solve(network, EDGE), robust)
        for method in ("learned", "auto"):
            solution, cost = timed(network, method, robust=robust)
            cells += [gain(objective(network, solution, robust), bound), f"{cost:,.0f}"]
        row(name, *cells)


def steps(change: Callable[[str, torch.Tensor], torch.Tensor]) -> Any:
    """The shipped steps, with each output of their controller replaced by `change(name, output)`."""
    model = torchpct.nn.load("unrolled-stochastic")
    model.controller.register_forward_hook(
        lambda _, __, result: ({name: change(name, each) for name, each in result[0].items()}, result[1])
    )
    return model


def without(**outputs: float) -> Any:
    """The shipped steps with these outputs held at the values that switch their term off."""
    return steps(lambda name, output: torch.full_like(output, outputs[name]) if name in outputs else output)


def trained_v_updates(folder: str) -> Any:
    """`unrolled-plain` after the training of configs/ablation-mean.yaml."""
    options = {"config": CONFIG, "out": Path(folder, "steps.pt")}
    options |= {"trainer.logger.init_args.save_dir": folder, "trainer.enable_progress_bar": False}
    flags = [f"--{name}={value}" for name, value in options.items()]
    subprocess.run([sys.executable, "-m", "torchpct", "fit", *flags], check=True, stdout=subprocess.DEVNULL)
    return torchpct.nn.load(options["out"])


def ablation(args: argparse.Namespace) -> None:
    network = pilots().draw(args.samples, args.seed)
    bound = objective(network, torchpct.solve(network, EDGE))

    def show(label: str, method: Any, robust: str = "mean", **options: Any) -> None:
        solution, cost = timed(network, method, robust=robust, **options)
        row(label, gain(objective(network, solution), bound), f"{cost:.1f}")

    row("", "gain over the bound's optimum", "ms", heading=True)
    show("3 classic V-updates", "mqft", "bound", iterations=3, tolerance=0)
    show("3 V-updates with steps learned for the bound (`unrolled-plain`)", "unrolled-plain", "bound")
    with tempfile.TemporaryDirectory() as folder:
        show("3 V-updates with steps learned on true channels", trained_v_updates(folder), "bound")
    show("`learned`, then 3 untrained gradient steps", steps(lambda _, output: 0 * output))
    show("`learned`, then the 3 shipped steps", "learned")
    show("without the gradient's direction", without(gradient=-0.2, momentum=0))
    show("without the own channel", without(own_channel=0))
    show("without the transmitter's other beams", without(cell_power=0, cell_beams=0))
    show("without the power step", without(power_gain=-0.4, power_shift=0))
    show("the same sizes for all beams", steps(lambda _, each: each.mean(2, True).expand_as(each)))
    show("`unrolled-plain`, then the shipped steps", "unrolled-plain")
    show("`auto`, then its 200 steps", "auto")


def main() -> None:
    tables = {"networks": networks, "settings": settings, "ablation": ablation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--drops", type=int, default=512, help="for each of the networks")
    parser.add_argument("--samples", type=int, default=32, help="for the ablation, and 4 times a setting's")
    parser.add_argument("--seed", type=int, default=2060)
    args = parser.parse_args()
    warnings.simplefilter("ignore", torchpct.ModelWarning)
    torch.set_num_threads(1)
    with torch.no_grad():
        for name in args.tables:
            tables[name](args)


if __name__ == "__main__":
    main()
