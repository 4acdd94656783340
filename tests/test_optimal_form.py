"""Beams of the optimal form, against the formula in NumPy."""

import numpy as np
import pytest
import torch
from small_networks import rayleigh

from torchpct.network.optimal_form import optimal_form


def textbook(channels, weights, loading):
    matrix = np.diag(loading) + sum(w * np.outer(h, h.conj()) for w, h in zip(weights, channels, strict=True))
    return torch.tensor(np.array([np.linalg.solve(matrix, h) for h in channels]))


@pytest.mark.parametrize("antennas", [1, 3, 4, 7])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64, torch.float64])
def test_both_sides_of_woodburys_identity_give_the_formula(antennas, dtype):
    channels = rayleigh(4, 4, antennas)
    channels = (channels if dtype.is_complex else channels.real).to(dtype)
    weights = torch.tensor([0.5, 0, 2, 1], dtype=dtype.to_real())
    loading = 0.2 + rayleigh(4, antennas, seed=1).abs()
    mask, links = torch.arange(antennas) != 1, torch.tensor([[3, 1]])

    def expected(channels, weights, loading):
        pairs = zip(channels.numpy(), loading.expand(4, antennas).numpy(), strict=True)
        return torch.stack([textbook(h, weights.numpy(), mu) for h, mu in pairs]).to(dtype)

    plain = expected(channels, torch.ones(4), torch.tensor(0.25))
    torch.testing.assert_close(optimal_form(channels, loading=0.25), plain)
    torch.testing.assert_close(optimal_form(channels, loading=torch.full((4, 1), 0.25)), plain)
    full = expected(channels, weights, loading)
    torch.testing.assert_close(optimal_form(channels, weights, loading), full)
    torch.testing.assert_close(optimal_form(channels, weights, loading, links=links), full[:, [3, 1]])
    masked = optimal_form(channels, weights, loading, mask=mask)
    torch.testing.assert_close(masked, expected(channels * mask, weights, loading))
    assert not masked[..., ~mask].any()


@pytest.mark.parametrize("antennas", [2, 4])
def test_gradients_match_finite_differences(antennas):
    arguments = rayleigh(2, 3, antennas), rayleigh(2, 3, seed=1).abs(), 1 + rayleigh(2, antennas).abs()
    assert torch.autograd.gradcheck(optimal_form, [each.requires_grad_() for each in arguments])
