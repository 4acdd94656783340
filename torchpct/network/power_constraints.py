"""What the transmitters may send, and what it costs. `system.py` explains the sizes."""

from dataclasses import dataclass

from torch import Tensor

from torchpct.network.algebra import Batched, abs2, antenna_powers
from torchpct.network.cones import Cones
from torchpct.network.features import Feature


@dataclass(frozen=True, eq=False)
class PowerConstraints(Batched):
    """The feasible set of the beams, in units in which every budget is 1.

    Attributes:
        serving: [S, G], the transmitter of each message.
        budgets: [S, B, P, M]. Budget p of transmitter b is Σ budgets[s, b, p, m] |v_m|² ≤ 1, summed over
            its beams in all bands. The first of the P is the total power, whose weights are all 1.
        shared_budgets: [S, P, K] for power control, Σ_k shared_budgets[s, p, k] p_k ≤ 1 over all bands.
            Each user's largest weight is 1, so they imply its own budget. Here P counts the shared budgets.
        clusters: booleans [S, G, M], the antennas that may carry each message.
        prices: [S, B], what each transmitter's whole budget takes from the utility, for `least_power` and
            within Dinkelbach's method.
        cones, cone_entries: a user's `Constraints`, as `cones.py` explains them.
        consumption, circuit: for `efficiency`, the power in W that each transmitter's amplifiers draw to send
            its whole budget, [S, B], and that which is consumed whatever is sent, [S].

    A field is None where the problem has no such constraint or price.
    """

    serving: Tensor
    budgets: Tensor
    shared_budgets: Tensor | None = None
    clusters: Tensor | None = None
    prices: Tensor | None = None
    cones: Cones | None = None
    cone_entries: Tensor | None = None
    consumption: Tensor | None = None
    circuit: Tensor | None = None

    @property
    def features(self) -> dict[Feature, bool]:
        """Whether it has each feature that concerns it."""
        return {
            Feature.BUDGETS: self.budgets.shape[2] > 1,
            Feature.SHARED_BUDGETS: self.shared_budgets is not None,
            Feature.CLUSTERS: self.clusters is not None,
            Feature.LEAST_POWER: self.prices is not None,
            Feature.CONSTRAINTS: self.cones is not None,
        }

    def loads(self, beams: Tensor) -> Tensor:
        """[S, B, P], the share in use of each budget that a transmitter draws on.

        With `shared_budgets`, P counts those instead, with 0 for any that the transmitter does not draw on.
        """
        sent = antenna_powers(beams, self.serving, self.budgets.shape[1]).sum(1)
        if self.shared_budgets is not None:
            return (self.shared_budgets @ sent).mT * (self.shared_budgets.mT > 0)
        return (sent[:, :, None] * self.budgets).sum(-1)

    def fit_budgets(self, beams: Tensor) -> Tensor:
        """The beams, with 0 outside each cluster, and with each transmitter scaled down into its budgets."""
        if self.clusters is not None:
            beams = beams * self.clusters[:, None, :, None]
        scale = self.loads(beams).amax(-1).clamp(min=1).rsqrt()
        return beams * scale.gather(1, self.serving)[:, None, :, None, None]

    def fit_antennas(self, beams: Tensor) -> Tensor:
        """As `fit_budgets`, but an overloaded antenna or site scales down alone, which turns the beams."""
        if self.budgets.shape[2] == 1:
            return self.fit_budgets(beams)
        if self.clusters is not None:
            beams = beams * self.clusters[:, None, :, None]
        scale = (self.loads(beams)[..., None] * (self.budgets > 0)).amax(2).clamp(min=1).rsqrt()
        return beams * scale.take_along_dim(self.serving[..., None], 1)[:, None, :, None]

    def cost(self, beams: Tensor, prices: Tensor | None = None) -> Tensor:
        """Σ_b prices_b ‖V_b‖², [S], for the `prices` [S, B] that are given, or else its own."""
        prices = self.prices if prices is None else prices
        assert prices is not None
        return (abs2(beams).sum((1, 3, 4)) * prices.gather(1, self.serving)).sum(1)
