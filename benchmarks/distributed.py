"""How much of the edge rate do stations reach with local knowledge, for how many numbers exchanged?

The script prints each method's share of `auto`, which knows all channels in one place, and draws
docs/images/distributed.png. Networks with estimates are scored on the simulator's true channels.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import torch

import torchpct
from torchpct.experiments import figures
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.scenarios import Scenario
from torchpct.utilities import Sum

EDGE = torchpct.SLqP(percentile=10)
ROUNDS = (0, 1, 2, 3, 4, 6, 10)
BASELINES = ("local-mmse", "local-team-mmse", "fractional")
dense = Scenario.preset("dense", rx_antennas=1)
cell_free = {"cells": 25, "side_m": 500, "total_users": 10}
# The first two are plotted. The others take a quarter of the drops.
PROBLEMS: dict[str, tuple[Scenario, Any]] = {
    "`dense`, 1 receive antenna": (dense, EDGE),
    "`dense-pilots`": (Scenario.preset("dense-pilots"), EDGE),
    "`dense`, 1 receive antenna, sum-rate": (dense, Sum()),
    "`dense`, 2 receive antennas": (Scenario.preset("dense"), EDGE),
    "19 cells of 3 users and 6 antennas": (
        Scenario.preset("dense", cells=19, users_per_cell=3, tx_antennas=6, rx_antennas=1),
        EDGE,
    ),
    "cell-free, 25 sites and 10 users": (Scenario.preset("cell-free", **cell_free), EDGE),
    "the same with 5 pilots and clusters of 6": (
        Scenario.preset("cell-free", pilots=5, pilot_power_dbm=20, cluster_size=6, **cell_free),
        EDGE,
    ),
}
PLOT = Path(__file__).parents[1] / "docs" / "images" / "distributed.png"


def measure(network: torchpct.Network, utility: Any) -> tuple[dict[Any, Any], list[float]]:
    """The true utility [drop] by method, or for `distributed` by its rounds, and the numbers sent."""
    solutions = {name: torchpct.solve(network, utility, name) for name in ("auto", *BASELINES)}
    by_rounds = {rounds: torchpct.solve(network, utility, "distributed", rounds=rounds) for rounds in ROUNDS}
    values = {
        name: utility(each.rates if each.true_rates is None else each.true_rates).numpy()
        for name, each in {**solutions, **by_rounds}.items()
    }
    return values, [each.exchanged.double().mean().item() for each in by_rounds.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=256)
    parser.add_argument("--seed", type=int, default=2070)
    args = parser.parse_args()
    warnings.simplefilter("ignore", torchpct.ModelWarning)
    torch.set_num_threads(1)

    figure, panels = figures.new_figure("The sum of the 4 lowest of 35 rates, with local knowledge", 2)
    print(
        "| network | best local baseline | " + " | ".join(map(str, ROUNDS)) + " | ± | numbers in 2 rounds |"
    )
    print("|---" * (len(ROUNDS) + 4) + "|")
    for index, (name, (scenario, utility)) in enumerate(PROBLEMS.items()):
        values, sent = measure(scenario.draw(args.drops // (1 if index < 2 else 4), args.seed), utility)
        best = max(BASELINES, key=lambda each: values[each].mean())
        shares = [MeanWithInterval.of_ratio(values[each], values["auto"]) for each in (best, *ROUNDS)]
        cells = [f"{each.mean:.3f}" for each in shares] + [f"{max(each.margin for each in shares):.3f}"]
        print(f"| {name} | {' | '.join(cells)} | {sent[ROUNDS.index(2)]:.0f} |", flush=True)
        if index < 2:
            axes = panels[index]
            axes.plot(sent, [values[each].mean() for each in ROUNDS], **figures.style(0, "distributed"))
            for place, method in enumerate(("auto", *BASELINES), 1):
                axes.axhline(values[method].mean(), **figures.style(place, method) | {"marker": ""})
            title = ("Exact channels", "Estimates from pilots, scored on the truth")[index]
            axes.set(
                title=title, xlabel="real numbers that a station sends", ylabel="bit/s/Hz", ylim=(0, None)
            )
    PLOT.write_bytes(figures.render(figure))


if __name__ == "__main__":
    main()
