"""Channel files, result files and other simulators' arrays.

The names load on first use, so that the command line can build its flags without PyTorch.
"""

from typing import TYPE_CHECKING

from torchpct._support import lazy

if TYPE_CHECKING:
    from torchpct.io.adapters import from_bjornson, from_deepmimo, from_quadriga, from_sionna
    from torchpct.io.networks import save_network
    from torchpct.io.results import load_solution, save_solution
    from torchpct.io.source import ChannelSource, load_network, open_channels

_HOMES = {
    "adapters": ("from_bjornson", "from_deepmimo", "from_quadriga", "from_sionna"),
    "networks": ("save_network",),
    "results": ("load_solution", "save_solution"),
    "source": ("ChannelSource", "load_network", "open_channels"),
}

__all__ = [
    "ChannelSource",
    "from_bjornson",
    "from_deepmimo",
    "from_quadriga",
    "from_sionna",
    "load_network",
    "load_solution",
    "open_channels",
    "save_network",
    "save_solution",
]
__getattr__ = lazy.attributes(__name__, _HOMES)
