"""What `torchpct solve` prints."""

import logging
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpct.cli.console import describe_sizes, print_columns
from torchpct.experiments.labels import Objective
from torchpct.experiments.scores import missed_share, true_utility
from torchpct.io.arrays import first_few
from torchpct.io.source import ChannelSource
from torchpct.methods import registry
from torchpct.network import Network, units
from torchpct.network.estimation import true_rates
from torchpct.network.features import Feature
from torchpct.scenarios.csi import with_true_channel
from torchpct.solution import Solution, Status
from torchpct.utilities import Utility, parse_utility

logger = logging.getLogger(__name__)

_PERCENTILES = {"minimum": 0, "5th percentile": 5, "10th percentile": 10, "25th percentile": 25, "median": 50}
_EXAMPLES = 5  # the samples that are named for each failed status
_NEAR_EDGE = 1.1  # a rate up to this multiple of the edge rate counts as at the edge


class Summary:
    """Gathers the chunks of a run, keeping their rates but not their beamformers.

    The promised rates are those of the `Solution`. The true ones are on the file's true channel, or else, if
    the network has an estimation error, on one draw of that error for each sample.

    Args:
        method: the name to show.
        options: the keyword arguments of `solve`.
    """

    def __init__(self, source: ChannelSource, utility: Utility, method: str, options: dict[str, Any]) -> None:
        self._source, self._utility, self._method, self._options = source, utility, method, options
        self._then = parse_utility(options["then"]) if "then" in options else None
        self._first = source[0]
        self._rates: list[np.ndarray] = []
        self._samples: defaultdict[Status, list[int]] = defaultdict(list)  # their numbers, by status
        self._sums: defaultdict[str, float] = defaultdict(float)  # over the samples so far
        self.resumed = 0

    @property
    def failed(self) -> bool:
        """Whether some sample failed."""
        return any(status.failed for status in self._samples)

    def add(self, rows: range, network: Network, solution: Solution, resumed: bool) -> None:
        """Take in the solution of the samples `rows`, which are `network`.

        If `resumed`, an earlier run found that solution.
        """
        self._rates.append(solution.rates.numpy(force=True).astype(np.float32))
        self.resumed += len(rows) * resumed
        for row, status in zip(rows, solution.status, strict=True):
            self._samples[status].append(self._source.numbers[row])
        figures = {name: getattr(solution, name) for name in ("utility", "iterations", "powers")}
        if solution.exchanged is not None:
            figures["exchanged"] = solution.exchanged
        if self._then is not None:
            figures["second"] = units.utility_of_beamformers(network, self._then, solution.beamformers)
        network = with_true_channel(
            network, self._options["seed"], self._source.numbers[rows.start : rows.stop]
        )
        if network.true_channel is not None:
            if solution.true_rates is None:  # the true channel has only just been drawn
                system, beams = units.normalise(network), units.to_beams(network, solution.beamformers)
                solution = replace(solution, true_rates=true_rates(network, system, beams))
            figures["true utility"] = true_utility(solution, network, self._utility)
            figures["missed"] = missed_share(solution)
        for name, values in figures.items():
            self._sums[name] += float(values.sum())
        self._sums["seconds"] += solution.solve_seconds

    def note_unused_options(self) -> None:
        """Tell the user of the solver's flags that were given to a method that does not iterate."""
        defaults = {"iterations": None, "tolerance": None, "backend": "native"}
        given = [f"--{name}" for name, default in defaults.items() if self._options[name] != default]
        direct = Status.DONE in self._samples and not self._sums["iterations"]
        if given and direct and self._options["iterations"] != 0:
            logger.info(f"{self._method} does not iterate, so it does not use {' or '.join(given)}.")

    def print(self, out: Path | None) -> None:
        """Print the facts of the run, and a table of rates."""
        source, samples = self._source, len(self._source)
        mean = {name: total / samples for name, total in self._sums.items()}
        count = self._utility._slqp_count(self._rates[0].shape[1])
        meaning = f", the sum of the lowest {count} of {self._rates[0].shape[1]} rates" if count else ""
        unit = " bit/s/Hz" if count else ""
        if self._utility._subtracts_power:
            meaning, unit = ", minus the total power", " W"
        elif self._utility._divides_by_power:
            meaning = ", the utility over the consumed power"
            unit = f" {Objective.of(self._utility).unit}".rstrip()
        mbps = f" = {self._mbps(mean['utility'])} Mbps" if count and self._first.bandwidth_hz else ""
        sizes = describe_sizes(source.shape, source.power_control, source.uplink)
        promised = ", as promised on the estimate" * ("missed" in mean)
        facts = [
            ("Channels", f"{source.path}: {source.key} as {','.join(source.axes)}"),
            ("Network", sizes + _describe_extensions(self._first)),
            ("Objective", f"{self._utility}{meaning}"),
            ("Method", f"{self._method}, {mean['iterations']:.4g} iterations on average"),
            ("Utility", f"{mean['utility']:.6g}{unit}{mbps}, the mean over samples{promised}"),
        ]
        if "robust" in self._options:
            facts.insert(3, ("Design", self._options["robust"]))
        if "missed" in mean:
            truth = source.truth()
            drawn = f"channels drawn from the error with --seed {self._options['seed']}"
            where = drawn if truth is None else f"the file's {truth.key}"
            facts.append(("True utility", f"{mean['true utility']:.6g}{unit}, on {where}"))
            facts.append(("Missed", f"{mean['missed']:.1%} of the true rates are below the promised ones"))
        if self._then is not None:
            second = f"{self._then} = {mean['second']:.6g}{' W' * self._then._subtracts_power}"
            facts.append(("Then", f"{second}, for at most {100 * self._options['slack']:g}% of each utility"))
        if "exchanged" in mean:
            facts.append(("Messages", f"{mean['exchanged']:.6g} real numbers from the busiest station"))
        facts.append(("Power", f"{mean['powers']:.6g} W in all, the mean over samples"))
        for index, status in enumerate(sorted(self._samples, key=lambda each: -len(self._samples[each]))):
            facts.append(("" if index else "Status", _describe_status(status, self._samples[status])))
        time = f"{self._sums['seconds']:,.3f} s, {1000 * mean['seconds']:,.3f} ms a sample"
        resumed = f", with {self.resumed:,} samples from an earlier run" if self.resumed else ""
        facts.append(("Time", time + resumed))
        if out is not None:
            facts.append(("Result", str(out)))
        print_columns(facts)
        print()
        print_columns(self._rate_table(), heading=True)
        if count and (share := self._share_at_edge(count)) > 0.5:
            print(
                f"\n{share:.0%} of users are left at the edge rate, since only the lowest {count} count.\n"
                "For 0.1% of the utility, --then sum raises the others, and --then least_power saves power."
            )

    def _share_at_edge(self, count: int) -> float:
        """The share of users near the highest rate that SLqP counts, or 0 where --then is no remedy.

        `count` is K_q. The share is 0 if --then was given, the method does not take it, or K_q > K / 2.
        """
        takes_then = self._method in registry.METHODS and Feature.THEN in registry.find(self._method).handles
        promised = np.concatenate(self._rates)
        if self._then is not None or not takes_then or 2 * count > promised.shape[1]:
            return 0.0
        return float((promised <= _NEAR_EDGE * np.sort(promised)[:, count - 1 : count]).mean())

    def _rate_table(self) -> list[tuple[str, ...]]:
        """The heading, and rows for the percentiles, the mean and the sum of the users' promised rates."""
        promised = np.concatenate(self._rates)
        mean = promised.mean(dtype=float)
        figures = dict(zip(_PERCENTILES, np.percentile(promised, list(_PERCENTILES.values())), strict=True))
        figures |= {"mean": mean, "sum over users": mean * promised.shape[1]}
        rows = [("User rate", "bit/s/Hz", "Mbps")]
        rows += [(name, f"{rate:#.5g}", self._mbps(rate)) for name, rate in figures.items()]
        return [row[: 3 if self._first.bandwidth_hz else 2] for row in rows]

    def _mbps(self, rate: float) -> str:
        return f"{rate * (self._first.bandwidth_hz or 0) / 1e6:#.5g}".rstrip(".")


