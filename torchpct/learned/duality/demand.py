"""What the utility asks of each link: how far its SINR should move, in the downlink and in the dual uplink.

With I the interference and noise, â = λ I (1 + γ)/γ is the weight for which a link's variables would be
stationary. A link is asked for its uplink SINR times a/â, where a = ∂U/∂r is its user's true weight.
At a kink a is a multiplier, which takes the value that holds its users at a common level.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchpct.learned.duality.rows import Partition, less, shares, total

BITS = 1 / math.log(2)
# A multiplier falls by this factor at most in one layer, and never to 0.
_FALL, _LEAST_MULTIPLIER = 8, 1e-12


class Reading(NamedTuple):
    """Rows of log SINR in each direction, of â, and of γ/(1 + γ), the slope of the rate in log SINR."""

    down: Tensor
    up: Tensor
    implied: Tensor
    slope: Tensor


class Wish(NamedTuple):
    """Each link should raise its log SINRs by the errors less the shortfall.

    Attributes:
        shortfall: the part of that step which no common level dictates.
        loose: how little the link cares to keep its SINR as its interference moves. None is the shortfall.
        level: each link's weight in the common level.
        size: K_q, or the sum of the weights over the largest.
        features: three that every demand has, then its own.
    """

    down_error: Tensor
    up_error: Tensor
    shortfall: Tensor
    loose: Tensor | None
    level: Tensor
    size: Tensor
    features: list[Tensor]


class Percentile(NamedTuple):
    """SLqP with one link for each user, in closed form: users with a < 1 share a level, above the rest.

    Attributes:
        size: K_q.
        everyone: the users, as one part.
        lifted: whether the level is free of the users below it. In format 1 they pull it down, which
            favours them by a few per cent.
    """

    size: Tensor
    everyone: Partition
    lifted: bool

    def begin(self, live: Tensor) -> Any:
        """What it carries from layer to layer: K_q less the users with no channel."""
        return (self.size - total(1 - live)).clamp(min=1)

    def wish(self, count: Tensor, reading: Reading) -> tuple[Wish, Any]:
        down, up, implied, _ = reading
        weight = count * shares(implied)
        log_weight, rank = weight.log(), self.everyone.rank(down)
        to_threshold = total(down * (less(rank, count) - less(rank, count - 1))) - down
        level = shares(weight * (-3 * (log_weight + to_threshold)).sigmoid() + 1e-30)
        down_error, up_error = (total(level * each) - each for each in (down, up))
        # log a, were the user raised to the level. Where it is positive, the user should stay that far below.
        excess = log_weight + up_error
        if self.lifted:
            # A Newton step to the level at which the errors, less the shortfalls, have a mean of 0.
            lift = total(level * excess.clamp(min=0)) / total(level * less(excess, 0)).clamp(min=0.5)
            down_error, up_error, excess = down_error + lift, up_error + lift, excess + lift
        features = [log_weight, excess, to_threshold]
        return Wish(down_error, up_error, excess.clamp(min=0), None, level, count, features), count

    def worth(self, link_rates: Tensor, count: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The users' rates, the utility, and its sensitivity Σ r ∂U/∂r."""
        value = total(link_rates * less(self.everyone.rank(link_rates), self.size))
        return link_rates, value, value


