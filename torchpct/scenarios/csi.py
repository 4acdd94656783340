"""The true channel behind an estimate."""

from typing import TYPE_CHECKING

from torchpct.scenarios.seeding import Seed, Stream, complex_normal, generators

if TYPE_CHECKING:
    from torchpct.network import Network


def draw_true_channel(estimate: "Network", seed: Seed = 0, *, first: int = 0) -> "Network":
    """The network with true channels H = Ĥ + E, on which to score a design made for `estimate`.

    E is independent of Ĥ, as the error of an MMSE estimate is. Its entries are CN(0, v), where v is
    `estimate.error_variance`, or `estimate.csi_error` times the mean |entry|² of that link's Ĥ. With
    `estimate.error_covariance` they are correlated as that says. The result has no error of its own, and
    a network without an error is returned as it is. Samples are numbered from `first`, so that a set can
    be drawn in parts.
    """
    from torchpct.network.estimation import drawn_truth

    if estimate._without_error() is estimate:
        return estimate
    rngs = generators(seed, Stream.CSI_ERROR, range(first, first + len(estimate)))
    normal = estimate.channel.new_tensor(complex_normal(rngs, estimate.channel.shape[1:]))
    name = "gains" if estimate.power_control else "channel"
    return estimate._without_error().replace(**{name: drawn_truth(estimate, normal)}, true_channel=None)


def with_true_channel(network: "Network", seed: Seed = 0, *, first: int = 0) -> "Network":
    """The network, with a `true_channel` from `draw_true_channel` if it has an error but no true channel."""
    truth = draw_true_channel(network, seed, first=first) if network.true_channel is None else network
    if truth is network:
        return network
    return network.replace(true_channel=truth.gains if network.power_control else truth.channel)
