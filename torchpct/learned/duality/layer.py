"""One duality layer: a step towards the stationarity conditions, with no convex solve.

Each link has a power p, a dual uplink power λ and a receiver u, and each transmitter a price μ. At a
stationary point the downlink and uplink SINRs agree, each link's weight is the one that the utility gives
it (`demand.py`), and a transmitter with a price spends its budget. All of it is written in `rows.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchpct._kernels.duality.constants import EARLY_LAYERS
from torchpct.learned.duality.controller import Corrections, Coupling
from torchpct.learned.duality.demand import BITS, Demand, Percentile, Reading
from torchpct.learned.duality.links import Request, Response
from torchpct.learned.duality.rows import Partition, less, shares, total

PERCENTILE_FEATURES, GRADIENT_FEATURES = 22, 31
# In a percentile, a user with no channel gets this gain on a link of its own, so that it asks nothing.
_FREE_GAIN = 1e9
_TRACKING_STEPS = 2
_FADING = 12  # layers

Correct = Callable[[list[Tensor], Response, Coupling], Corrections]


class Budgets(NamedTuple):
    """Budgets beyond a cell's total. The layers keep one mixture of them, and shift it to those that break.

    Attributes:
        weights: the entries of a sparse matrix, whose rows are `budgets` and whose columns are `antennas`.
        cells: the budgets of each cell.
        serving: each link's transmitter.
    """

    weights: Tensor
    budgets: Partition
    antennas: Partition
    cells: Partition
    serving: Tensor


class Setting(NamedTuple):
    """What stays fixed from layer to layer.

    Attributes:
        cells: the links that share each total budget.
        neighbours: those that the controller takes for one cell.
        start: the four learned numbers that shape the start.
        ripple: factors near 1 on the first powers, or None.
        first: powers to start from, in place of the layers' own.
        own_budgets: whether each user has a budget to itself.
        general: False for the layers of checkpoint format 1.
    """

    cells: Partition
    neighbours: Partition
    demand: Demand
    budgets: Budgets | None
    start: tuple[Tensor, ...]
    ripple: Tensor | None
    first: Tensor | None
    users: int
    links_per_user: int
    receive_antennas: int
    antennas: int
    own_budgets: bool
    general: bool


class Constants(NamedTuple):
    """What the first layer works out for all: a `padding` on the direct gains, and the sizes of the cells."""

    padding: Tensor
    cell_sizes: Tensor
    features: tuple[Tensor, ...]


class Mixture(NamedTuple):
    """Each budget's weight in its cell's mixture, and the last move of its logarithm."""

    weights: Tensor
    step: Tensor


class State(NamedTuple):
    """Rows of p, λ and μ, of which λ and μ each sum to 1, and the last moves of their logarithms.

    `request` is for the next filters, `age` counts the layers, and `carried` belongs to the demand.
    """

    powers: Tensor
    prices: Tensor
    request: Request
    power_step: Tensor
    uplink_step: Tensor
    price_step: Tensor
    age: Tensor
    mixture: Mixture | None
    carried: Any


class Score(NamedTuple):
    """Powers within every budget, their rates, an increasing function of the utility, and its sensitivity."""

    powers: Tensor
    rates: Tensor
    value: Tensor
    scale: Tensor


def begin(setting: Setting, strengths: Tensor) -> tuple[Constants, State]:
    """Start from powers that partly invert the links' `strengths`."""
    cells, (_, uplink_slope, power_slope, price_slope) = setting.cells, setting.start
    live, zero = less(-strengths, 0), 0 * less(strengths, 0)
    padding = 1e-20 + _FREE_GAIN * (1 - live)
    weakness = -(strengths + padding).log()
    uplink = _softmax(weakness * (1 + uplink_slope))
    powers = _softmax(weakness * (0.5 + power_slope))
    powers = powers if setting.ripple is None else powers * setting.ripple
    loads = cells.total(powers)
    powers = powers / (loads.amax(1, keepdim=True) if setting.own_budgets else cells.spread(loads))
    if setting.first is not None:
        powers, uplink = setting.first.clamp(min=1e-14), shares(setting.first).clamp(min=1e-14)
    prices = shares(((cells.total(uplink) + 1e-14).log() * (1 + price_slope)).exp())

    sizes, one = cells.total(zero + 1), 1 + total(zero)
    features = [(cells.spread(sizes) / setting.antennas).log(), one / setting.receive_antennas]
    if not isinstance(setting.demand, Percentile):
        padding = 1e-20 + zero
        features += [(one * setting.links_per_user).log(), one * setting.own_budgets]
    mixture = metric = None
    if (budgets := setting.budgets) is not None:
        weights = less(-budgets.budgets.total(budgets.weights), 0)
        mixture, metric = _mix(budgets, weights, 0 * weights)
    request = Request(uplink, cells.spread(prices), powers, zero, zero, metric)
    state = State(
        powers, prices, request, zero, zero, 0 * sizes, total(zero), mixture, setting.demand.begin(live)
    )
    return Constants(padding, sizes.clamp(min=1), tuple(features)), state


