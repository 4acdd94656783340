"""The true channel behind an estimate."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchpct.scenarios.seeding import Seed, Stream, complex_normal, generators

if TYPE_CHECKING:
    from torch import Tensor

    from torchpct.network import Network


def draw_true_channel(estimate: "Network", seed: Seed = 0, *, first: int = 0) -> "Network":
    """The network with true channels H = Ĥ + E, on which to score a design made for `estimate`.

    E is independent of Ĥ, as the error of an MMSE estimate is. Its entries are CN(0, v), where v is
    `estimate.error_variance`, or `estimate.csi_error` times the mean |entry|² of that link's Ĥ. With
    `estimate.error_covariance` they are correlated as that says. The result has no error of its own, and
    a network without an error is returned as it is. Samples are numbered from `first`, so that a set can
    be drawn in parts.
    """
    if not estimate._has_error:
        return estimate
    return estimate._with_exact_channel(_draw(estimate, seed, range(first, first + len(estimate))))


def with_true_channel(network: "Network", seed: Seed = 0, numbers: Sequence[int] | None = None) -> "Network":
    """The network, with a drawn `true_channel` if it has an error but no true channel.

    Each sample's draw depends on the seed and on its entry in `numbers`, which count from 0 by default.
    """
    if network.true_channel is not None or not network._has_error:
        return network
    return network.replace(
        true_channel=_draw(network, seed, range(len(network)) if numbers is None else numbers)
    )


def _draw(estimate: "Network", seed: Seed, numbers: Sequence[int]) -> "Tensor":
    """The true channel, or the true gains, of the samples with these numbers."""
    from torchpct.network.estimation import ErrorDraws

    normal = complex_normal(generators(seed, Stream.CSI_ERROR, numbers), estimate.channel.shape[1:])
    return ErrorDraws(estimate)(estimate.channel.new_tensor(normal))
