"""What the utility asks of each link: how far its SINR should move, in the downlink and in the dual uplink.

`layer.py` defines the symbols. A link's variables would be stationary if its weight were the *implied weight*
â = λ I (1 + γ)/γ. Its true weight is a = ∂U/∂r, of its user's rate. So the link's target SINR is γ' a/â,
and both γ and γ' reach it exactly when the KKT conditions hold.

At a kink of the utility, such as a minimum, a is a Lagrange multiplier. It takes the value that holds the
users at the kink at a common level. `SlqpWeights` finds it in closed form, and `GraphWeights` iteratively.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchpct.learned.duality.rows import Partition, less, shares, total

BITS = 1 / math.log(2)
# A multiplier falls by this factor at most in one layer, and never to 0.
_LARGEST_FALL, _LEAST_MULTIPLIER = 8, 1e-12


class LinkSinrs(NamedTuple):
    """What a layer measures on each link, as rows [S, links].

    Attributes:
        down, up: log γ and log γ'.
        implied_weights: â.
        slope: γ/(1 + γ), the derivative of the rate in nats with respect to log γ.
    """

    down: Tensor
    up: Tensor
    implied_weights: Tensor
    slope: Tensor


class SinrTargets(NamedTuple):
    """Each link should raise log γ by `down_error` − `shortfall`, and log γ' by `up_error` − `shortfall`.

    Attributes:
        down_error, up_error: [S, links], the distance in log SINR up to the level that the link belongs to.
        shortfall: [S, links], how far below that level the link should stay. The controller rescales it.
        looseness: [S, links], how little the link needs to keep its SINR when its interference moves.
            None stands for the shortfall.
        level_weights: [S, links], which sum to 1. The errors less the shortfall are shifted to a mean of
            about 0 under them, since the budgets do not let all SINRs rise together.
        active_users: [S, 1], K_q, or for another utility the sum of the users' weights over the largest.
        features: rows for the controller. The first three mean the same for every utility.
    """

    down_error: Tensor
    up_error: Tensor
    shortfall: Tensor
    looseness: Tensor | None
    level_weights: Tensor
    active_users: Tensor
    features: list[Tensor]


class SlqpWeights(NamedTuple):
    """SLqP with one link for each user, whose weights have a closed form.

    The weights lie in [0, 1] and sum to K_q. At a stationary point the users with a < 1 share one SINR level,
    and those with a = 1 lie below it.

    Attributes:
        size: [1, 1], K_q.
        everyone: all users, as one part.
        unbiased: whether the level is independent of the users below it. In format 1 they pull it down,
            which favours them by a few per cent.
    """

    size: Tensor
    everyone: Partition
    unbiased: bool

    def initialise(self, has_channel: Tensor) -> Any:
        """The state that the other methods take: max(1, K_q − users with no channel), [S, 1]."""
        return (self.size - total(1 - has_channel)).clamp(min=1)

    def targets(self, count: Tensor, sinrs: LinkSinrs) -> tuple[SinrTargets, Any]:
        """The targets, and the state, which does not change."""
        down, up, implied_weights, _ = sinrs
        weight = count * shares(implied_weights)  # the true weights also sum to K_q
        log_weight, rank = weight.log(), self.everyone.rank(down)
        to_threshold = total(down * (less(rank, count) - less(rank, count - 1))) - down
        # Users count towards the level if their weight is below 1 and they are not below the K_q-th.
        level_weights = shares(weight * (-3 * (log_weight + to_threshold)).sigmoid() + 1e-30)
        down_error, up_error = (total(level_weights * each) - each for each in (down, up))
        # log a, were the user raised to the level. Where it is positive, the user should stay that far below.
        excess = log_weight + up_error
        if self.unbiased:
            # A Newton step to the level at which the errors, less the shortfalls, have a mean of 0.
            at_level = total(level_weights * less(excess, 0)).clamp(min=0.5)
            lift = total(level_weights * excess.clamp(min=0)) / at_level
            down_error, up_error, excess = down_error + lift, up_error + lift, excess + lift
        shortfall, features = excess.clamp(min=0), [log_weight, excess, to_threshold]
        return SinrTargets(down_error, up_error, shortfall, None, level_weights, count, features), count

    def evaluate(self, link_rates: Tensor, count: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The `rates`, `value` and `scale` of a `layer.Score`. The last two are both SLqP."""
        value = total(link_rates * less(self.everyone.rank(link_rates), self.size))
        return link_rates, value, value


