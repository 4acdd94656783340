"""One duality layer: a step towards the stationarity conditions of max U(r), with no convex solve.

A link l is one stream of one user in one band. It has a unit beam, a unit receiver, a power p_l and a dual
uplink power λ_l, and its cell b has a price μ_b on power. `links.py` makes the beams and receivers from
these, and returns the power gains G_jl from beam j to receiver l. With unit noise and budgets,

    downlink:      γ_l = p_l G_ll / I_l,    I_l = 1 + Σ_j≠l p_j G_jl,
    dual uplink:   γ'_l = λ_l G_ll / J_l,   J_l = μ_b(l) + Σ_j≠l G_lj λ_j.

With a_l = ∂U/∂r_l, the KKT conditions say that γ_l = γ'_l, that λ_l = a_l γ_l / ((1 + γ_l) I_l), and that a
cell with a positive price spends its budget. `utility_weights.py` turns the first two into an error in each
log SINR, and `advance` takes damped steps in log p, log λ and log μ that reduce those errors. A learned
controller corrects the step sizes. A common factor on λ and μ does not matter, so each is scaled to sum to 1
and then floored just above 0. Here G and J are the gains and the dual interference above, never sizes.

Every variable is a row [S, links] or [S, cells], and only the operations of `rows.py` are used. That lets
`compiled/` record these functions, so they must not branch on a row's values.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchpct._kernels.duality.constants import EARLY_LAYERS
from torchpct.learned.duality.budget_mixture import ExtraBudgets, Mixture
from torchpct.learned.duality.controller import Corrections, Neighbourhood
from torchpct.learned.duality.links import FilterInputs, LinkGains
from torchpct.learned.duality.rows import Partition, less, shares, total
from torchpct.learned.duality.utility_weights import BITS, LinkSinrs, SlqpWeights, UtilityWeights

# The number of features that `advance` gives the controller, for `SlqpWeights` and for `GraphWeights`.
SLQP_FEATURES, GRAPH_FEATURES = 22, 31
# Under `SlqpWeights` a user with no channel gets this direct gain, so that it asks for no power.
_FREE_GAIN = 1e9
_TRACKING_STEPS = 2
_FADING_LAYERS = 12

Correct = Callable[[list[Tensor], LinkGains, Neighbourhood], Corrections]


class LayerSetup(NamedTuple):
    """What the layers need to know of a problem besides its channel. `setup.py` builds it.

    Attributes:
        cells: the links, grouped by the total budget that they share.
        neighbours: the links, grouped as the controller averages them. In the uplink that is by station.
        weighting: how the utility weighs the links.
        budgets: any budgets besides each cell's total.
        perturbation: [1, links], factors near 1 on the first powers. Format 1 has none.
        initial_powers: [S, links], powers to start from in place of the layers' own, or None.
        users, links_per_user, receive_antennas, antennas: K, F·D, N and M.
        own_budgets: whether each user has a budget to itself, as in power control and the uplink.
        general: False for the layers of checkpoint format 1.
    """

    cells: Partition
    neighbours: Partition
    weighting: UtilityWeights
    budgets: ExtraBudgets | None
    perturbation: Tensor | None
    initial_powers: Tensor | None
    users: int
    links_per_user: int
    receive_antennas: int
    antennas: int
    own_budgets: bool
    general: bool


class Constants(NamedTuple):
    """Rows that `initialise` computes once for all layers.

    Attributes:
        padding: what is added to each direct gain G_ll to keep it positive.
        cell_sizes: [S, cells], the number of links in each, and at least 1.
        features: the controller's features that describe the problem's size.
    """

    padding: Tensor
    cell_sizes: Tensor
    features: tuple[Tensor, ...]


class State(NamedTuple):
    """The variables that one layer hands to the next.

    Attributes:
        powers, prices: p, [S, links], and μ, [S, cells].
        inputs: λ, and all else that the next beams and receivers are made from.
        steps: the last steps of log p, log λ and log μ.
        layers_run: [S, 1].
        mixture: of the `ExtraBudgets`, if there are any.
        weight_state: what `LayerSetup.weighting` keeps between layers.
    """

    powers: Tensor
    prices: Tensor
    inputs: FilterInputs
    steps: tuple[Tensor, Tensor, Tensor]
    layers_run: Tensor
    mixture: Mixture | None
    weight_state: Any


class Score(NamedTuple):
    """The answer that a layer would give.

    Attributes:
        powers: [S, links], within every budget.
        rates: [S, K], in bit/s/Hz.
        value: [S, 1], an increasing function of the utility.
        scale: [S, 1], Σ_k r_k ∂value/∂r_k, against which a gain in the value is measured.
    """

    powers: Tensor
    rates: Tensor
    value: Tensor
    scale: Tensor


def initialise(setup: LayerSetup, strengths: Tensor, exponents: Sequence[Tensor]) -> tuple[Constants, State]:
    """Start from powers that partly invert each link's gain s with a matched beam, its `strengths`.

    Before training, λ ∝ 1/s, p ∝ 1/√s within the budgets, and μ_b is the sum of its cell's λ.
    The three learned `exponents`, each [1, 1], are added to those of λ, p and μ.

    `LayerSetup.initial_powers`, if given, replace p, and their shares replace λ. Otherwise p is multiplied by
    any `perturbation` before it is scaled. A link with s = 0 is treated as very strong, so that it starts
    with almost no power.
    """
    cells, (dual_exponent, power_exponent, price_exponent) = setup.cells, exponents
    has_channel, zero = less(-strengths, 0), 0 * less(strengths, 0)
    padding = 1e-20 + _FREE_GAIN * (1 - has_channel)
    log_loss = -(strengths + padding).log()
    duals, powers = _softmax(log_loss * (1 + dual_exponent)), _softmax(log_loss * (0.5 + power_exponent))
    powers = powers if setup.perturbation is None else powers * setup.perturbation
    loads = cells.total(powers)
    powers = powers / (loads.amax(1, keepdim=True) if setup.own_budgets else cells.spread(loads))
    if (given := setup.initial_powers) is not None:
        powers, duals = given.clamp(min=1e-14), shares(given).clamp(min=1e-14)
    prices = shares(((cells.total(duals) + 1e-14).log() * (1 + price_exponent)).exp())

    sizes, one = cells.total(zero + 1), 1 + total(zero)
    features = [(cells.spread(sizes) / setup.antennas).log(), one / setup.receive_antennas]
    if not isinstance(setup.weighting, SlqpWeights):
        padding = 1e-20 + zero
        features += [(one * setup.links_per_user).log(), one * setup.own_budgets]
    mixture, antenna_weights = (None, None) if setup.budgets is None else setup.budgets.even_mixture()
    inputs = FilterInputs(duals, cells.spread(prices), powers, zero, zero, antenna_weights)
    weight_state = setup.weighting.initialise(has_channel)
    state = State(powers, prices, inputs, (zero, zero, 0 * sizes), total(zero), mixture, weight_state)
    return Constants(padding, sizes.clamp(min=1), tuple(features)), state


def score(setup: LayerSetup, state: State, gains: LinkGains) -> Score:
    """Scale the powers down into any `ExtraBudgets`, and evaluate the rates log₂(1 + γ) and their utility.

    The receivers are those of the `gains`. If the powers have moved since, the rates are a lower bound.
    """
    powers = state.powers
    if setup.budgets is not None:
        powers = powers / setup.cells.spread(setup.budgets.largest_load(gains, powers).clamp(min=1))
    link_rates = BITS * (powers * gains.direct / (1 + gains.interference(powers))).log1p()
    return Score(powers, *setup.weighting.evaluate(link_rates, state.weight_state))


def advance(setup: LayerSetup, constants: Constants, old: State, gains: LinkGains, correct: Correct) -> State:
    """The next state, from the `old` one and the `gains` of the beams and receivers that were made from it.

    With the errors e and e' and the shortfall s of `SinrTargets`, an untrained layer takes the steps

        log p += 0.9 (e − s),    log λ += 0.8 (e' − s),    log μ_b += 0.5 log(the load that cell b asked for).

    p and λ then follow the interference that those steps cause, and p is scaled into the budgets.
    `correct` runs the controller, whose `Corrections` are added to the coefficients here. The steps
    are clamped to ±4 in log p and log λ, and to ±3 in log μ. At the end p and λ are floored at 1e-14, and
    μ at 1e-9.
    """
    # Measure both SINRs, and find how far the utility wants them to move.
    cells, budgets, duals, price = setup.cells, setup.budgets, old.inputs.dual_powers, old.inputs.price
    direct = gains.direct + constants.padding
    interference = 1 + gains.interference(old.powers)
    dual_interference = price + gains.dual_interference(duals)
    sinr = (old.powers * direct / interference).clamp(min=1e-24)
    down, up = sinr.log(), (duals * direct / dual_interference).clamp(min=1e-24).log()
    slope = sinr / (1 + sinr)
    sinrs = LinkSinrs(down, up, duals * interference / slope, slope)
    targets, weight_state = setup.weighting.targets(old.weight_state, sinrs)

    # Run the controller. Trained weights depend on the order and the scale of its features.
    last_power_step, last_dual_step, last_price_step = *old.steps[:2], cells.spread(old.steps[2])
    features = [
        *(targets.down_error, targets.up_error, targets.down_error - targets.up_error, *targets.features[:3]),
        *(down / 2, interference.log() / 2, (dual_interference / price).log() / 2),
        2 * cells.spread(cells.total(old.powers)).log(),
        (price / cells.spread(cells.total(duals))).log() / 2,
        *(last_power_step, last_dual_step, last_price_step, *_receiver_features(setup, gains)),
        *(targets.active_users.log() / 2, 4 * targets.active_users / setup.users),
        *(*constants.features, *targets.features[3:]),
    ]
    if budgets is not None and old.mixture is not None:
        features.append(4 * cells.spread(budgets.cells.total(old.mixture.weights * old.mixture.step.abs())))
    elif not isinstance(setup.weighting, SlqpWeights):
        features.append(0 * down)
    both_directions = old.powers, interference, duals, dual_interference
    learned = correct(
        features, gains, Neighbourhood(setup.neighbours, targets.level_weights, *both_directions)
    )
    if setup.general:
        # These three speed up the first layers, but would keep the last ones off the stationary point.
        fading = ((EARLY_LAYERS - old.layers_run).clamp(max=0) / _FADING_LAYERS).exp()
        learned = learned._replace(
            shortfall=fading * learned.shortfall,
            power_shift=fading * learned.power_shift,
            uplink_shift=fading * learned.uplink_shift,
        )

    # Step the powers p, and forecast those that the next receivers will meet.
    shortfall = targets.shortfall * (1 + learned.shortfall)
    looseness = 4 * (shortfall if targets.looseness is None else targets.looseness)
    power_step = (targets.down_error - shortfall) * (0.9 + learned.power_gain) + learned.power_shift / 2
    tracking = (1.5 + 2 * learned.power_tracking - looseness).sigmoid()
    proposed = old.powers * power_step.clamp(-4, 4).exp()
    powers, loads = _track_downlink(setup, gains, proposed, price, interference, tracking, learned.sharing)
    power_step = (powers / old.powers).log()
    forecast = powers * (learned.forecast_shift + learned.forecast_momentum * power_step).clamp(-3, 3).exp()

    # Step the prices μ, each by the mean of what its cell's links propose.
    price_step = loads.log() * (0.5 + learned.price_gain) + learned.price_shift
    price_step = price_step + learned.price_momentum * last_price_step
    price_step = (cells.total(price_step) / constants.cell_sizes).clamp(-3, 3)
    prices = shares(old.prices * price_step.exp()).clamp(min=1e-9)
    price = cells.spread(prices)

    # Step the dual uplink powers λ.
    dual_step = (targets.up_error - shortfall) * (0.8 + learned.uplink_gain) + learned.uplink_shift / 2
    dual_step = (dual_step + learned.uplink_momentum * last_dual_step).clamp(-4, 4)
    tracking = (0.5 + 2 * learned.uplink_tracking - looseness).sigmoid()
    duals = _track_uplink(gains, duals * dual_step.exp(), price, dual_interference, tracking)

    mixture = antenna_weights = None
    if budgets is not None and old.mixture is not None:
        mixture, antenna_weights = budgets.next_mixture(old.mixture, budgets.loads(gains, powers))
    receiver_step, receiver_momentum = 1.3 + 2 * learned.receiver_gain, 0.2 + learned.receiver_momentum
    inputs = FilterInputs(duals, price, forecast, receiver_step, receiver_momentum, antenna_weights)
    steps = power_step, dual_step, price_step
    return State(powers, prices, inputs, steps, old.layers_run + 1, mixture, weight_state)


def _softmax(values: Tensor) -> Tensor:
    """The softmax of a row, floored at 1e-14."""
    return shares((values - values.amax(1, keepdim=True)).exp()).clamp(min=1e-14)


def _receiver_features(setup: LayerSetup, gains: LinkGains) -> list[Tensor]:
    """Four features of each receiver, from `LinkGains.motion`. With one antenna they are 0.

    They are the log size of its residual, the cosine between the residual and its last move, the log size of
    that move, and a secant estimate of the curvature along the move.
    """
    residual, move, overlap, old_overlap = gains.motion
    if setup.receive_antennas == 1:
        return [residual] * 4
    residual, move = residual + 1e-8, move + 1e-8
    curvature = (3 * (old_overlap - overlap) / (move + 1e-6)).clamp(-4, 4)
    return [residual.log() / 4 + 1, 2 * overlap / (residual * move).sqrt(), move.log() / 4 + 1, curvature]


def _track_downlink(
    setup: LayerSetup,
    gains: LinkGains,
    proposed: Tensor,
    price: Tensor,
    old_interference: Tensor,
    tracking: Tensor,
    sharing: Tensor,
) -> tuple[Tensor, Tensor]:
    """Iterate p = proposed · (I(p) / old_interference)^tracking, scaled to Σ μ p = 1 and into the budgets.

    A link whose `tracking` is 1 keeps the SINR that its proposed power aimed at, and one at 0 keeps that
    power. Returns the powers, floored at 1e-14, and the load of each link's cell before the last scaling.
    """
    cells, imbalance = setup.cells, None
    if setup.budgets is not None:
        # A cell's load is taken halfway, in logarithms, between that of its mixture and its largest.
        largest = setup.budgets.largest_load(gains, proposed)
        imbalance = cells.spread(largest / (cells.total(proposed) + 1e-14) + 1e-14).sqrt()
    # An overloaded cell scales down alone at 0, and takes every other cell with it at 1.
    sharing = (2 * total(sharing) / sharing.shape[1]).sigmoid()
    powers = proposed = proposed / total(proposed * price)
    for step in range(_TRACKING_STEPS + 1):
        loads = cells.spread(cells.total(powers))
        loads = loads if imbalance is None else loads * imbalance
        powers = powers / loads.maximum((loads.amax(1, keepdim=True).log() * sharing).exp())
        if step < _TRACKING_STEPS:
            powers = proposed * (tracking * ((1 + gains.interference(powers)) / old_interference).log()).exp()
            powers = powers / total(powers * price)
    return powers.clamp(min=1e-14), loads


def _track_uplink(
    gains: LinkGains, proposed: Tensor, price: Tensor, old_interference: Tensor, tracking: Tensor
) -> Tensor:
    """Iterate λ = proposed · (J(λ) / old_interference)^tracking, scaled to sum to 1 and floored at 1e-14."""
    duals = proposed = shares(proposed)
    for _ in range(_TRACKING_STEPS):
        growth = (price + gains.dual_interference(duals)) / old_interference
        duals = shares(proposed * (tracking * growth.log()).exp())
    return duals.clamp(min=1e-14)
