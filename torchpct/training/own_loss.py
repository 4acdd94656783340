"""A user's loss, which a config names as `model.loss: {import: mine.loss}`."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

from torch import Tensor

from torchpct._support import names
from torchpct.errors import InputError
from torchpct.solvers.models import naming_errors
from torchpct.training.data import Task


class OwnLoss:
    """Calls (network, utility, output) -> [sample], and checks what it returns.

    It is imported on first use, so `predict` does not need it, and a spawned process imports its own.
    """

    _gave_a_number = False

    def __init__(self, stated: Any) -> None:
        if not isinstance(stated, dict) or set(stated) != {"import"}:
            raise InputError(f"Name a function for model.loss as {{import: mine.loss}}, not {stated!r:.80}.")
        self.name = stated["import"]

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name}

    @cached_property
    def _function(self) -> Callable[..., Any]:
        function = names.import_object(self.name)
        if isinstance(function, type) or not callable(function):
            raise InputError(
                f"{self.name} cannot be a loss: name a function (network, utility, output) -> [sample], or "
                "an instance that can be called so."
            )
        try:
            with suppress(ValueError):  # some compiled functions state no signature
                inspect.signature(getattr(function, "forward", function)).bind("network", "utility", "output")
        except TypeError as error:
            raise InputError(
                f"The loss {self.name} must take the three arguments (network, utility, output): {error}."
            ) from None
        return function

    def __call__(self, task: Task, output: Any) -> Tensor:
        """The loss [sample] of a model's output. It sees a source's true channel, but not a drawn one."""
        network = task.network._without_truth() if task.truth_is_drawn else task.network
        function = self._function
        with naming_errors(f"The loss {self.name}"):
            loss = function(network, task.utility, output)
        if not isinstance(loss, Tensor) or not loss.is_floating_point() or loss.shape != (len(network),):
            given = f"{loss.dtype} of shape {list(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise InputError(
                f"The loss {self.name} gave {given:.60}: return a real tensor with one value for each "
                f"sample, here of shape [{len(network)}]."
            )
        if not self._gave_a_number and loss.isnan().all():
            raise InputError(
                f"The loss {self.name} is NaN for every sample, so nothing could be learned. Look in it for "
                "0/0, or for the root or the logarithm of a negative number."
            )
        self._gave_a_number = True
        return loss
