"""What does percentile power control gain in the running example of the cell-free book?

For each link and precoder, the script averages the beams of the same drops of `cell-free-book` into
coefficients, and sets the powers by each rule. It prints a table of the rates of all users of all drops, net
of the pilots, and draws docs/images/cell_free_statistics.png.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import torchpct
from torchpct.experiments import figures
from torchpct.scenarios import Scenario

CASES = (("downlink", "local-mmse"), ("downlink", "partial-mmse"), ("uplink", "local-mmse"))
RULES = {
    "fractional": ("sum", "fractional"),
    "max-min": ("min", "auto"),
    "slqp(5%)": ("slqp(5%)", "auto"),
    "slqp(10%)": ("slqp(10%)", "auto"),
    "slqp(25%)": ("slqp(25%)", "auto"),
    "sum-rate": ("sum", "auto"),
}
PLOT = Path(__file__).parents[1] / "docs" / "images" / "cell_free_statistics.png"


def scores(rates: np.ndarray) -> np.ndarray:
    """The 5th and 10th percentile and the mean, [3, ...], of rates [..., drop, user]."""
    return np.stack([*np.percentile(rates, [5, 10], axis=(-2, -1)), rates.mean((-2, -1))])


def measure(link: str, method: str, args: argparse.Namespace) -> dict[str, np.ndarray]:
    """Print one table, and return each rule's rates [drop, user] in bit/s/Hz."""
    scenario, began = Scenario.preset("cell-free-book", uplink=link == "uplink"), time.process_time()
    network = scenario.coefficients(args.drops, args.seed, method, args.slots)
    rates = {
        name: scenario.data_share * torchpct.solve(network, *rule).rates.numpy()
        for name, rule in RULES.items()
    }
    print(f"\nThe {link} with {method}: {(time.process_time() - began) / args.drops:.1f} s a drop\n")
    print("| powers | 5th percentile | gain | 10th percentile | gain | mean | gain |\n" + "|---" * 7 + "|")
    resampled = np.random.default_rng(0).integers(args.drops, size=(2000, args.drops))
    for name, values in rates.items():
        gains = scores(values) / scores(rates["max-min"]) - 1
        lows, highs = np.percentile(
            scores(values[resampled]) / scores(rates["max-min"][resampled]) - 1, [2.5, 97.5], 1
        )
        cells = [name]
        for score, gain, low, high in zip(scores(values), gains, lows, highs, strict=True):
            cells += [f"{score:.2f}", f"{gain:+.0%} ({low:+.0%} to {high:+.0%})" * (name != "max-min")]
        print(f"| {' | '.join(cells)} |", flush=True)
    return rates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=50)
    parser.add_argument("--slots", type=int, default=500)
    parser.add_argument("--seed", type=int, default=2021)
    parser.add_argument("--out", type=Path, default=PLOT)
    args = parser.parse_args()
    torch.set_num_threads(1)

    figure, panels = figures.new_figure("User rates in the cell-free book's example, by power control", 3)
    for axes, (link, method) in zip(panels, CASES, strict=True):
        for index, (name, rates) in enumerate(measure(link, method, args).items()):
            figures.plot_cdf(axes, rates.ravel(), name, index)
        axes.set(title=f"{link}, {method}", xlabel="rate (bit/s/Hz)", ylabel="share of users", xlim=(0, 12))
    args.out.write_bytes(figures.render(figure))


if __name__ == "__main__":
    main()
