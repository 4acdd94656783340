"""The map from beams to what each link receives, as the ascent needs it.

`MimoOperator` and `GainOperator` have these functions as methods. The *point* is the V-update's unknown:
beams, or the amplitudes of power control. An operator's `point` holds it, and its `change` has the same
shape. A link receives its signal a against the covariance B, and has the MQFT surrogate q = 2 Re(χᴴa) − χᴴBχ.
`vjp` and `jvp` are the products with the Jacobian of a − Bχ in the point, at the centre's receivers χ.

q is not the paper's percentile here, and η is a link's multiplier in the V-update.
"""

from typing import Any

from torchpct._kernels.runtime.jit import by_model
from torchpct._kernels.trust_region.receivers import LinkReceivers


@by_model
def load(operator: Any, sample: int) -> None:
    """Copy a sample's channels to the thread's workspace."""


@by_model
def covariances(operator: Any, sample: int, links: LinkReceivers) -> None:
    """Set `links.signal` to a and the lower triangle of `links.covariance` to B, for the beams in `point`."""


@by_model
def build_surrogate(operator: Any, sample: int, links: LinkReceivers) -> None:
    """Write the arrays of the MQFT surrogate q / Γ for the receivers `links.trial`, with Γ the SNR gap."""


@by_model
def vjp(operator: Any, sample: int, links: LinkReceivers) -> None:
    """The vector-Jacobian product: set `change` to the gradient of Σ 2η Re(dᴴ(a − Bχ)) in the point.

    d is `links.delta`. This is what moving the receivers by d adds to the Lagrangian's gradient.
    """


@by_model
def jvp(operator: Any, sample: int, links: LinkReceivers) -> None:
    """The Jacobian-vector product: set `links.delta` to the derivative of a − Bχ along `change`."""
