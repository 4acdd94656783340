"""Layers and models, as ordinary PyTorch modules. docs/own-model.md shows them in use.

A model is any callable `(network, utility) -> beamformers`.
"""

from torchpct.learned.blocks.graph import Graph
from torchpct.learned.blocks.layers import MessagePassing, OptimalForm
from torchpct.learned.distributed import Distributed
from torchpct.learned.duality import Duality
from torchpct.learned.reference import GNN, MLP, UnfoldedWMMSE
from torchpct.learned.unrolled import Unrolled
from torchpct.nn.exporting import export
from torchpct.nn.files import load, save
from torchpct.nn.update import VUpdate

__all__ = [
    "GNN",
    "MLP",
    "Distributed",
    "Duality",
    "Graph",
    "MessagePassing",
    "OptimalForm",
    "UnfoldedWMMSE",
    "Unrolled",
    "VUpdate",
    "export",
    "load",
    "save",
]
