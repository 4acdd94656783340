"""What does a slot of `Scheduler` cost, and what does the last slot's answer save?

Fading follows h ← ρh + √(1 − ρ²) w from slot to slot. The first slots fill the averages, and are not timed.
Times are CPU time on one thread, for one sample a call.
"""

import argparse
import itertools
import math
import time
from collections.abc import Iterator

import torch

import torchpct
from torchpct.scenarios import Scenario

CASES = {
    "`dense`, `slqp(10%)`": ("dense", "slqp(10%)", None),
    "`dense`, `geomean`": ("dense", "geomean", None),
    "`power-control`, `slqp(20%)`": ("power-control", "slqp(20%)", None),
    "`power-control`, `geomean`": ("power-control", "geomean", None),
    "`dense`, `least_power` for 1 bit/s/Hz": ("dense", "least_power", 1.0),
}
WARM_UP = 4


def slots(preset: str, correlation: float, seed: int) -> Iterator[torchpct.Network]:
    generator, fading = torch.Generator().manual_seed(seed), None
    for network in Scenario.preset(preset).slots(1, seed=seed):
        new = network.channel
        if network.power_control:
            phases = torch.randn(network.gains.shape, dtype=torch.complex128, generator=generator).sgn()
            new = network.gains.sqrt() * phases
        fading = new if fading is None else correlation * fading + math.sqrt(1 - correlation**2) * new
        yield network.replace(
            **{"gains": fading.abs() ** 2} if network.power_control else {"channel": fading}
        )


def measure(case: str, correlation: float, drops: int, count: int, forget: bool = False) -> list[float]:
    """The mean milliseconds, steps and utility of a slot. With `forget`, every slot starts afresh."""
    (preset, utility, floor), rows = CASES[case], []
    for seed in range(drops):
        scheduler = torchpct.Scheduler(utility, threads=1)
        for slot, network in enumerate(itertools.islice(slots(preset, correlation, seed), WARM_UP + count)):
            network = network.replace(min_rate=floor)
            if forget:
                scheduler._beamformers = None
            began = time.process_time()
            solution = scheduler.step(network)
            if slot >= WARM_UP:
                rows.append([1e3 * (time.process_time() - began), solution.iterations, solution.utility])
    return torch.tensor(rows).mean(0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=3)
    parser.add_argument("--slots", type=int, default=6)
    parser.add_argument("--correlations", type=float, nargs="+", default=[0, 0.99])
    args = parser.parse_args()
    print("| network and utility | ρ | ms | steps | ms, afresh | steps, afresh | utility against afresh |")
    print("|---|---|---|---|---|---|---|")
    for case, correlation in itertools.product(CASES, args.correlations):
        warm, cold = (measure(case, correlation, args.drops, args.slots, forget) for forget in (False, True))
        print(
            f"| {case} | {correlation:g} | {warm[0]:.1f} | {warm[1]:.1f} | {cold[0]:.1f} | {cold[1]:.1f} "
            f"| {(warm[2] - cold[2]) / abs(cold[2]):+.2%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
