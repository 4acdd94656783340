"""The paper's cellular network and its relatives, with every parameter open.

PyTorch loads on the first draw, because the command line builds its flags from `Scenario`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchpct.errors import InputError
from torchpct.scenarios.drops import draw_drop, draw_layout
from torchpct.scenarios.estimators import channel_slots
from torchpct.scenarios.fading import Generators, draw_fading
from torchpct.scenarios.parameters import Parameters, check_whole
from torchpct.scenarios.presets import IN_THE_UPLINK, PRESETS
from torchpct.scenarios.seeding import Seed, Stream, generators

if TYPE_CHECKING:
    from torch import Tensor

    from torchpct.network import Network
    from torchpct.solvers.models import Model
    from torchpct.utilities import Utility

_MAX_ENTRIES = 2**30
# The parameters that `repr` leaves out while they have their defaults.
_SHOWN_IF_SET = (
    "max_distance_m",
    "shadowing_distance_m",
    "local_scattering",
    "pilot_clusters",
    "block_symbols",
)


class Positions(NamedTuple):
    """The places (x, y) in metres. Hexagons have their centre site at the origin, and a square its corner.

    Attributes:
        users: [sample, user, 2].
        sites: [sample, site, 2]. The sectors of a site share its place.
    """

    users: "Tensor"
    sites: "Tensor"


@dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    """A simulated network. The defaults are the paper's: the downlink of wrapped hexagonal cells.

    Users are uniform over their cell. The channel at distance d is √(g(d) 10^(s/10)) R_rx^½ Z R_tx^½, where g
    is the path loss, s the shadowing in dB and Z has independent CN(0, 1) entries.
    With correlation ρ, [R]_mn = ρ^|m−n| exp(jπ(m − n) sin θ) for a link at bearing θ.
    `rician_factor` adds a line of sight, `paths` replaces Z by a sum over paths (see `fading.draw_fading`),
    and three `sectors` add an antenna pattern. The uplink's channel is the transpose of the downlink's.

    A network holds each link's mean power as `large_scale`. With `pilot_power_dbm`, `ageing` or
    `feedback_bits`, it holds the base stations' estimate, its error and the `true_channel`.
    """

    def __repr__(self) -> str:
        # A stored comparison knows its scenario by this text, and earlier releases had none of these.
        hidden = [] if self._estimated else ["pilot_power_dbm", "pilots", "ageing", "feedback_bits"]
        hidden += [name for name in _SHOWN_IF_SET if getattr(self, name) == getattr(Parameters, name)]
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.name not in hidden)
        return f"{type(self).__qualname__}({', '.join(shown)})"

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> "Scenario":
        """The scenario that `PRESETS` names, with any attributes changed."""
        if name not in PRESETS:
            raise InputError(f"There is no preset {name!r}. Choose from {', '.join(PRESETS)}.")
        known = [parameter.name for parameter in fields(cls)]
        if unknown := sorted(set(overrides) - set(known)):
            raise InputError(f"A scenario has no parameter {unknown[0]!r}. Choose from {', '.join(known)}.")
        uplink = IN_THE_UPLINK.get(name, {}) if overrides.get("uplink") else {}
        return cls(**PRESETS[name] | uplink | overrides)

    def draw(self, samples: int, seed: Seed = 0, *, first: int = 0) -> "Network":
        """Independent drops, numbered from `first`. Each depends only on the seed and its own number."""
        return next(self.slots(samples, seed, first=first))

    def slots(self, samples: int, seed: Seed = 0, *, first: int = 0) -> Iterator["Network"]:
        """The drops of `draw`, slot after slot without end: users and shadowing stay, and fading changes.

        The fading is independent from slot to slot, or has the correlation `ageing`.
        """
        from torchpct.scenarios.networks import to_network

        numbers = _sample_numbers("samples", samples, first, self._largest_array)

        def rngs(stream: Stream, slot: int = 0) -> Generators:
            return generators(seed, stream, numbers, slot)

        drop = draw_drop(self, rngs(Stream.DROP))
        fading = draw_fading(self, drop, rngs(Stream.PATHS))
        return (to_network(self, drop, *slot) for slot in channel_slots(self, drop, fading, rngs))

    def positions(self, count: int, seed: Seed = 0, *, first: int = 0) -> Positions:
        """Where the users and the sites of `draw(count, seed, first=first)` are, in metres."""
        import torch

        numbers = _sample_numbers("count", count, first, self.users * self.cells)
        layout = draw_layout(self, generators(seed, Stream.DROP, numbers))
        places = (layout.users, np.broadcast_to(layout.sites, (count, self.cells)))
        return Positions(*(torch.view_as_real(torch.from_numpy(each * layout.unit_m)) for each in places))

    def coefficients(
        self,
        count: int,
        seed: Seed = 0,
        method: "str | Model" = "local-mmse",
        slots: int = 500,
        *,
        first: int = 0,
        utility: "Utility | str" = "slqp(10%)",
        **options: Any,
    ) -> "Network":
        """Power control on the statistics of a method's beams, in the drops of `draw(count, seed)`.

        The method designs beams from each slot's estimates. User k's beam w_k is scaled by one factor for all
        slots, so that E‖w_k‖² = 1. With the true channels h, the use-and-then-forget bound has

            signal_k = |E h_k w_k|²,    interference_kj = E|h_k w_j|², less signal_k if j = k,

        and loads_lk is the share of E‖w_k‖² at site or station l. The uplink combines with the beams of the
        reciprocal downlink, so its `interference` is the transpose, and each user has its own budget.

        Args:
            count: the number of drops.
            seed: of the drops and their fading.
            method: a name or a model, as for `solve`. A model may not change the channel.
            slots: the independent draws of the fading and the estimates that each mean is over. The relative
                error falls as 1/√slots, and memory does not grow with them.
            first: the number of the first drop.
            utility: what the method designs its beams for. Closed forms such as `local-mmse` ignore it.
            options: further arguments of `solve`, such as `checkpoint`.

        Returns:
            A network as `Network.from_coefficients` makes it, whose powers are mean powers in W.
        """
        from torchpct.scenarios.coefficients import beam_designer, coefficients

        _sample_numbers("count", 1, first, self._largest_array)
        numbers = _sample_numbers(
            "count", count, first, self.bands * self.users * max(self.users, self.stations)
        )
        return coefficients(self, numbers, seed, slots, beam_designer(self, method, utility, options))

    @property
    def _largest_array(self) -> int:
        """The entries of a sample's largest array: channel, paths, covariances or pairs of users."""
        *links, at_user, at_station = self._fading_shape
        covariances = self._correlated_at_station and (self._estimated or self.local_scattering)
        rows = max(at_user, at_station) if covariances else at_user
        columns = max(at_user, at_station) if self._estimated and self._correlated_at_user else at_station
        pairs = self.users**2 if self.pilot_power_dbm is not None or self.shadowing_distance_m else 0
        return max(math.prod(links) * max(rows * columns, self.paths * (at_user + at_station)), pairs)


def _sample_numbers(name: str, count: int, first: int, entries: int) -> range:
    """The numbers of `count` samples, each of so many `entries`. `name` is that of the argument `count`."""
    check_whole(name, count, 1)
    check_whole("first", first, 0)
    if count * entries > _MAX_ENTRIES:
        raise InputError(
            f"{count} samples of this network hold over {_MAX_ENTRIES:,} channel entries. "
            "Draw fewer at a time, or a smaller network."
        )
    return range(first, first + count)
