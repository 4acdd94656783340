"""Beams of the optimal form, which regularised zero forcing, MMSE receivers and the learned layers share.

`network/system.py` defines the sizes in the shapes.
"""

import torch
from torch import Tensor


def optimal_form(
    channels: Tensor,
    weights: Tensor | None = None,
    loading: Tensor | float = 1.0,
    *,
    mask: Tensor | None = None,
    links: Tensor | None = None,
    relative_loading: float = 0.0,
) -> Tensor:
    """v_k = (diag(μ) + Σ_j λ_j h_j h_jᴴ)⁻¹ h_k for each link k, as [..., L, M]. They are not normalised.

    By uplink-downlink duality every Pareto-optimal beam points this way, for some dual uplink powers λ and
    power prices μ, where link j receives a beam v as h_jᴴv. Equal λ give regularised zero forcing. With
    transmit powers for λ and the noise power for μ, v_k is the MMSE receiver of the signal h_k.

    With H = [h_1 … h_L], D = diag(μ) and Λ = diag(λ), Woodbury's identity gives
    (D + HΛHᴴ)⁻¹H = D⁻¹H (I + ΛHᴴD⁻¹H)⁻¹, and the side with the smaller matrix is used. The leading axes of
    all arguments broadcast. A sample that is not finite gives NaN and raises nothing.

    Args:
        channels: the vectors h_j, [..., L, M], real or complex, in single or double precision.
        weights: λ ≥ 0, [..., L]. The default is 1.
        loading: μ > 0, a number, [..., 1], or [..., M] for a price on each antenna.
        mask: booleans [..., M], the antennas that may be used. The beams are 0 on the others.
        links: indices [..., C] with one axis fewer than `channels`, to get only those beams, as [..., C, M].
        relative_loading: ε, which keeps the matrix invertible in single precision. ε times the trace is added
            to the diagonal of HΛHᴴ, or ε times its own diagonal to ΛHᴴD⁻¹H.
    """
    count, antennas = channels.shape[-2:]
    channels = channels if mask is None else channels * mask[..., None, :]
    mu = torch.atleast_1d(torch.as_tensor(loading, dtype=channels.real.dtype, device=channels.device))
    weighted = channels if weights is None else channels * weights[..., None]
    if antennas <= count:
        covariance = weighted.mT @ channels.conj()
        trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
        wanted = channels if links is None else channels.take_along_dim(links[..., None], -2)
        return _solve_loaded(covariance, mu + relative_loading * trace, wanted)
    scaled = channels / mu[..., None, :]
    gram = weighted.conj() @ scaled.mT
    identity = torch.eye(count, dtype=gram.dtype, device=gram.device)
    diagonal = 1 + relative_loading * gram.diagonal(dim1=-2, dim2=-1).real
    return _solve_loaded(gram, diagonal, identity if links is None else identity[links]) @ scaled


def _solve_loaded(matrix: Tensor, diagonal: Tensor, rows: Tensor) -> Tensor:
    """(matrix + diag(diagonal))⁻¹ x for each of the `rows` x, [..., C, n]. The diagonal is [..., 1 or n]."""
    matrix = matrix + diagonal.expand(*diagonal.shape[:-1], matrix.shape[-1]).diag_embed()
    # With one axis fewer than the matrix, the right-hand side could be taken for a batch of vectors.
    return torch.linalg.solve_ex(matrix, rows[(None,) * (matrix.ndim - rows.ndim)].mT).result.mT
