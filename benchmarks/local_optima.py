"""How near does `auto` come to the best local optimum?

Its mean utility with default settings is given as a share of the best of many starts. Those are the matched
filter and random ones with a seed of their own, and the default's answer counts too.
The last row is against brute force.
"""

import argparse

import hard_networks
import numpy as np
import scipy.optimize
import torch

import torchpct
from torchpct.utilities import Rates, Sum

PROBLEMS = (
    ("20 links", hard_networks.links, 20, "sum", 1000),
    *(
        ("3 cells of 2 users, 4×2", hard_networks.cells, snr_db, utility, 64)
        for snr_db in (20, 50)
        for utility in ("slqp(count=2)", "sum")
    ),
    ("3 links, 2×2", hard_networks.pairs, 50, "min", 64),
)


def brute_force(gains: np.ndarray, weights: np.ndarray) -> float:
    """The best weighted sum rate on a grid of powers, refined from its 10 best points."""

    def total(powers: np.ndarray) -> np.ndarray:
        signal = powers * gains.diagonal()
        return np.log2(1 + signal / (1 + powers @ gains.T - signal)) @ weights

    levels = np.array([0, *np.logspace(-7, 0, 29)])
    grid = np.stack(np.meshgrid(*[levels] * len(gains)), -1).reshape(-1, len(gains))
    best, bounds = grid[total(grid).argsort()[-10:]], [(-40, 0)] * len(gains)
    refined = (
        scipy.optimize.minimize(lambda logs: -total(np.exp(logs)), np.log(powers + 1e-17), bounds=bounds)
        for powers in best
    )
    return max(total(best[-1]), *(-result.fun for result in refined))


def report(label: str, reference: str, solution: torchpct.Solution, best: torch.Tensor) -> None:
    found, best = solution.utility, best.maximum(solution.utility)
    shares = f"{found.mean() / best.mean():.2%} | {(found / best).min():.2%}"
    print(
        f"| {label} | {reference} | {shares} | {1000 * solution.solve_seconds / len(found):.0f} |", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=40)
    parser.add_argument("--seed", type=int, default=2030)
    args = parser.parse_args()

    print("| network, SNR, utility | best of | share | worst sample | ms a sample |\n|---|---|---|---|---|")
    for label, draw, snr_db, utility, starts in PROBLEMS:
        network = draw(args.samples, snr_db, args.seed)
        first = torchpct.solve(network, utility, "mqft", iterations=0).beamformers
        best = torchpct.solve(network, utility, start=first, starts=starts, seed=args.seed).utility
        solution = torchpct.solve(network, utility, threads=1)
        report(f"{label}, {snr_db} dB, `{utility}`", f"{starts:,} starts", solution, best)

    random = np.random.default_rng(args.seed)
    gains = 10 ** random.uniform(-2, 5, (args.samples, 4, 4))
    weights = random.uniform(0.1, 1, (args.samples, 4))
    utility = Sum(torch.from_numpy(weights) * Rates())
    solution = torchpct.solve(torchpct.Network.from_gains(gains), utility, threads=1)
    best = torch.tensor([brute_force(*sample) for sample in zip(gains, weights, strict=True)])
    report("4 links, −20 to 50 dB, a weighted sum", "brute force", solution, best)


if __name__ == "__main__":
    main()
