"""What the climb asks of the channel between beams and receivers. `Channels` and `Gains` have these methods.

The *point* is the V-update's unknown: beams, or the amplitudes of power control.
"""

from typing import Any

from torchpct._kernels.runtime.jit import by_model
from torchpct._kernels.trust_region.links import Links


@by_model
def tune(medium: Any, sample: int) -> None:
    """Load a sample."""


@by_model
def listen(medium: Any, sample: int, links: Links) -> None:
    """Set the links' `wanted` and `covariance` for the point."""


@by_model
def pose(medium: Any, sample: int, links: Links) -> None:
    """Write the MQFT surrogate of the receivers `tried`."""


@by_model
def press(medium: Any, sample: int, links: Links) -> None:
    """Set the medium's `change` to what the `moves` add to the Lagrangian's gradient in the point."""


@by_model
def hear(medium: Any, sample: int, links: Links) -> None:
    """Set `moves` to what a `change` of the point adds to each a − Bχ."""
