"""Layers and models, as ordinary PyTorch modules. docs/own-model.md shows them in use.

A model is any callable `(network, utility) -> beamformers`.
"""

from torchpct.learned.duality import Duality
from torchpct.learned.unrolled import Unrolled
from torchpct.nn.files import load, save
from torchpct.nn.update import VUpdate

__all__ = ["Duality", "Unrolled", "VUpdate", "load", "save"]
