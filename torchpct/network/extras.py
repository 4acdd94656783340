"""The further arrays of a network. Like `settings.py`, this module does not import PyTorch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor


class Extras(Mapping[str, "Tensor"]):
    """A read-only mapping from names to tensors [sample, ...]. Unlike `MappingProxyType`, it pickles."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self._tensors = dict(tensors)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._tensors:
            raise KeyError(
                f"The network has no extra {name!r} (it has {', '.join(self) or 'none'}): give it in "
                "extras, or in data.extras of a training config."
            )
        return self._tensors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tensors)

    def __len__(self) -> int:
        return len(self._tensors)

    def __repr__(self) -> str:
        return f"Extras({', '.join(f'{name}={list(values.shape)}' for name, values in self.items())})"

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> Extras:
        """The same names, with the function applied to each tensor."""
        return Extras({name: function(values) for name, values in self.items()})
