"""The public `Network`, and the normalised problem that the methods solve.

settings, forms        each setting of `Network`, declared once, and the check of its values and shape
validation, arrays     the rules that join several settings, and the checks on the constructors' arrays
network, units         the public class, and the conversion from watts to normalised units and back
system                 the normalised problem, made of the three parts below
channels, uplink       the channel model: what each link receives, and its SINR
power_constraints      the budgets, the clusters and a user's `Constraints`
rate_model             from SINRs to rates: the SNR gap, the cap, the floors and multicast
features               what a problem asks of a method
rates                  the rates and the utility of some beams
constraints            a user's `Constraints`
canonical, cones       their canonicalisation, and the cones that result
error_model            the second moments of the estimation error
estimation, robust     draws of the true channel, and the designs that `robust=` names
uplink_gains           the uplink of single antennas, as power control
memory                 the refusal of a problem that cannot fit
algebra, optimal_form  shared tensor operations, and beams of the optimal form
precision              a limit that the rates share with their kernel

The names load on first use, so that the command line can read `settings` without PyTorch.
"""

from typing import TYPE_CHECKING

from torchpct._support import lazy

if TYPE_CHECKING:
    from torchpct.network.constraints import Constraints
    from torchpct.network.network import Network

__all__ = ["Constraints", "Network"]
__getattr__ = lazy.attributes(__name__, {"constraints": ("Constraints",), "network": ("Network",)})