class GraphLevel(NamedTuple):
    """The nodes of a utility's expression graph that depend only on the level below, and the edges into them.

    A node's value is its `offset` plus a term for each of its edges. With x the value of the edge's child,
    the term is weight · x or, on a curved edge, x^exponent / exponent, which stands for log x at exponent 0.
    An edge's *slope* is the derivative of the node along it, and a node's *adjoint* is ∂U/∂node.

    An edge's slope is unrelated to `LinkSinrs.slope`, and a level of the graph to the common level of SINRs
    or values at a kink.

    Attributes:
        child, parent: the edges, grouped by their node in the level below and by their node in this level.
        weight: [S or 1, edges].
        offset: [S or 1, nodes].
        size: [1, nodes]. Where it is positive, the node sums only that many of its smallest terms, and
            so has a kink. None if no node has one.
        curved, exponent: [1, edges], where `curved` is 1 or 0. None if no edge is curved.
    """

    child: Partition
    parent: Partition
    weight: Tensor
    offset: Tensor
    size: Tensor | None
    curved: Tensor | None
    exponent: Tensor | None

    def initialise(self) -> Tensor:
        """The first slopes, [S, edges]: the weights, or at a kink equal shares of its `size`."""
        if self.size is None:
            return self.weight
        even = self.parent.spread(self.size / self.parent.total(self.weight).clamp(min=1))
        return self.weight + less(-even, 0) * (even - self.weight)

    def value(self, below: Tensor) -> Tensor:
        """The nodes' values, [S, nodes], from those of the level `below`.

        On curved edges x is floored at 1e-9, and x^exponent is capped at e⁶⁰.
        """
        terms = self._terms(self.child.spread(below), self.weight)
        if self.size is not None:
            count = self.parent.spread(self.size)
            terms = terms * (less(count, 1) + less(self.parent.rank(terms), count))
        return self.offset + self.parent.total(terms)

    def update_slopes(
        self, slope: Tensor, adjoint: Tensor, below: Tensor, sensitivity: Tensor
    ) -> tuple[Tensor, ...]:
        """Take a Newton step on the slopes, towards the derivatives at the values that they will bring about.

        A larger slope gives a child more weight, so its value x rises, which lowers its derivative. The step
        solves for both together, with x taken as linear in the slope.

        Args:
            slope: [S, edges].
            adjoint: [S, nodes], of this level.
            below: the values of the level below.
            sensitivity: the derivative of each of those values with respect to its own adjoint.

        Returns:
            The new slopes, this level's values and sensitivities under the old slopes (at a kink,
            offset + Σ slope · x), and two rows over the edges. The first says
            how far an edge is *pinned*: 0 if its slope is constant, and 1 if its slope does all the adjusting
            and x is held at a kink's level. The second is its share of its node's sensitivity.
        """
        x, sensitivity = self.child.spread(below), self.child.spread(sensitivity)
        edge_sensitivity = self.parent.spread(adjoint) * sensitivity + 1e-20
        values = self.offset + self.parent.total(self._terms(x, slope))
        contributions = slope * sensitivity * slope
        pinned = 0 * x
        if self.curved is not None and self.exponent is not None:
            positive, curvature = x.clamp(min=1e-9), self.curved * (1 - self.exponent)
            stiffness = curvature * edge_sensitivity * slope / positive
            step = (-curvature * positive.log()).clamp(-40, 40) - self.curved * (slope + 1e-30).log()
            slope, pinned = slope * (step / (1 + stiffness)).exp(), stiffness / (1 + stiffness)
        if self.size is not None:
            has_kink = less(0 * x, self.parent.spread(self.size))
            multipliers = self._multipliers(slope, x, edge_sensitivity, self.size)
            slope = has_kink * multipliers + (1 - has_kink) * slope
            pinned = pinned + has_kink * less(multipliers, 1)
        sensitivity = self.parent.total(contributions)
        return slope, values, sensitivity, pinned, _ratio(contributions, self.parent.spread(sensitivity))

    def _terms(self, x: Tensor, slope: Tensor) -> Tensor:
        """Each edge's term, for the children's values x. Edges that are not curved give slope · x."""
        if self.curved is None or self.exponent is None:
            return slope * x
        log, is_log = x.clamp(min=1e-9).log(), less(self.exponent * self.exponent, 1e-12)
        power = (self.exponent * log).clamp(max=60).exp()
        curve = is_log * log + (1 - is_log) * power / (self.exponent + is_log)
        return self.curved * curve + (1 - self.curved) * slope * x

    def _multipliers(self, old: Tensor, x: Tensor, edge_sensitivity: Tensor, count: Tensor) -> Tensor:
        """The slopes at a kink: old + (level − x) / edge_sensitivity, clamped to [old / 8, 1].

        Each node's level is that at which its slopes sum to its `count`. No slope falls below 1e-12.
        """
        parent, least = self.parent, (old / _LARGEST_FALL).clamp(_LEAST_MULTIPLIER, 1)
        # Single precision must resolve the range of levels over which a multiplier moves.
        edge_sensitivity = edge_sensitivity.maximum(1e-3 * x.abs()).clamp(1e-12, 1e20)
        low, high = x - (old - least) * edge_sensitivity, x + (1 - old) * edge_sensitivity
        level = parent.spread(parent.find_level(low, high, 1 / edge_sensitivity, count - parent.total(least)))
        guess = (old + (level - x) / edge_sensitivity).maximum(least).clamp(max=1)
        free = less(low, level) * less(level, high) / edge_sensitivity
        guess = guess + free * parent.spread(_ratio(count - parent.total(guess), parent.total(free)))
        return guess.maximum(least).clamp(max=1)


