"""GMRES for a batch of systems. SciPy's takes one at a time, and PyTorch has none."""

from collections.abc import Callable

import torch
from torch import Tensor


def gmres(
    multiply: Callable[[Tensor], Tensor], right: Tensor, tolerance: float, steps: int
) -> tuple[Tensor, Tensor]:
    """Solve Ax = `right` for real rows [S, n]. Returns x, and each residual as a share of its right side.

    This is the adaptive simpler GMRES of Jiránek and Rozložník, which needs no least-squares problem: it
    keeps directions whose images under A are orthonormal. A may be singular, if there is a solution.
    """
    size = right.norm(dim=1, keepdim=True)
    residual = direction = right / size.where(size > 0, 1)
    answer, left = torch.zeros_like(right), residual.norm(dim=1, keepdim=True)
    directions = images = right.new_zeros(len(right), 0, right.shape[1])
    going = left > tolerance
    for _ in range(min(steps, right.shape[1])):
        if not going.any():
            break
        image = multiply(direction)
        for _ in range(2):  # once leaves them far from orthogonal
            overlaps = image[:, None] @ images.mT
            image, direction = image - (overlaps @ images)[:, 0], direction - (overlaps @ directions)[:, 0]
        length = image.norm(dim=1, keepdim=True)
        going = going & (length > 1e-13 * direction.norm(dim=1, keepdim=True))
        image, direction = (torch.where(going, part / length, 0) for part in (image, direction))
        images, directions = (
            torch.cat([images, image[:, None]], 1),
            torch.cat([directions, direction[:, None]], 1),
        )

        share = (image * residual).sum(1, keepdim=True)
        answer, residual, before = answer + share * direction, residual - share * image, left
        left = residual.norm(dim=1, keepdim=True)
        going = going & (left > tolerance)
        # A residual that hardly fell would repeat the last direction.
        direction = torch.where(left < 0.9 * before, residual / left, image).where(going, 0)
    return answer * size, left[:, 0]
