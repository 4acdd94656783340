"""The former name of `setup.py`, until `learned/methods.py` imports from there."""

from torchpct.learned.duality.setup import has_graph

__all__ = ["has_graph"]
