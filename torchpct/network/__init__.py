"""The public `Network`, its normalised form and the rates of its users."""

from torchpct.network.constraints import Constraints
from torchpct.network.network import Network

__all__ = ["Constraints", "Network"]
