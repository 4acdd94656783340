"""`Distributed`: the rounds of messages between the stations, and the weights.

`distributed/__init__.py` defines the sizes in the shapes.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpct._support import checks
from torchpct.learned.distributed.controller import LocalController
from torchpct.learned.distributed.coordination import Coordination, Message
from torchpct.learned.distributed.knowledge import Measured, Stations, Statistics
from torchpct.learned.distributed.station import Station
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered, Problem, Trace, single_step
from torchpct.network import rates
from torchpct.network.algebra import unit_vectors
from torchpct.network.features import Feature
from torchpct.network.system import System
from torchpct.utilities import Utility

HANDLES = frozenset(
    {
        Feature.BEAMS,
        Feature.BUDGETS,
        Feature.CLUSTERS,
        Feature.ERROR,
        Feature.GAP,
        Feature.RATE_CAP,
        Feature.PAST_RATES,
        Feature.ROUNDS,
    }
)
_MOST_NUMBERS = 4  # that a station sends for each user in a round


class Round(NamedTuple):
    """All that is sent in one round. What is not sent is None.

    Attributes:
        message: the stations'.
        sinr: [S, K], what the users measure for the beams of that message, over the SNR gap.
        receivers: [S, K, N], their unit MMSE receivers for those beams, or 0 in a sample that sends none.
    """

    message: Message
    sinr: Tensor | None = None
    receivers: Tensor | None = None


# From the stations' message and beams [S, C, K, W], and whether it is the last round, to what they hear.
Exchange = Callable[[Message, Tensor, bool], Round]


class Distributed(Layered):
    """A model in which each station only sees its own channels, the large-scale gains and the messages.

    Args:
        layers: the rounds of messages by default. Any number of them can run.
        width: of the controllers, a multiple of 4.

    Attributes:
        duality: the weights of the layers that all stations run alike.
        local: those of each station's last steps.
    """

    handles = HANDLES

    def __init__(self, layers: int = 2, width: int = 32) -> None:
        super().__init__()
        self.layers, self.width = checks.whole("layers", layers, 0), width
        self.duality, self.local = Duality(width=width), LocalController(width)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, width={self.width}"

    def outside_training(self, system: System, utility: Utility) -> list[str]:
        return self.coverage.outside_training(system, None)

    def trace(self, problem: Problem, iterations: int | None = None) -> Trace:
        """One step, after `iterations` rounds."""
        rounds = self.layers if iterations is None else iterations
        beams, _, exchanged = self.run(problem, rounds)
        result = single_step(problem.system, beams)
        return result._replace(iterations=torch.full_like(result.status, rounds), exchanged=exchanged)

    def run(self, problem: Problem, rounds: int) -> tuple[Tensor, list[Round], Tensor]:
        """The system's beams, the record of the rounds, and the numbers [S] that the busiest station sent."""
        system, record = problem.system, []
        assert problem.stated is not None
        self.check(system)
        stations = Stations(problem.stated[0], system)
        statistics = stations.statistics()
        own, sinrs, receivers = _counts(statistics, system.channel.coupling.shape[4])

        def exchange(message: Message, beams: Tensor, last: bool) -> Round:
            heard = Round(message)
            if sinrs.any():  # each user measures what it receives
                filters, sinr = (each[:, 0] for each in rates.receivers(system, stations.joined(beams)))
                fed_back = unit_vectors(filters) * receivers.any(1)[:, None, None]
                heard = Round(message, sinr, fed_back if receivers.any() and not last else None)
            record.append(heard)
            return heard

        measured = stations.measured()
        beams = self.station_beams(measured, slice(None), statistics, problem.utility, rounds, exchange)
        exchanged = (rounds * (own + sinrs) + max(rounds - 1, 0) * receivers).amax(1)
        return stations.joined(beams), record, exchanged

    def station_beams(
        self,
        measured: Measured,
        own: slice,
        statistics: Statistics,
        utility: Utility,
        rounds: int,
        exchange: Exchange,
    ) -> Tensor:
        """The program of the stations `own`, who have `measured` their channels: their beams [S, C, K, W].

        All that it learns of any other station's channels comes from `exchange`.
        """
        serves = statistics.serves
        alone = serves & (serves.sum(1, keepdim=True) == 1)
        station = Station(measured, serves[:, own], alone[:, own], int(serves.sum(2).max()))
        with torch.autocast(serves.device.type, enabled=False):
            coordination = Coordination(statistics, utility, self.duality)
            for number in range(1, rounds + 1):
                heard = exchange(*station.message(coordination.agreed.of(own)), number == rounds)
                coordination.receive(heard.message, heard.sinr, number == rounds)
                if heard.receivers is not None:
                    station.take_receivers(heard.receivers)
            return station.final_beams(coordination.agreed.of(own), self.local, rounds, self.duality.truncate)


def _counts(statistics: Statistics, receive_antennas: int) -> tuple[Tensor, Tensor, Tensor]:
    """The real numbers [S, C] that each station sends in a round: its message, SINRs, and receivers.

    A user's feedback counts for its strongest station, which passes it on. SINRs are fed back unless the
    messages give them exactly. A unit receiver with a real first entry is 2N − 2 numbers, and a sample has
    none if they would take any station beyond `_MOST_NUMBERS` for each user.
    """
    gains, serves = statistics.gains, statistics.serves
    users, served = serves.shape[2], serves.sum(2)
    own = (users + 2 * served) * (served > 0)
    strongest = torch.nn.functional.one_hot(gains.where(serves, -1).argmax(1), serves.shape[1]).sum(1)
    sinrs = strongest * ((serves.sum(1) > 1).any(1, keepdim=True) | (receive_antennas > 1))
    receivers = (2 * receive_antennas - 2) * strongest
    return own, sinrs, receivers * (own + sinrs + receivers <= _MOST_NUMBERS * users).all(1, keepdim=True)
