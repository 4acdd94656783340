"""The channels on which a comparison runs."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torchpct.network import Network


class ChannelSet(NamedTuple):
    """The samples of a comparison, which can be read more than once.

    Attributes:
        chunks: returns an iterator over consecutive parts of the samples.
        numbers: the samples' positions in their file or preset.
        total: the number of samples in the whole file or preset.
        fingerprint: text that changes with the samples.
    """

    chunks: Callable[[], Iterator[Network]]
    numbers: Sequence[int]
    total: int
    fingerprint: str = ""

    def numbered_chunks(self) -> Iterator[tuple[range, Network]]:
        """Pairs (rows, chunk), where `rows` counts from 0 in this set, unlike `numbers`."""
        rows = range(0)
        for network in self.chunks():
            yield (rows := range(rows.stop, rows.stop + len(network))), network
