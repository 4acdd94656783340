"""The duality network: layers that need no convex solve, in PyTorch and compiled."""

from torchpct.learned.duality.model import Duality

__all__ = ["Duality"]
