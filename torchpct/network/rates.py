"""The receivers, the rates and the utility of normalised beams. `system.py` explains the sizes."""

from torch import Tensor

from torchpct.errors import InputError
from torchpct.network.algebra import abs2
from torchpct.network.channels import Receivers
from torchpct.network.system import System
from torchpct.utilities import Utility
from torchpct.utilities.efficiency import ratio
from torchpct.utilities.expression import RateBatch


def receivers(system: System, beams: Tensor) -> Receivers:
    """The receivers that maximise each link's SINR, and that SINR over the gap."""
    return system.channel.receivers(beams, system.rate.gap)


def sinr(system: System, beams: Tensor, filters: Tensor) -> Tensor:
    """|uᴴa|² / (Γ uᴴBu), [S, F, L], for any fixed receivers u [S, F, L, N]. It is 0 where u = 0."""
    signal, interference = system.channel.signal_and_interference(system.channel.effective(filters), beams)
    return abs2(signal) / (system.rate.gap * interference.where(interference > 0, 1))


def user_rates(system: System, beams: Tensor) -> Tensor:
    """Each message's rate with the best receivers, [S, G] in bit/s/Hz."""
    return system.rate.message_rates(receivers(system, beams).sinr.log1p())


def utility_of_rates(system: System, utility: Utility, rates: Tensor, beams: Tensor | None = None) -> Tensor:
    """The utility [S] of rates [S, G] plus the system's offset, less any price of the power of `beams`.

    An efficiency is over the power that the `beams` consume. Without them, it is the numerator alone.
    """
    rates = system.rate.with_offset(rates)
    if utility._holds_tensors:
        return utility(rates, system.cells)
    value = utility._value(RateBatch(rates, system.cells, system.parameters))
    if utility._divides_by_power and beams is not None:
        return ratio(value, *consumed(system, beams))
    if not utility._subtracts_power:
        return value
    if beams is None:
        raise InputError("This method only knows utilities of the rates. For least_power, use auto or mqft.")
    return value - system.power.cost(beams)


def utility_of_beams(system: System, utility: Utility, beams: Tensor) -> Tensor:
    """The utility [S] of beams [S, F, G, D, M]."""
    return utility_of_rates(system, utility, user_rates(system, beams), beams)


def consumed(system: System, beams: Tensor) -> tuple[Tensor, Tensor]:
    """For an efficiency, the powers [S] in W that the amplifiers draw for the beams, and the circuits do."""
    power = system.power
    assert power.circuit is not None
    return power.cost(beams, power.consumption), power.circuit


def with_efficiency_price(system: System, utility: Utility, beams: Tensor) -> System:
    """The system in which a consumed watt costs Dinkelbach's λ = U / C at these beams, for an efficiency.

    Where the back ends maximise g(U) in place of U, the price is λ g′(U). It is 0 where U ≤ 0. For any other
    utility, the system is as given.
    """
    if not utility._divides_by_power:
        return system
    assert system.power.consumption is not None
    batch = RateBatch(system.rate.with_offset(user_rates(system, beams)), system.cells, system.parameters)
    drawn, circuit = consumed(system, beams)
    price = utility._relative_slope(batch) / (drawn + circuit)
    return system.with_power(prices=price[:, None] * system.power.consumption)
