"""Is `converged` true? SciPy's SLSQP goes on from each answer, at SNRs from 0 to 70 dB.

Each entry is the share of samples called converged, and the most that any of them gained.
"""

import argparse
import sys
from pathlib import Path

import hard_networks

import torchpct

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from local_solver import local_gain

PROBLEMS = {
    "3 cells, `min`": (hard_networks.cells, 1),
    "`slqp(count=2)`": (hard_networks.cells, 2),
    "`sum`": (hard_networks.cells, 6),
    "3 links, `min`": (hard_networks.pairs, 1),
}


def judge(network: torchpct.Network, count: int, method: str) -> str:
    solution = torchpct.solve(network, torchpct.SLqP(count=count), method)
    gains = [
        local_gain(channel.numpy(), network.serving.numpy(), beams.numpy(), count)
        for channel, beams, status in zip(network.channel, solution.beamformers, solution.status, strict=True)
        if status == torchpct.Status.CONVERGED
    ]
    return f"{len(gains) / len(solution.status):.0%}, {max(gains, default=0):.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--snr-db", type=int, nargs="+", default=[0, 20, 40, 50, 60, 70])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()

    print(f"| dB | {' | '.join(PROBLEMS)} |\n{'|---' * (len(PROBLEMS) + 1)}|")
    for snr_db in args.snr_db:
        cells = (
            judge(draw(args.samples, snr_db, args.seed + snr_db), count, args.method)
            for draw, count in PROBLEMS.values()
        )
        print(f"| {snr_db} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
