"""A reflecting surface whose phases the model chooses, for each channel anew. See docs/own-loss.md.

The channel is direct + from_surface · diag(phases) · to_surface.
`python learned_surface.py` writes surface.npz.
"""

import torch
from torch import nn

import torchpct
from torchpct.io import save_network


class Surface(nn.Module):
    """Aligns each element with a learned mix of the users' direct paths, and then learns the beams."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = width
        self.messages = nn.ModuleList(torchpct.nn.MessagePassing(width) for _ in range(2))
        self.mix, self.read = nn.Linear(width, 2), nn.Linear(width, 2)
        self.optimal_form = torchpct.nn.OptimalForm()

    def forward(self, network: torchpct.Network, utility: torchpct.utilities.Utility) -> dict:
        """The beamformers, the phases [sample, element] and the channel that those make."""
        before = torchpct.nn.Graph(network, utility)
        mix = torch.view_as_complex(self.mix(self.messages[0](before.nodes, before.edges))[:, 0].double())
        paths = torch.einsum("ske,sem->skem", network.extras["from_surface"], network.extras["to_surface"])
        phases = torch.einsum("sk,skem,skm->se", mix, paths.conj(), network.direct_channel[:, :, 0]).sgn()
        channel = network.channel + torch.einsum("se,skem->skm", phases, paths)[:, :, None, None]

        after = torchpct.nn.Graph(network.replace(channel=channel), utility)
        weights, powers = self.read(self.messages[1](after.nodes, after.edges)).exp().unbind(-1)
        beamformers = self.optimal_form(after, weights, powers).beamformers
        return {"beamformers": beamformers, "phases": phases, "channel": channel}


def write_channels(samples: int = 1200, users: int = 3, antennas: int = 4, elements: int = 32) -> None:
    """Rayleigh fading on every path, with users whose direct paths differ in strength."""
    generator = torch.Generator().manual_seed(0)

    def fading(*shape: int) -> torch.Tensor:
        return torch.randn(samples, *shape, dtype=torch.complex128, generator=generator)

    extras = {"to_surface": fading(elements, antennas), "from_surface": 0.1 * fading(users, elements)}
    direct = torch.linspace(0.3, 1, users)[:, None, None, None] * fading(users, 1, 1, antennas)
    save_network("surface.npz", torchpct.Network(direct, extras=extras))


if __name__ == "__main__":
    write_channels()
