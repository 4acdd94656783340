"""Models as users write them. Tests copy this file into the working directory as mine.py."""

import cvxpy as cp
import torch

from torchpct import Constraints, solve
from torchpct.utilities import Custom

capped = Custom(lambda rates: cp.sum(cp.minimum(rates, 1.5)))
quiet = Constraints(lambda beamformers: [cp.norm(beamformers, "fro") <= 1.5])


def matched(network, utility):
    """Along each direct channel's first row, or full power."""
    serving = network.serving.expand(len(network), -1)
    direct = network.channel.squeeze(1).take_along_dim(serving[:, :, None, None, None], 2)[:, :, 0, 0]
    return network.project(direct.conj() / direct.norm(dim=-1, keepdim=True) * network.max_power.sqrt())


class Mine(torch.nn.Module):
    """Powers along `matched`, with a buffer, batch normalisation and dropout."""

    def __init__(self, width=4, sharpness=1.0):
        super().__init__()
        self.width, self.sharpness = width, sharpness
        self.register_buffer("shift", torch.randn(()))
        self.body = torch.nn.Sequential(
            torch.nn.Linear(1, width),
            torch.nn.BatchNorm1d(width),
            torch.nn.Tanh(),
            torch.nn.Dropout(0.2),
            torch.nn.Linear(width, 1),
        )

    def forward(self, network, utility):
        beamformers = matched(network, utility)
        rates = network.rates(beamformers)
        features = (rates / rates.mean(1, keepdim=True)).log().to(self.shift)
        logits = self.body(features.reshape(-1, 1) + self.shift).view_as(rates).double()
        return network.project(2 * beamformers * (self.sharpness * logits).sigmoid()[..., None])


class Secretive(Mine):
    """Its argument is in no attribute of that name, and in no weight's shape."""

    def __init__(self, steepness=1.0):
        super().__init__(sharpness=steepness)


class Wrapper(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, network, utility):
        return self.inner(network, utility)


def greedy(network, utility):
    return 3 * matched(network, utility)


class Scaled(torch.nn.Module):
    """`matched`, at one trainable level."""

    def __init__(self, level=0.0):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(level))

    def forward(self, network, utility):
        return matched(network, utility) * self.level.sigmoid()


class Detached(Scaled):
    def forward(self, network, utility):
        return super().forward(network, utility).detach()


class Anywhere(torch.nn.Module):
    """Each user's power along the matched filter, on any kind of network. Its weight is complex."""

    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.zeros((), dtype=torch.complex64))

    def forward(self, network, utility):
        plain = solve(network, "sum", "mqft", iterations=0)
        share = (-self.slope.real * (plain.rates + 1e-3).log()).softmax(1).sqrt()
        after_user = plain.beamformers.ndim - 2 - (network.channel.ndim == 6 and network.channel.shape[1] > 1)
        share = share.view(
            len(share), *[1] * (plain.beamformers.ndim - 2 - after_user), -1, *[1] * after_user
        )
        return network.project(2 * plain.beamformers * share)


class Climber(torch.nn.Module):
    """One unfolded step of gradient ascent, which needs autograd in inference too."""

    def __init__(self):
        super().__init__()
        self.size = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, network, utility):
        with torch.enable_grad():
            start = matched(network, utility).detach().requires_grad_()
            (slope,) = torch.autograd.grad(utility(network.rates(start)).sum(), start)
        return network.project(start.detach() + self.size * slope)
