"""`prepare`: check and plan once, and then solve channel after channel."""

import copy
import inspect
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpct._support import derivatives
from torchpct._support.warn import warn_caller
from torchpct.errors import ChannelWarning, InputError
from torchpct.methods import dispatch, planning
from torchpct.network import Network, arrays, units, validation
from torchpct.network.algebra import safe_sqrt
from torchpct.network.settings import CHANNEL_ARRAYS, NO_ERROR, Kind, settings_of
from torchpct.solution import Solution
from torchpct.solvers.method import Shortcut
from torchpct.solvers.models import Model, name_of
from torchpct.utilities import Utility

_OPTIONS = tuple(inspect.signature(planning.plan).parameters)[3:]


@derivatives.uncompiled
def prepare(
    network: Network, utility: Utility | str, method: str | Model = "auto", **options: Any
) -> "Prepared":
    """Check and plan once, to solve many channels of this network's shape, such as one in each time slot.

    It solves the network once, so that errors, warnings and compilation come now and not in the first
    slot. A model of your own is not called until then.

    Args:
        network: its settings hold for every later channel. They are copied, unless they require grad.
        utility, method, options: as for `solve`.
    """
    planning.check_network(network, "prepare")
    if unknown := options.keys() - _OPTIONS:
        raise InputError(f"prepare has no option {min(unknown)}: choose from {', '.join(_OPTIONS)}.")
    return Prepared(network, utility, method, options)


class Prepared:
    """What `prepare` returns. `step(channel)` gives the beamformers, and `step.solve(channel)` a `Solution`.

    Both give what `solve` gives for the prepared network with that channel, gradients included. A call
    leaves nothing behind for the next, and several threads may call at once.
    """

    def __init__(
        self, network: Network, utility: Utility | str, method: str | Model, options: dict[str, Any]
    ) -> None:
        self._arguments = utility, method, options
        self._plan = plan = planning.plan(network, utility, method, **options)
        with torch.inference_mode(False):  # so that a later call may take a gradient
            self._network = network = network._without_truth()._mapped(_copy_if_constant)
        self._kind = network._kind
        self._shape = getattr(network, CHANNEL_ARRAYS[self._kind][0]).shape
        with torch.no_grad():
            shortcut = plan.shortcut(network)
            if not plan.runs_users_model:
                plan.solve(network)
        # A shortcut holds copies, so it would miss changes to the weights of a model that the user holds.
        by_name = isinstance(method, str) and not dispatch.is_dotted(method)
        settings = [values for name, values in vars(network).items() if name != "channel"]
        constant = not any(values.requires_grad for values in derivatives.tensors_in(settings))
        self._shortcut = _ScaledShortcut(network, shortcut) if shortcut and by_name and constant else None

    @derivatives.uncompiled
    def __call__(self, channel: Any, **changes: Any) -> Tensor:
        """The beamformers in √W for a new channel. The arguments are those of `Prepared.solve`.

        A sample whose status is a failure gives a `ChannelWarning`.
        """
        if self._shortcut and not changes and (beamformers := self._shortcut(channel)) is not None:
            return beamformers
        solution = self.solve(channel, **changes)
        if failed := [sample for sample, status in enumerate(solution.status) if status.failed]:
            status = solution.status[failed[0]]
            message = (
                f"Sample {failed[0]} has the status {status} ({len(failed)} of {len(solution.status)} "
                f"failed). {status.remedy} To read every status, call .solve(channel)."
            )
            warn_caller(message, ChannelWarning)
        return solution.beamformers

    @derivatives.uncompiled
    def solve(self, channel: Any, *, start: Any = None, seed: int | None = None, **changes: Any) -> Solution:
        """The whole `Solution` for a new channel.

        Args:
            channel: of the prepared shape and device. For power control it is the gains, and for coefficients
                the signal, with `interference=`. It may also be a whole `Network` with a channel of that
                kind and shape, none of whose settings then come from the prepared one.
            start, seed: as for `solve`, in place of the prepared ones.
            changes: other arguments of the network for this call alone, such as `error_variance`, which
                replaces the error in any form. All others stay as prepared, except that there is no
                `true_channel` unless it is given here.
        """
        plan = self._plan if seed is None else self._plan.with_seed(seed)
        plan = plan if start is None else plan._replace(start=start)
        return plan.solve(self._network_for(channel, changes))

    def _network_for(self, channel: Any, changes: dict[str, Any]) -> Network:
        """The checked network of one call."""
        name = CHANNEL_ARRAYS[self._kind][0]
        if fixed := changes.keys() & _OPTIONS:
            raise InputError(f"{min(fixed)} is the same for every channel: give it to prepare.")
        if changes.keys() & NO_ERROR:
            changes = {key: NO_ERROR[key] for key in NO_ERROR.keys() & settings_of(self._kind)} | changes
        if isinstance(channel, Network):
            if channel._kind != self._kind:
                raise InputError(
                    f"This was prepared for {self._kind} networks, not {channel._kind} ones: prepare again."
                )
            self._check_fits(name, getattr(channel, name))
            return channel.replace(**changes) if changes else channel
        values = (arrays.power_gains if self._network.power_control else arrays.complex_channel)(
            name, channel
        )
        self._check_fits(name, values)
        if self._kind == Kind.COEFFICIENTS and "interference" not in changes:
            raise InputError("Coefficients change together: give interference= beside the new signal.")
        if changes:
            return self._network.replace(**{name: values}, **changes)
        # The settings were checked against a channel of this shape, and no check of theirs reads its values.
        network = copy.copy(self._network)
        network.channel = values
        if network.power_control:
            network.gains, network.channel = values, safe_sqrt(values)[..., None, None]
        if not values.all():
            validation.warn_of_silent_users(network)
        return network

    def _check_fits(self, name: str, values: Tensor) -> None:
        if values.shape != self._shape:
            raise InputError(
                f"{name} has shape {list(values.shape)}, but this was prepared for {list(self._shape)}: keep "
                "every axis, the sample's too, or prepare again for the new shape."
            )
        if values.device != (device := self._network.channel.device):
            raise InputError(
                f"{name} is on {values.device}, but this was prepared on {device}: move it there."
            )

    def __repr__(self) -> str:
        method = self._arguments[1]
        name = method if isinstance(method, str) else name_of(method)
        return f"Prepared({self._network}, {self._plan.utility}, {name})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, or a pickle in another process, is prepared anew."""
        utility, method, options = self._arguments
        return partial(prepare, **options), (self._network, utility, method)


