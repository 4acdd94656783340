"""What does a second objective buy, and how near is `least_power` to its cone program?

Everything runs with default settings, on fresh draws and one thread. Times are CPU time for a sample.
"""

import argparse
import sys
import time
from pathlib import Path

import torch

import torchpct
from torchpct.network import units
from torchpct.scenarios import Scenario

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import references

CASES = {"paper": "slqp(count=2)", "power-control": "slqp(5%)", "dense": "slqp(10%)"}


def timed(
    network: torchpct.Network, utility: str, then: str | None = None
) -> tuple[torchpct.Solution, float]:
    torchpct.solve(network[:1], utility, then=then, threads=1)
    began = time.process_time()
    solution = torchpct.solve(network, utility, then=then, threads=1)
    return solution, 1e3 * (time.process_time() - began) / len(network)


def second_objectives(draws: int, seed: int) -> None:
    print("| network | then | least utility kept | sum-rate, bit/s/Hz | power, W | converged | ms |")
    print("|---|---|---|---|---|---|---|")
    for preset, utility in CASES.items():
        network = Scenario.preset(preset).draw(draws, seed=seed)
        runs = {then: timed(network, utility, then) for then in (None, "sum", "least_power")}
        for then, (found, ms) in runs.items():
            kept = (found.utility / runs[None][0].utility).min()
            label = f"| `{then}`" if then else f"`{preset}`, `{utility}` |"
            print(
                f"| {label} | {kept:.3%} "
                f"| {found.rates.sum(1).mean():.2f} | {found.powers.sum(1).mean():.1f} "
                f"| {found.status.count('converged')} of {draws} | {ms:.0f} |"
            )


def least_power(draws: int, seed: int) -> None:
    """With single-antenna users, for which the cone program is the global optimum."""
    print("\n| network | rate floor | greatest excess over the cone program |\n|---|---|---|")
    for preset in ("paper", "dense"):
        network = Scenario.preset(preset, rx_antennas=1).draw(draws, seed=seed)
        channels, serving = (
            units.normalise(network).channel.matrices[:, 0, :, :, 0],
            network.serving.expand(draws, -1),
        )
        cells, users = channels.shape[2], channels.shape[1]
        best = torchpct.solve(network, "min", then="least_power", slack=0.1)
        floor = 0.5 * best.utility.min().item()
        alone = torchpct.solve(network.replace(min_rate=floor), "least_power")
        for label, found, floors in (
            (f"{floor:.3f} bit/s/Hz", alone, [floor] * draws),
            ("90% of max-min, by `then`", best, best.utility.tolist()),
        ):
            shares = [
                references.least_power(channel.numpy(), own.tolist(), [rate] * users, [1] * cells)
                for channel, own, rate in zip(channels, serving, floors, strict=True)
            ]
            excess = found.powers.sum(1) / (network.max_power * torch.tensor(shares)) - 1
            print(f"| `{preset}` | {label} | {excess.abs().max():.4%} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=32)
    parser.add_argument("--cone-draws", type=int, default=3)
    parser.add_argument("--seed", type=int, default=2718)
    args = parser.parse_args()
    second_objectives(args.draws, args.seed)
    least_power(args.cone_draws, args.seed)


if __name__ == "__main__":
    main()