def score(setting: Setting, now: State, response: Response) -> Score:
    """Rates are through the response's receivers: a lower bound if the powers have since moved."""
    powers = now.powers
    if (budgets := setting.budgets) is not None:
        excess = budgets.cells.largest(_loads(budgets, response, powers))
        powers = powers / setting.cells.spread(excess.clamp(min=1))
    link_rates = BITS * (powers * response.direct / (1 + response.arriving(powers))).log1p()
    return Score(powers, *setting.demand.worth(link_rates, now.carried))


def advance(setting: Setting, fixed: Constants, now: State, response: Response, correct: Correct) -> State:
    """Move the variables, given the `response` of the links to them."""
    cells, uplink, price = setting.cells, now.request.uplink, now.request.price
    direct = response.direct + fixed.padding
    down_floor, up_floor = 1 + response.arriving(now.powers), price + response.returning(uplink)
    sinr = (now.powers * direct / down_floor).clamp(min=1e-24)
    down, up = sinr.log(), (uplink * direct / up_floor).clamp(min=1e-24).log()
    slope = sinr / (1 + sinr)
    wish, carried = setting.demand.wish(now.carried, Reading(down, up, uplink * down_floor / slope, slope))

    past_price = cells.spread(now.price_step)
    features = [
        *(wish.down_error, wish.up_error, wish.down_error - wish.up_error, *wish.features[:3]),
        *(down / 2, down_floor.log() / 2, (up_floor / price).log() / 2),
        2 * cells.spread(cells.total(now.powers)).log(),
        (price / cells.spread(cells.total(uplink))).log() / 2,
        *(now.power_step, now.uplink_step, past_price),
        *_receiver_features(setting, response),
        *(wish.size.log() / 2, 4 * wish.size / setting.users, *fixed.features, *wish.features[3:]),
    ]
    if not isinstance(setting.demand, Percentile):
        features.append(0 * down if now.mixture is None else _unrest(setting, now.mixture))
    coupling = Coupling(setting.neighbours, wish.level, now.powers, down_floor, uplink, up_floor)
    fix = correct(features, response, coupling)
    if setting.general:
        # These three speed the first layers, but would hold the last ones off the stationary point.
        kept = ((EARLY_LAYERS - now.age).clamp(max=0) / _FADING).exp()
        fix = fix._replace(
            shortfall=kept * fix.shortfall,
            power_shift=kept * fix.power_shift,
            uplink_shift=kept * fix.uplink_shift,
        )

    shortfall = wish.shortfall * (1 + fix.shortfall)
    loose = 4 * (shortfall if wish.loose is None else wish.loose)
    power_step = (wish.down_error - shortfall) * (0.9 + fix.power_gain) + fix.power_shift / 2
    tracking = (1.5 + 2 * fix.power_tracking - loose).sigmoid()
    aim = now.powers * power_step.clamp(-4, 4).exp()
    peak = None
    if (budgets := setting.budgets) is not None:
        peak = cells.spread(
            budgets.cells.largest(_loads(budgets, response, aim)) / (cells.total(aim) + 1e-14) + 1e-14
        )
    powers, asked = _settle_downlink(cells, response, aim, price, down_floor, tracking, fix.sharing, peak)

    power_step = (powers / now.powers).log()
    forecast = powers * (fix.forecast_shift + fix.forecast_momentum * power_step).clamp(-3, 3).exp()

    price_step = asked.log() * (0.5 + fix.price_gain) + fix.price_shift + fix.price_momentum * past_price
    price_step = (cells.total(price_step) / fixed.cell_sizes).clamp(-3, 3)
    prices = shares(now.prices * price_step.exp()).clamp(min=1e-9)
    price = cells.spread(prices)

    uplink_step = (wish.up_error - shortfall) * (0.8 + fix.uplink_gain) + fix.uplink_shift / 2
    uplink_step = (uplink_step + fix.uplink_momentum * now.uplink_step).clamp(-4, 4)
    tracking = (0.5 + 2 * fix.uplink_tracking - loose).sigmoid()
    uplink = _settle_uplink(response, uplink * uplink_step.exp(), price, up_floor, tracking)

    mixture = metric = None
    if setting.budgets is not None and now.mixture is not None:
        mixture, metric = _shift(setting.budgets, now.mixture, _loads(setting.budgets, response, powers))
    gain, momentum = 1.3 + 2 * fix.receiver_gain, 0.2 + fix.receiver_momentum
    request = Request(uplink, price, forecast, gain, momentum, metric)
    return State(powers, prices, request, power_step, uplink_step, price_step, now.age + 1, mixture, carried)


