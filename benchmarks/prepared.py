"""Time `prepare` beside `solve` on one sample after another, and write its table in docs/performance.md.

    python benchmarks/prepared.py    in about half a minute

That page gives the method.
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import page
import torch

from torchpct import Network, prepare, solve
from torchpct.scenarios import Scenario

UTILITY = "slqp(10%)"
CHANNELS, TURNS = 16, 15
EIGHT_LAYERS = {"method": "learned", "iterations": 8}
# The scenario, the settings that differ from its own, and the arguments of `solve`.
CASES: dict[str, tuple[Scenario, dict[str, Any], dict[str, Any]]] = {
    "`learned`, 8 layers, dense": (Scenario.preset("dense"), {}, EIGHT_LAYERS),
    "`learned`, dense": (Scenario.preset("dense"), {}, {"method": "learned"}),
    "`learned`, 8 layers, dense with `csi_error`": (
        Scenario.preset("dense"),
        {"csi_error": 0.05},
        EIGHT_LAYERS,
    ),
    "`learned`, 8 layers, power control": (Scenario.preset("power-control"), {}, EIGHT_LAYERS),
    "`rzf`, dense": (Scenario.preset("dense"), {}, {"method": "rzf"}),
}


def afresh(network: Network, options: dict[str, Any], channel: torch.Tensor) -> torch.Tensor:
    """The beamformers for a new channel without `prepare`."""
    network = network.replace(**{"gains" if network.power_control else "channel": channel})
    return solve(network, UTILITY, **options).beamformers


def milliseconds(function: Callable[[Any], object], arguments: list[Any]) -> float:
    """The CPU time of one call."""
    began = time.process_time()
    for argument in arguments:
        function(argument)
    return 1e3 * (time.process_time() - began) / len(arguments)


def main() -> None:
    torch.set_num_threads(1)
    for case, (scenario, settings, options) in CASES.items():
        drawn = scenario.draw(CHANNELS, seed=7).replace(**settings)
        networks = [drawn[sample] for sample in range(CHANNELS)]
        channels = [each.gains if each.power_control else each.channel for each in networks]
        step = prepare(networks[0], UTILITY, **options)
        assert torch.equal(step(channels[-1]), afresh(networks[0], options, channels[-1]))
        ways = (
            (partial(afresh, networks[0], options), channels),
            (partial(solve, utility=UTILITY, **options), networks),
            (step, channels),
        )
        turns = [[milliseconds(*way) for way in ways] for _ in range(TURNS)]
        times = (f"{min(column):.2f}" for column in zip(*turns, strict=True))
        page.write("prepared", case, *times, f"{median(turn[0] / turn[2] for turn in turns):.1f}×")


if __name__ == "__main__":
    main()
