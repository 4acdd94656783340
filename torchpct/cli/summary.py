"""What `torchpct solve` prints."""

from collections import Counter
from pathlib import Path

import numpy as np

from torchpct.cli.console import describe_sizes, print_columns
from torchpct.io.source import ChannelSource
from torchpct.methods import registry
from torchpct.network import Network, units
from torchpct.network.features import Feature
from torchpct.solution import Solution, Status
from torchpct.utilities import Utility, parse_utility

_PERCENTILES = {"minimum": 0, "5th percentile": 5, "10th percentile": 10, "25th percentile": 25, "median": 50}
_EXAMPLES = 5
_NEAR_EDGE = 1.1


class Summary:
    """Gathers the chunks of a run, keeping their rates but not their beamformers."""

    def __init__(
        self,
        source: ChannelSource,
        utility: Utility,
        method: str,
        then: str | None = None,
        slack: float | None = None,
    ) -> None:
        self._source, self._utility, self._method = source, utility, method
        self._then, self._slack = None if then is None else parse_utility(then), slack
        self._truth = source.truth()
        first = source[0]
        self._bandwidth_hz, self._extensions = first.bandwidth_hz, _describe_extensions(first)
        self._rates: list[np.ndarray] = []
        self._statuses: Counter[Status] = Counter()
        self._examples: dict[Status, list[int]] = {}
        self._total = self._true_total = self._second_total = self._power = self._seconds = 0.0
        self._iterations = self.resumed = 0

    @property
    def failed(self) -> bool:
        """Whether some sample failed."""
        return any(status.failed for status in self._statuses)

    def add(self, rows: range, solution: Solution, resumed: bool) -> None:
        """Take in the solution of these samples."""
        self._rates.append(solution.rates.numpy(force=True).astype(np.float32))
        self._total += float(solution.utility.sum())
        self._iterations += int(solution.iterations.sum())
        self._seconds += solution.solve_seconds
        self.resumed += len(rows) * resumed
        self._statuses.update(solution.status)
        for row, status in zip(rows, solution.status, strict=True):
            if status.failed and len(examples := self._examples.setdefault(status, [])) < _EXAMPLES:
                examples.append(self._source.numbers[row])
        self._power += float(solution.powers.sum())
        if self._then is not None:
            network = self._source[rows.start : rows.stop]
            self._second_total += float(
                units.utility_of_beamformers(network, self._then, solution.beamformers).sum()
            )
        if self._truth is not None:
            truth = self._truth[rows.start : rows.stop]
            self._true_total += float(
                units.utility_of_beamformers(truth, self._utility, solution.beamformers).sum()
            )

    def print(self, out: Path | None) -> None:
        """Print the facts of the run, and a table of rates."""
        source, samples = self._source, len(self._source)
        count = self._utility._plain_count(self._rates[0].shape[1])
        meaning = f", the sum of the lowest {count} of {self._rates[0].shape[1]} rates" if count else ""
        unit = " bit/s/Hz" if count else ""
        if self._utility._counts_power:
            meaning, unit = ", minus the total power", " W"
        mbps = f" = {self._mbps(self._total / samples)} Mbps" if count and self._bandwidth_hz else ""

        facts = [
            ("Channels", f"{source.path}: {source.key} as {','.join(source.axes)}"),
            ("Network", describe_sizes(source.shape, source.power_control, source.uplink) + self._extensions),
            ("Objective", f"{self._utility}{meaning}"),
            ("Method", f"{self._method}, {self._iterations / samples:.4g} iterations on average"),
            ("Utility", f"{self._total / samples:.6g}{unit}{mbps}, the mean over samples"),
        ]
        if self._truth is not None:
            facts.append(("True utility", f"{self._true_total / samples:.6g}{unit}, on true_channel"))
        if self._then is not None:
            second = f"{self._second_total / samples:.6g}{' W' * self._then._counts_power}"
            facts.append(
                (
                    "Then",
                    f"{self._then} = {second}, for at most {100 * (self._slack or 0):g}% of each utility",
                )
            )
        facts.append(("Power", f"{self._power / samples:.6g} W in all, the mean over samples"))
        for index, (status, number) in enumerate(self._statuses.most_common()):
            facts.append(("" if index else "Status", self._describe_status(status, number)))
        time = f"{self._seconds:,.3f} s, {1000 * self._seconds / samples:,.3f} ms a sample"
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
        """The share of users near the highest rate that SLqP counts, or 0 where --then is no remedy."""
        climbs = self._method in registry.METHODS and Feature.THEN in registry.find(self._method).handles
        rates = np.concatenate(self._rates)
        if self._then is not None or not climbs or 2 * count > rates.shape[1]:
            return 0.0
        return float((rates <= _NEAR_EDGE * np.sort(rates)[:, count - 1 : count]).mean())

    def _describe_status(self, status: Status, number: int) -> str:
        if status in (Status.CONVERGED, Status.DONE):
            return f"{number:,} {status}"
        examples = ", ".join(map(str, self._examples.get(status, ()))) + ", …" * (number > _EXAMPLES)
        which = f" (sample{'s' * (number > 1)} {examples})" if status.failed else ""
        return f"{number:,} {status}{which}. {status.remedy}"

    def _rate_table(self) -> list[tuple[str, ...]]:
        rates = np.concatenate(self._rates)
        mean = rates.mean(dtype=float)
        figures = dict(zip(_PERCENTILES, np.percentile(rates, list(_PERCENTILES.values())), strict=True))
        figures |= {"mean": mean, "sum over users": mean * rates.shape[1]}
        rows = [(name, f"{rate:#.5g}", self._mbps(rate)) for name, rate in figures.items()]
        return [row[: 3 if self._bandwidth_hz else 2] for row in [("User rate", "bit/s/Hz", "Mbps"), *rows]]

    def _mbps(self, rate: float) -> str:
        return f"{rate * (self._bandwidth_hz or 0) / 1e6:#.5g}".rstrip(".")


def _describe_extensions(network: Network) -> str:
    """Those in force, which a file can set unseen."""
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
        "multicast groups": network.groups is not None,
    }
    return "".join(f", {name}" for name, used in named.items() if used)
