"""Which trained networks share a row of a comparison, and which row is the reference."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchpct.errors import InputError
from torchpct.experiments.entries import Entry
from torchpct.learned.provenance import Provenance

logger = logging.getLogger(__name__)

# What is left of the seeds' numbers at the end of the text that labels begin with, as in gnn_seed1.
_SEED_ENDING = re.compile(r"([\W_]+(seed|s|version|v|run))?[\W_]*\d*$")


def pool_by_seed(entries: Sequence[Entry]) -> list[Entry]:
    """The entries, with one `pool` for each group of checkpoints that differ only in their seeds.

    A group in which two checkpoints have the same seeds, as a run's best and last do, is not pooled.
    """
    groups: dict[str, dict[str, tuple[int, ...]]] = defaultdict(dict)  # recipe -> label -> seeds
    for entry in entries:
        if entry.checkpoint and (run := Provenance.read(entry.checkpoint)):
            groups[run.recipe][entry.label] = run.seeds
    pools: dict[str, str] = {}
    for seeds in groups.values():
        if (distinct := len(set(seeds.values()))) == 1:
            continue
        if distinct < len(seeds):
            logger.info(f"{', '.join(seeds)} are not pooled, because some of them have the same seeds.")
            continue
        taken = {*pools.values(), *(entry.label for entry in entries)}
        shared = _SEED_ENDING.sub("", os.path.commonprefix(list(seeds)))  # noqa: RUF071
        names = (f"{name} ({len(seeds)} seeds)" for name in (shared, *seeds, " + ".join(seeds)) if name)
        pools |= dict.fromkeys(seeds, next(name for name in names if name not in taken))
    return [replace(entry, pool=pools.get(entry.label, entry.pool)) for entry in entries]


def find_reference(name: str | None, rows: Iterable[str]) -> str | None:
    """The label among `rows` that `name` stands for. An ending such as " (naive)" may be left out."""
    labels = list(dict.fromkeys(rows))
    if name is None or name in labels:
        return name
    found = [label for label in labels if label.startswith(f"{name} (")]
    if len(found) != 1:
        cause = "could be several rows" if found else "is not a row of this comparison"
        raise InputError(f"The reference {name!r:.80} {cause}. Choose from {', '.join(found or labels)}.")
    return found[0]
