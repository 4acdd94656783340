"""The duality network: learned layers, built on uplink-downlink duality, that need no convex solve.

Start with `layer.py`, which states the problem's stationarity conditions and one step towards them.

    model.py             `Duality`, the module that holds the weights
    forward_pass.py      the loop over layers, and the choice between PyTorch and the compiled kernel
    features.py          which problems each of those paths takes
    setup.py             from a `System` and a utility to what the layers read
    layer.py             the step in the powers, the dual uplink powers and the prices
    utility_weights.py   the SINRs that the utility asks for
    budget_mixture.py    antenna, site and shared budgets
    links.py             the beams, the receivers and their gains, by the filters of `mmse_filters.py`
    controller.py        the graph network that corrects the step sizes
    rows.py              the few tensor operations in which a layer is written
    compiled/            records those operations for the kernels of `_kernels/duality`
"""

from torchpct.learned.duality.model import Duality

__all__ = ["Duality"]