class GraphWeights(NamedTuple):
    """Any utility with an expression graph. The weights a come from backpropagation through its slopes.

    The state between layers is (each level's slopes, the adjoints from the users' rates up to the root).
    So `state[1][0]` holds the users' weights a, [S, K].

    Attributes:
        users: the links, grouped by user.
        levels: from the users' rates up to the utility.
        offset: [S, K] or [1, 1], added to the users' rates.
        cap: [1, 1], the most that a link's rate counts for, if there is a limit.
    """

    users: Partition
    levels: tuple[GraphLevel, ...]
    offset: Tensor
    cap: Tensor | None

    def initialise(self, has_channel: Tensor) -> Any:
        """The first state."""
        slopes = tuple(level.initialise() for level in self.levels)
        return slopes, self._adjoints(slopes, 1 + 0 * total(has_channel))

    def targets(self, state: Any, sinrs: LinkSinrs) -> tuple[SinrTargets, Any]:
        """The targets and the next state.

        The old weights give target SINRs, and so predict the users' rates. The slopes take a Newton step at
        those rates, and the new weights give the targets.
        """
        users, (down, up, implied_weights, slope) = self.users, sinrs
        base, scaled_weights = up - implied_weights.log(), implied_weights * slope

        def log_targets(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Each link's a in the scale of â, log(γ' a/â) within ±60 and the cap, and 1 if uncapped."""
            weights = users.spread(weights) * slope
            weights = (total(scaled_weights) * shares(weights + 1e-30) / slope).clamp(min=1e-30)
            target = (base + weights.log()).clamp(-60, 60)
            if self.cap is None:
                return weights, target, 1 + 0 * target
            log_cap = ((self.cap / BITS).exp() - 1).log()
            return weights, target.minimum(log_cap), less(target, log_cap)

        _, target, uncapped = log_targets(state[1][0])
        rates = BITS * users.total(target.exp().log1p())
        sensitivity = BITS * users.total(target.sigmoid() * (uncapped + 0.05 * (1 - uncapped)))
        state, pinned = self._update_slopes(state, rates + self.offset, sensitivity)
        weights, target, uncapped = log_targets(state[1][0])

        level_weights, pinned = shares(scaled_weights), users.spread(pinned).maximum(1 - uncapped)
        down_error, up_error = (target - each - total(level_weights * (target - each)) for each in (down, up))
        link_share = slope / users.spread(users.total(slope))
        mean = users.spread(users.total(link_share * up_error))
        shortfall = (pinned * mean - up_error) * uncapped
        largest = weights.amax(1, keepdim=True)
        log_weight = (implied_weights / largest).log().clamp(-30, 8)
        features = [
            *(log_weight, (weights / largest).log().clamp(min=-30) + shortfall, down_error),
            *(pinned, shortfall, up_error - mean, link_share.log().clamp(min=-12) / 2),
            *(slope, level_weights.log().clamp(min=-24) / 4),
        ]
        count = total(weights * link_share) / largest
        looseness = 0.75 * (1 - pinned * link_share)
        errors = down_error + shortfall, up_error + shortfall
        return SinrTargets(*errors, shortfall, looseness, level_weights, count, features), state

    def evaluate(self, link_rates: Tensor, state: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The `rates`, `value` and `scale` of a `layer.Score`."""
        rates = self.users.total(link_rates if self.cap is None else link_rates.minimum(self.cap))
        return rates, self._value(rates + self.offset), total(state[1][0] * rates)

    def _value(self, rates: Tensor) -> Tensor:
        """The root's value [S, 1], an increasing function of the utility, for the rates [S, K]."""
        for level in self.levels:
            rates = level.value(rates)
        return rates

    def _update_slopes(self, state: Any, values: Tensor, sensitivity: Tensor) -> tuple[Any, Tensor]:
        """The next state, and how far each user is pinned, [S, K], as in `GraphLevel.update_slopes`.

        `values` are the users' predicted rates, and `sensitivity` their derivatives with respect to log a.
        """
        old, adjoints = state
        # A user under several kinks is moved by each of them, so each takes only its share of the step.
        kinks = 0 * adjoints[-1]
        for level in self.levels[::-1]:
            above = kinks if level.size is None else kinks.maximum(level.size.clamp(max=1))
            kinks = level.child.total(level.parent.spread(above))
        sensitivity, slopes, pins = sensitivity * kinks.clamp(min=1) / (adjoints[0] + 1e-20), [], []
        for level, slope, adjoint in zip(self.levels, old, adjoints[1:], strict=True):
            slope, values, sensitivity, *pin = level.update_slopes(slope, adjoint, values, sensitivity)
            slopes.append(slope)
            pins.append(pin)
        pinned = 0 * adjoints[-1]
        for level, (own, share) in zip(self.levels[::-1], pins[::-1], strict=True):
            pinned = level.child.total(own + (1 - own) * share * level.parent.spread(pinned)).clamp(max=1)
        return (tuple(slopes), self._adjoints(tuple(slopes), adjoints[-1])), pinned

    def _adjoints(self, slopes: tuple[Tensor, ...], root: Tensor) -> tuple[Tensor, ...]:
        """Backpropagate the `root`'s adjoint through the slopes. The users' adjoints come first."""
        adjoints = [root]
        for level, slope in zip(self.levels[::-1], slopes[::-1], strict=True):
            adjoints.append(level.child.total(slope * level.parent.spread(adjoints[-1])))
        return tuple(adjoints[::-1])


UtilityWeights = SlqpWeights | GraphWeights


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, with 1 added to a denominator below 1e-24, so that 0/0 is 0 with a finite gradient."""
    return numerator / (denominator + less(denominator, 1e-24))
