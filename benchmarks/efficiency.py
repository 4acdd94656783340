"""Energy efficiency by `auto`, beside a line search over the budgets. docs/objectives.md shows the table."""

import math
import time

import torch

import torchpct
from torchpct.scenarios import Scenario
from torchpct.utilities import Efficiency, parse_utility

SAMPLES, CIRCUIT, AMPLIFIER = 8, 10, 0.4
CASES = (
    ("dense", {"cells": 1, "rx_antennas": 1}, "min"),
    ("dense", {}, "slqp(10%)"),
    ("dense", {}, "sum"),
    ("paper", {}, "slqp(5%)"),
)


def line_search(network: torchpct.Network, utility: Efficiency) -> tuple[torch.Tensor, torch.Tensor]:
    """The efficiency [sample] of the numerator's optimum at the whole budgets, and at their best share."""

    def at(log_share: torch.Tensor) -> torch.Tensor:
        scaled = network.replace(max_power=network.max_power * log_share.exp()[:, None])
        solution = torchpct.solve(scaled, utility.of)
        return utility(solution.rates, powers=solution.powers)

    high = torch.zeros(len(network), dtype=torch.float64)
    low, whole = high + math.log(1e-4), at(high)
    for _ in range(14):
        left, right = low.lerp(high, 0.45), low.lerp(high, 0.55)
        rising = at(left) < at(right)
        low, high = left.where(rising, low), high.where(rising, right)
    return whole, at((low + high) / 2).maximum(whole)


def main() -> None:
    """Print the means over the samples, and the range of the ratio of `auto` to the line search."""
    torch.set_num_threads(1)
    for preset, changes, text in CASES:
        network = Scenario.preset(preset, **changes).draw(SAMPLES)
        utility = Efficiency(parse_utility(text), CIRCUIT, AMPLIFIER)
        whole, searched = line_search(network, utility)
        began = time.process_time()
        found = torchpct.solve(network, utility)
        ms, ratio = 1000 * (time.process_time() - began) / SAMPLES, found.utility / searched
        print(
            f"{preset} {changes} {text}: whole budgets {whole.mean():.4g}, search {searched.mean():.4g}, "
            f"auto {found.utility.mean():.4g} ({ratio.min():.7f} to {ratio.max():.7f}) in {ms:.0f} ms"
        )


if __name__ == "__main__":
    main()
