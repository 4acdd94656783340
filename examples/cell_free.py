"""Compare seven sites as separate cells, in user-centric clusters, and all serving every user jointly.

Run `python examples/cell_free.py`.
"""

from dataclasses import replace

import torchpct
from torchpct.scenarios import Scenario


def main(samples: int = 8, users_per_cell: int = 2) -> tuple[float, ...]:
    """Print and return the mean cell-edge rate of each of the three networks."""
    cellular = Scenario.preset("dense", users_per_cell=users_per_cell, tx_antennas=2, rx_antennas=1)
    scenarios = {
        "separate cells": cellular,
        "clusters of 3": replace(cellular, cluster_size=3),
        "all 7 sites": replace(cellular, cell_free=True),
    }
    utility, means = torchpct.SLqP(percentile=10), []
    print(f"{utility}, the mean of {samples} draws")
    for name, scenario in scenarios.items():
        means.append(torchpct.solve(scenario.draw(samples, seed=0), utility).utility.mean().item())
        print(f"  {name:15} {means[-1]:.3f} bit/s/Hz")
    return tuple(means)


if __name__ == "__main__":
    main()