class Level(NamedTuple):
    """Nodes of a utility's graph that depend only on the level below, through edges from `child` to `parent`.

    A node is its `offset` plus a term for each edge, in x, the value of the child: `weight` · x, or where
    `curved` is 1, x^exponent / exponent, which is log x at 0. A node whose `size` is positive sums only that
    many of its smallest terms. `size` and `curved` are None in a level without such nodes.
    """

    child: Partition
    parent: Partition
    weight: Tensor
    offset: Tensor
    size: Tensor | None
    curved: Tensor | None
    exponent: Tensor | None

    def begin(self) -> Tensor:
        """The first slopes: each node's derivative along each edge."""
        if self.size is None:
            return self.weight
        even = self.parent.spread(self.size / self.parent.total(self.weight).clamp(min=1))
        return self.weight + less(-even, 0) * (even - self.weight)

    def value(self, below: Tensor) -> Tensor:
        """The nodes' values."""
        terms = self._terms(self.child.spread(below), self.weight)
        if self.size is not None:
            count = self.parent.spread(self.size)
            terms = terms * (less(count, 1) + less(self.parent.rank(terms), count))
        return self.offset + self.parent.total(terms)

    def adapt(self, slope: Tensor, flow: Tensor, below: Tensor, give: Tensor) -> tuple[Tensor, ...]:
        """A Newton step on the slopes, towards the derivatives at the values that they will bring about.

        `flow` is ∂U/∂node, and `give` is how much each value `below` rises with its own flow. Returns the new
        slopes, the nodes' values and give, and for each edge how firmly it is held and its share of the give.
        """
        x, give = self.child.spread(below), self.child.spread(give)
        response = self.parent.spread(flow) * give + 1e-20
        values, gives = self.offset + self.parent.total(self._terms(x, slope)), slope * give * slope
        held = 0 * x
        if self.curved is not None and self.exponent is not None:
            positive, bend = x.clamp(min=1e-9), self.curved * (1 - self.exponent)
            stiffness = bend * response * slope / positive
            step = (-bend * positive.log()).clamp(-40, 40) - self.curved * (slope + 1e-30).log()
            slope, held = slope * (step / (1 + stiffness)).exp(), stiffness / (1 + stiffness)
        if self.size is not None:
            kinked = less(0 * x, self.parent.spread(self.size))
            multipliers = self._multipliers(slope, x, response, self.size)
            slope = kinked * multipliers + (1 - kinked) * slope
            held = held + kinked * less(multipliers, 1)
        give = self.parent.total(gives)
        return slope, values, give, held, _ratio(gives, self.parent.spread(give))

    def _terms(self, x: Tensor, slope: Tensor) -> Tensor:
        if self.curved is None or self.exponent is None:
            return slope * x
        log, flat = x.clamp(min=1e-9).log(), less(self.exponent * self.exponent, 1e-12)
        curve = flat * log + (1 - flat) * (self.exponent * log).clamp(max=60).exp() / (self.exponent + flat)
        return self.curved * curve + (1 - self.curved) * slope * x

    def _multipliers(self, old: Tensor, x: Tensor, response: Tensor, count: Tensor) -> Tensor:
        """old + (level − x)/response, cut to (0, 1], at the level where they sum to the count."""
        parent, least = self.parent, (old / _FALL).clamp(_LEAST_MULTIPLIER, 1)
        # Single precision must resolve the range of levels over which a multiplier moves.
        response = response.maximum(1e-3 * x.abs()).clamp(1e-12, 1e20)
        low, high = x - (old - least) * response, x + (1 - old) * response
        level = parent.spread(parent.piece(low, high, 1 / response, count - parent.total(least)))
        guess = (old + (level - x) / response).maximum(least).clamp(max=1)
        free = less(low, level) * less(level, high) / response
        guess = guess + free * parent.spread(_ratio(count - parent.total(guess), parent.total(free)))
        return guess.maximum(least).clamp(max=1)


