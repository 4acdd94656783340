"""The blocks of a graph network, against the formulas written out and the network's own rates."""

import pytest
import torch
from link_settings import SETTINGS, levels
from small_networks import beamforming, power_control, rayleigh

from torchpct import InputError, Network, nn, solve

UTILITY = "slqp(count=2)"
NETWORKS = SETTINGS | {
    "bands and streams": lambda: beamforming(samples=2, bands=2, streams=2, csi_error=0.1),
    "power control": lambda: power_control(samples=2, bands=2, error_variance=0.05),
}


def stepped(network, utility=UTILITY):
    graph = nn.Graph(network, utility)
    return nn.OptimalForm()(graph, *(levels(*graph.powers.shape, seed=seed) for seed in range(3)))


@pytest.mark.parametrize("name", NETWORKS)
def test_a_graph_keeps_the_budgets_and_knows_the_rates_of_its_beams(name):
    network = NETWORKS[name]()
    graph = stepped(network)
    torch.testing.assert_close(network.project(graph.beamformers), graph.beamformers)
    torch.testing.assert_close(graph.rates, network.rates(graph.beamformers))
    torch.testing.assert_close(nn.Graph(network, UTILITY, graph.beamformers).rates, graph.rates)
    assert graph.rates.min() > 0
    assert graph.nodes.shape == (*graph.powers.shape, nn.Graph.NODE_FEATURES)
    assert graph.nodes.isfinite().all()
    assert 0 <= graph.edges.min() < graph.edges.max() <= 1


def test_the_optimal_form_is_its_formula():
    channel, serving, noise, budget, error = rayleigh(1, 4, 2, 1, 3), [1, 0, 1, 0], 0.3, 2.0, 0.05
    weights, powers, prices = levels(1, 4, seed=0), torch.tensor([[0.2, 1.5, 0.3, 0.5]]), [3.0, 0.5]
    network = Network(channel, serving, noise, budget, error_variance=error)
    found = nn.OptimalForm()(network, weights, powers, torch.tensor([[3, 0.5, 3, 0.5]]).flip(1)).beamformers
    for user, (cell, power) in enumerate(zip(serving, [0.2, 0.75, 0.3, 0.25], strict=True)):
        rows = channel[0, :, cell, 0]
        loading = prices[cell] * weights[0, 1 - cell :: 2].sum() * noise / budget + error * weights.sum()
        beam = torch.linalg.solve(loading * torch.eye(3) + rows.mH * weights @ rows, rows[user].conj())
        torch.testing.assert_close(found[0, user], beam / beam.norm() * (budget * power) ** 0.5)


def test_the_default_beams_of_one_cell_are_regularised_zero_forcing():
    network = Network(rayleigh(2, 3, 1, 1, 4), noise_power=0.1)
    ours, theirs = nn.Graph(network).beamformers, solve(network, UTILITY, "rzf").beamformers
    torch.testing.assert_close(torch.linalg.vecdot(ours, theirs).abs(), ours.norm(dim=2) * theirs.norm(dim=2))


def test_features_and_states_follow_the_users_and_ignore_units_and_phases():
    network, order, layer = beamforming(samples=2), [2, 0, 3, 1], nn.MessagePassing(8).double()
    turned = 1e-5 * network.channel * rayleigh(2, 1, 4, 2, 1, 1).sgn().view(*network.channel.shape[:-2], 1, 1)
    other = Network(turned[..., order, :, :, :], network.serving[order], 0.3e-10 * 40, 40)
    first, second = nn.Graph(network, UTILITY), nn.Graph(other, UTILITY)
    torch.testing.assert_close(second.nodes, first.nodes[:, :, order])
    torch.testing.assert_close(second.edges, first.edges[:, :, order][:, :, :, order])
    states = [layer(each.nodes, each.edges, layer(each.nodes, each.edges)) for each in (first, second)]
    torch.testing.assert_close(states[1], states[0][:, :, order])
    assert not torch.allclose(states[0], layer(first.nodes, first.edges.flip(3), states[0]))


def test_edges_are_listed_from_source_to_target():
    gains = torch.tensor([[[4.0, 2, 0], [0, 5, 0], [0, 0, 6]]]).repeat(2, 1, 1)
    graph = nn.Graph(Network.from_gains(gains))
    interference = graph.edges.flatten(0, 3)[:, 0]
    assert graph.edge_index[:, interference > 0].T.tolist() == [[1, 0], [4, 3]]
    assert interference.max() == pytest.approx(1 / (1 + 1))  # half of the power 2, against the noise 1


def test_the_utility_says_who_matters():
    graph = nn.Graph(Network.from_gains(torch.tensor([9.0, 1, 30]).diag()[None]), "min")
    assert graph.edges[0, 0, 0, :, -1].tolist() == pytest.approx([0, 1, 0])


def test_gradients_are_true_and_a_user_without_a_channel_spoils_none():
    network = beamforming(streams=2, csi_error=0.1)

    def features(scale):
        graph = stepped(network.replace(channel=network.channel * scale[:, None, None, None]), "sum + pf")
        return graph.nodes.sum() + graph.edges.sum() + graph.beamformers.abs().sum()

    assert torch.autograd.gradcheck(features, levels(4, seed=0).requires_grad_(), atol=1e-4)
    scale = torch.tensor([0.0, 1, 1, 1], requires_grad=True)
    with pytest.warns(match="all-zero"):
        features(scale).backward()
    assert scale.grad.isfinite().all()


def test_the_blocks_read_no_value_and_keep_their_device():
    network = beamforming(bands=2, streams=2, csi_error=0.1).to("meta")
    graph = nn.Graph(network, UTILITY)
    state = nn.MessagePassing(4).to("meta")(graph.nodes, graph.edges)
    assert nn.OptimalForm()(graph, state[..., 0], state[..., 1], state[..., 2]).beamformers.is_meta


def test_bad_input_is_named():
    graph = nn.Graph(beamforming())
    for call, message in (
        (lambda: nn.Graph(beamforming(groups=[0, 1, 0, 2])), "multicast"),
        (lambda: nn.Graph(beamforming().channel), "needs a Network"),
        (lambda: nn.OptimalForm()(graph, graph.weights, torch.ones(4)), r"powers must be .* \[1, 1, 4\]"),
        (lambda: nn.MessagePassing()(graph.edges, graph.nodes), "needs nodes"),
        (lambda: nn.MessagePassing()(graph, None), "needs nodes"),
        (lambda: nn.MessagePassing(0), "width"),
    ):
        with pytest.raises(InputError, match=message):
            call()
