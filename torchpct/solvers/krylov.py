"""GMRES for a batch of systems. SciPy's takes one at a time, and PyTorch has none.

`network/system.py` defines the sizes in the shapes, such as S.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def gmres(
    multiply: Callable[[Tensor], Tensor], right: Tensor, tolerance: float, steps: int
) -> tuple[Tensor, Tensor]:
    """Solve Ax = `right` for real rows [S, n], where `multiply` applies A, in at most `steps` steps.

    Returns x and the relative residuals ‖Ax − right‖ / ‖right‖, [S], which may exceed the `tolerance`.

    This is the adaptive simpler GMRES of Jiránek and Rozložník, which needs no least-squares problem: it
    keeps directions whose images under A are orthonormal. A may be singular, if there is a solution.
    """
    size = right.norm(dim=1, keepdim=True)
    residual = direction = right / size.where(size > 0, 1)
    answer, relative = torch.zeros_like(right), residual.norm(dim=1, keepdim=True)
    directions = images = right.new_zeros(len(right), 0, right.shape[1])
    active = relative > tolerance
    for _ in range(min(steps, right.shape[1])):
        if not active.any():
            break
        image = multiply(direction)
        for _ in range(2):  # one pass of Gram-Schmidt leaves them far from orthogonal
            overlaps = image[:, None] @ images.mT
            image, direction = image - (overlaps @ images)[:, 0], direction - (overlaps @ directions)[:, 0]
        length = image.norm(dim=1, keepdim=True)
        active = active & (length > 1e-13 * direction.norm(dim=1, keepdim=True))
        image, direction = (torch.where(active, part / length, 0) for part in (image, direction))
        images, directions = (
            torch.cat([images, image[:, None]], 1),
            torch.cat([directions, direction[:, None]], 1),
        )

        coefficient = (image * residual).sum(1, keepdim=True)
        answer, residual, before = answer + coefficient * direction, residual - coefficient * image, relative
        relative = residual.norm(dim=1, keepdim=True)
        active = active & (relative > tolerance)
        # A residual that hardly fell would repeat the last direction.
        direction = torch.where(relative < 0.9 * before, residual / relative, image).where(active, 0)
    return answer * size, relative[:, 0]