def _describe_status(status: Status, samples: list[int]) -> str:
    """How many samples ended with this status, the first few of them if it is a failure, and the remedy."""
    if status in (Status.CONVERGED, Status.DONE):
        return f"{len(samples):,} {status}"
    which = f" (sample{'s' * (len(samples) > 1)} {first_few(samples, _EXAMPLES)})" if status.failed else ""
    return f"{len(samples):,} {status}{which}. {status.remedy}"


def _describe_extensions(network: Network) -> str:
    """The optional settings in force, in words, since a file can set them without any flag."""
    named = {
        f"{network.streams} streams": network.streams > 1,
        "antenna budgets": network.max_antenna_power is not None,
        "site budgets": network.max_site_power is not None,
        "clusters": network.clusters is not None,
        "coefficients": network.signal is not None,
        "shared budgets": network.loads is not None,
        f"{network.snr_gap_db:g} dB SNR gap": network.snr_gap_db > 0,
        f"at most {network.max_rate or 0:g} bit/s/Hz a stream": network.max_rate is not None,
        "rate floors": network.min_rate is not None,
        f"{100 * network.csi_error:g}% estimation error": network.csi_error > 0,
        "an error variance": network.error_variance is not None,
        "an error covariance": network.error_covariance is not None,
        "multicast groups": network.groups is not None,
    }
    return "".join(f", {name}" for name, used in named.items() if used)