class _ScaledShortcut:
    """A method's `Shortcut` in the units and axes of one downlink, in NumPy.

    For one small sample, the PyTorch operations around a kernel take three times as long as the kernel.
    """

    def __init__(self, network: Network, shortcut: Shortcut) -> None:
        self._shortcut, self._shape = shortcut, tuple(network.channel.shape)
        self._shape_with_bands = tuple(units.channel_with_bands(network).shape)
        self._amplification = units.amplification(network).numpy()
        beams = torch.ones(
            *self._shape_with_bands[:3], 1, self._shape[-1], dtype=torch.complex128, device="cpu"
        )
        self._amplitudes = units.to_beamformers(network, beams).contiguous().numpy()

    def __call__(self, channel: Any) -> Tensor | None:
        """The beamformers, or None for any call that needs a derivative, an error, a warning or a status."""
        if derivatives.tracked() or torch.jit.is_tracing():
            return None
        if type(channel) is Tensor and channel.is_cpu and not channel.requires_grad and channel.is_complex():
            channel = channel.resolve_conj().numpy()
        if type(channel) is not np.ndarray or channel.shape != self._shape or channel.dtype.kind != "c":
            return None
        channel = np.ascontiguousarray(channel, np.complex128).reshape(self._shape_with_bands)
        if not math.isfinite(np.vdot(channel, channel).real):
            return None
        beams = self._shortcut((channel.view(np.float64) * self._amplification).view(np.complex128))
        if beams is None:
            return None
        return torch.from_numpy(beams.reshape(self._amplitudes.shape) * self._amplitudes)


def _copy_if_constant(values: Tensor) -> Tensor:
    """A tensor that requires grad stays shared, so that an optimiser's steps reach later calls."""
    return values if values.requires_grad else values.clone()
