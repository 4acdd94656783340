"""A graph network for the downlink, of any size. docs/own-model.md trains it and compares it with `auto`."""

import torch
from torch import nn

import torchpct


def perceptron(inputs: int, width: int, outputs: int) -> nn.Module:
    """A perceptron with one hidden layer of `width` units."""
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))


class GraphNetwork(nn.Module):
    """A message-passing network whose nodes are the users.

    The features of an edge are the interference that each user's matched filter causes at the other, and
    whether the two share a cell. Optimal beamformers have the form v_j ∝ (I + Σ_k q_k h_kj h_kjᴴ)⁻¹ h_jj,
    where h_kj is the channel to user k from user j's transmitter. So the network only has to predict a dual
    uplink power q and a transmit power for each user.

    Args:
        width: the number of features of each node.
        rounds: the number of rounds of message passing.
    """

    def __init__(self, width: int = 32, rounds: int = 3) -> None:
        super().__init__()
        self.width, self.rounds = width, rounds
        self.embed = perceptron(1, width, width)
        self.messages = nn.ModuleList(perceptron(width + 3, width, width) for _ in range(rounds))
        self.updates = nn.ModuleList(perceptron(3 * width, width, width) for _ in range(rounds))
        self.read = perceptron(width, width, 3)

    def forward(self, network: torchpct.Network, utility: torchpct.utilities.Utility) -> torch.Tensor:
        """Beamformers [sample, user, tx_ant] in √W, within the budgets."""
        channel = network.channel  # [sample, user, tx, rx_ant, tx_ant]
        samples, users, transmitters, _, antennas = channel.shape
        serving = network.serving.expand(samples, users)
        budget = network.max_power.expand(samples, transmitters).gather(1, serving)
        snr = budget[:, None] / network.noise_power.expand(samples, users)[..., None]
        links = channel.take_along_dim(serving[:, None, :, None, None], 2) * snr.sqrt()[..., None, None]

        # Each user combines with its own link's leading singular vector.
        # That leaves the effective channels h_kj, [sample, k, j, tx_ant].
        combiner = torch.linalg.svd(links.diagonal(dim1=1, dim2=2).movedim(-1, 1).detach()).U[..., 0]
        effective = torch.einsum("skn,skjnm->skjm", combiner.conj(), links)
        own = effective.diagonal(dim1=1, dim2=2).mT
        gain = own.norm(dim=-1)
        leakage = torch.einsum("skjm,sjm->skj", effective, own.conj()).abs() / gain[:, None]
        same_cell = serving[:, :, None] == serving[:, None]

        precision = self.read[0].weight.dtype
        edges = torch.stack([leakage.log1p(), leakage.mT.log1p(), same_cell.to(leakage)], -1).to(precision)
        nodes = self.embed(gain.log1p()[..., None].to(precision))
        for message, update in zip(self.messages, self.updates, strict=True):
            sent = message(torch.cat([nodes[:, None].expand(-1, users, -1, -1), edges], -1))
            nodes = nodes + update(torch.cat([nodes, sent.mean(2), sent.amax(2)], -1))
        log_dual, log_share, budget_logit = self.read(nodes).double().unbind(-1)

        weighted = effective * (log_dual.exp() / gain)[:, :, None, None]
        covariance = torch.einsum("skjm,skjn->sjmn", weighted.conj(), weighted)
        beams = torch.linalg.solve(covariance + torch.eye(antennas, device=own.device), own.conj())
        share = log_share.exp() / gain
        power = budget * (2 + budget_logit).sigmoid() * share / (same_cell * share[:, None]).sum(-1)
        return network.project(beams / beams.norm(dim=-1, keepdim=True) * power.sqrt()[..., None])
