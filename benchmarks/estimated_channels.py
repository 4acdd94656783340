"""What does each design reach on the true channels, when it only knows estimates from pilots?

Every design solves the same drops of `dense-pilots` for the sum of the 4 lowest rates. Its beams are then
scored on true channels that are drawn from the estimation error with a seed of their own. The preset has a
pilot for each user, so these draws have the simulator's own distribution. The script prints a table for each
pilot power, and draws docs/images/estimated_channels.png.
"""

import argparse
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

import torchpct
from torchpct.experiments import figures
from torchpct.experiments.statistics import MeanWithInterval
from torchpct.scenarios import Scenario, draw_true_channel

EDGE = torchpct.SLqP(count=4)
DESIGNS = ("bound", "none", "mean", "outage(10%)")
PLOT = Path(__file__).parents[1] / "docs" / "images" / "estimated_channels.png"


def true_rates(network: torchpct.Network, beamformers: torch.Tensor, draws: int, seed: int) -> torch.Tensor:
    """[design, draw, user] for one drop, with the same draws for the `beamformers` of every design."""
    truth = draw_true_channel(network[[0] * draws], seed)
    return torch.stack([truth.rates(each.expand(draws, *each.shape)) for each in beamformers])


def measure(pilot_dbm: float, args: argparse.Namespace) -> dict[str, np.ndarray]:
    """Print the table for one pilot power. Returns each design's mean and held utility, [2, drop]."""
    network = Scenario.preset("dense-pilots", pilot_power_dbm=pilot_dbm).draw(args.samples, args.seed)
    solutions, seconds = [], []
    for design in DESIGNS:
        began = time.process_time()
        solutions.append(torchpct.solve(network, EDGE, robust=design, threads=1))
        seconds.append((time.process_time() - began) / len(network))
    beamformers = torch.stack([solution.beamformers for solution in solutions], 1)
    rates = torch.stack(
        [
            true_rates(network[drop], beamformers[drop], args.draws, args.seed + 1 + drop)
            for drop in range(len(network))
        ],
        2,
    )
    means, held = EDGE(rates).mean(1).numpy(), EDGE(rates.quantile(0.1, 1)).numpy()

    print(f"\nPilots at {pilot_dbm:g} dBm\n")
    print("| `robust` | promised | true mean | gain | held in 90% | gain | promises missed | ms a sample |")
    print("|---" * 8 + "|")
    for index, (design, solution) in enumerate(zip(DESIGNS, solutions, strict=True)):
        cells = [f"`{design}`", f"{solution.utility.mean():.2f}"]
        for values in (means, held):
            ratio = MeanWithInterval.of_ratio(values[index], values[0])
            cells += [
                f"{values[index].mean():.2f}",
                f"{ratio.mean - 1:+.1%} ± {ratio.margin:.1%}" * (index > 0),
            ]
        cells += [f"{(rates[index] < solution.rates).double().mean():.1%}", f"{1e3 * seconds[index]:,.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
    return {design: np.stack([means[index], held[index]]) for index, design in enumerate(DESIGNS)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pilot-dbm", type=float, nargs="+", default=[13, 18, 23, 28, 33])
    parser.add_argument("--samples", type=int, default=16)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=2050)
    args = parser.parse_args()
    warnings.simplefilter("ignore", torchpct.ModelWarning)
    torch.set_num_threads(1)
    torchpct.solve(Scenario.preset("dense-pilots").draw(1), EDGE, robust="mean")  # loads all the code

    curves = defaultdict(list)
    for pilot_dbm in args.pilot_dbm:
        for design, values in measure(pilot_dbm, args).items():
            curves[design].append(values.mean(1))
    exact = Scenario.preset("dense", rx_antennas=1).draw(args.samples, args.seed)
    perfect = torchpct.solve(exact, EDGE).utility.mean().item()
    print(f"\nWith exact channels: {perfect:.2f}")

    figure, panels = figures.new_figure(
        "The sum of the 4 lowest of 35 true rates, with channels estimated from pilots", 2
    )
    for column, (axes, title) in enumerate(
        zip(panels, ("Mean over the error", "Rates that hold nine times in ten"), strict=True)
    ):
        for index, design in enumerate(DESIGNS):
            axes.plot(
                args.pilot_dbm,
                np.array(curves[design])[:, column],
                **figures.style(index, f"robust={design}"),
            )
        axes.axhline(perfect, color="grey", linestyle=":", label="exact channels")
        axes.set(title=title, xlabel="pilot power (dBm)", ylabel="bit/s/Hz", ylim=(0, None))
    PLOT.write_bytes(figures.render(figure))


if __name__ == "__main__":
    main()