class Gradient(NamedTuple):
    """Any utility, from its graph. The slopes of its edges are carried from layer to layer.

    Attributes:
        users: the links of each user.
        levels: from the users' rates up to the utility.
        offset: on the users' rates.
        ceiling: the most that a link's rate counts for, if there is a limit.
    """

    users: Partition
    levels: tuple[Level, ...]
    offset: Tensor
    ceiling: Tensor | None

    def begin(self, live: Tensor) -> Any:
        """What it carries from layer to layer: the slopes, and the flows of each level from the users up."""
        slopes = tuple(level.begin() for level in self.levels)
        return slopes, self._flows(slopes, 1 + 0 * total(live))

    def wish(self, carried: Any, reading: Reading) -> tuple[Wish, Any]:
        users, (down, up, implied, slope) = self.users, reading
        base, cost = up - implied.log(), implied * slope

        def aim(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """The links' weights in the units of â, the log SINRs they ask for, and which are uncapped."""
            weights = users.spread(weights) * slope
            weights = (total(cost) * shares(weights + 1e-30) / slope).clamp(min=1e-30)
            target = (base + weights.log()).clamp(-60, 60)
            if self.ceiling is None:
                return weights, target, 1 + 0 * target
            top = ((self.ceiling / BITS).exp() - 1).log()
            return weights, target.minimum(top), less(target, top)

        _, target, free = aim(carried[1][0])
        rates = BITS * users.total(target.exp().log1p())
        give = BITS * users.total(target.sigmoid() * (free + 0.05 * (1 - free)))
        carried, held = self._adapt(carried, rates + self.offset, give)
        weights, target, free = aim(carried[1][0])

        level, held = shares(cost), users.spread(held).maximum(1 - free)
        down_error, up_error = (target - each - total(level * (target - each)) for each in (down, up))
        part = slope / users.spread(users.total(slope))
        mean = users.spread(users.total(part * up_error))
        shortfall = (held * mean - up_error) * free
        largest = weights.amax(1, keepdim=True)
        log_weight = (implied / largest).log().clamp(-30, 8)
        features = [
            *(log_weight, (weights / largest).log().clamp(min=-30) + shortfall, down_error),
            *(
                held,
                shortfall,
                up_error - mean,
                part.log().clamp(min=-12) / 2,
                slope,
                level.log().clamp(min=-24) / 4,
            ),
        ]
        count = total(weights * part) / largest
        loose = 0.75 * (1 - held * part)
        wish = Wish(down_error + shortfall, up_error + shortfall, shortfall, loose, level, count, features)
        return wish, carried

    def worth(self, link_rates: Tensor, carried: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The users' rates, an increasing function of the utility, and its sensitivity Σ r ∂U/∂r."""
        rates = self.users.total(link_rates if self.ceiling is None else link_rates.minimum(self.ceiling))
        return rates, self._value(rates + self.offset), total(carried[1][0] * rates)

    def _value(self, rates: Tensor) -> Tensor:
        for level in self.levels:
            rates = level.value(rates)
        return rates

    def _adapt(self, carried: Any, values: Tensor, give: Tensor) -> tuple[Any, Tensor]:
        """New slopes and flows for these rates and their `give` in log a, and how firmly each is held."""
        old, flows = carried
        # Kinks side by side each move the users that they share, and must not all take the whole step.
        kinks = 0 * flows[-1]
        for level in self.levels[::-1]:
            above = kinks if level.size is None else kinks.maximum(level.size.clamp(max=1))
            kinks = level.child.total(level.parent.spread(above))
        give, slopes, holds = give * kinks.clamp(min=1) / (flows[0] + 1e-20), [], []
        for level, slope, flow in zip(self.levels, old, flows[1:], strict=True):
            slope, values, give, *hold = level.adapt(slope, flow, values, give)
            slopes.append(slope)
            holds.append(hold)
        held = 0 * flows[-1]
        for level, (own, share) in zip(self.levels[::-1], holds[::-1], strict=True):
            held = level.child.total(own + (1 - own) * share * level.parent.spread(held)).clamp(max=1)
        return (tuple(slopes), self._flows(tuple(slopes), flows[-1])), held

    def _flows(self, slopes: tuple[Tensor, ...], root: Tensor) -> tuple[Tensor, ...]:
        flows = [root]
        for level, slope in zip(self.levels[::-1], slopes[::-1], strict=True):
            flows.append(level.child.total(slope * level.parent.spread(flows[-1])))
        return tuple(flows[::-1])


Demand = Percentile | Gradient


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, with a finite gradient where both are 0."""
    return top / (bottom + less(bottom, 1e-24))