def _softmax(values: Tensor) -> Tensor:
    return shares((values - values.amax(1, keepdim=True)).exp()).clamp(min=1e-14)


def _receiver_features(setting: Setting, response: Response) -> list[Tensor]:
    """The size of the pull on a receiver, its angle to the last move, that move's size and the curvature."""
    pull, move, along, before = response.turn
    if setting.receive_antennas == 1:
        return [pull] * 4
    size, last = pull + 1e-8, move + 1e-8
    curvature = (3 * (before - along) / (last + 1e-6)).clamp(-4, 4)
    return [size.log() / 4 + 1, 2 * along / (size * last).sqrt(), last.log() / 4 + 1, curvature]


def _settle_downlink(
    cells: Partition,
    response: Response,
    aim: Tensor,
    price: Tensor,
    floor: Tensor,
    tracking: Tensor,
    sharing: Tensor,
    peak: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Let the powers follow the interference that they cause: p = aim · (I/floor)^tracking.

    Returns them within the budgets, and the load that each link's cell asked for. `peak` is its
    greatest load over that of its mixture of budgets.
    """
    # An overloaded cell scales down alone at 0, and takes every other cell with it at 1.
    sharing = (2 * total(sharing) / sharing.shape[1]).sigmoid()
    powers = aim = aim / total(aim * price)
    for step in range(_TRACKING_STEPS + 1):
        asked = cells.spread(cells.total(powers))
        asked = asked if peak is None else asked * peak.sqrt()
        powers = powers / asked.maximum((asked.amax(1, keepdim=True).log() * sharing).exp())
        if step < _TRACKING_STEPS:
            powers = aim * (tracking * ((1 + response.arriving(powers)) / floor).log()).exp()
            powers = powers / total(powers * price)
    return powers.clamp(min=1e-14), asked


def _settle_uplink(response: Response, aim: Tensor, price: Tensor, floor: Tensor, tracking: Tensor) -> Tensor:
    """The same for λ, whose noise is the price and whose only budget is its sum."""
    uplink = aim = shares(aim)
    for _ in range(_TRACKING_STEPS):
        uplink = shares(aim * (tracking * ((price + response.returning(uplink)) / floor).log()).exp())
    return uplink.clamp(min=1e-14)


def _loads(budgets: Budgets, response: Response, powers: Tensor) -> Tensor:
    """The share in use of each budget."""
    sent = response.radiated(powers, budgets.serving, budgets.antennas.parts)
    return budgets.budgets.total(budgets.weights * budgets.antennas.spread(sent))


def _mix(budgets: Budgets, weights: Tensor, step: Tensor) -> tuple[Mixture, Tensor]:
    """The mixture with each cell's weights scaled to sum to 1, and its weight on each antenna."""
    # A budget that is slack keeps enough weight to come back in a few layers.
    least = 0.04 * budgets.cells.parts / budgets.budgets.parts
    weights = (weights / budgets.cells.spread(budgets.cells.total(weights))).clamp(min=least)
    return Mixture(weights, step), budgets.antennas.total(budgets.weights * budgets.budgets.spread(weights))


def _shift(budgets: Budgets, old: Mixture, loads: Tensor) -> tuple[Mixture, Tensor]:
    """Move weight to the budgets whose load is above the mixture's, and faster while they stay so."""
    mean = budgets.cells.spread(budgets.cells.total(old.weights * loads))
    error = ((loads + 1e-14) / (mean + 1e-14)).log()
    step = (error / 2 + less(-error * old.step, 0) * (error + old.step) / 2).clamp(-0.5, 0.5)
    return _mix(budgets, old.weights * step.exp(), step)


def _unrest(setting: Setting, mixture: Mixture) -> Tensor:
    """How much the mixture of each link's cell has just moved."""
    assert setting.budgets is not None
    return 4 * setting.cells.spread(setting.budgets.cells.total(mixture.weights * mixture.step.abs()))
