"""The record of the training run that made a checkpoint, by which `compare` pools runs of different seeds.

It is an entry of the checkpoint's file beside the model's own, so it changes nothing for other readers.
"""

from pathlib import Path
from typing import Any, NamedTuple

from torchpct.learned import checkpoints

FORMAT = 1
KEY = "torchpct_run"


class Provenance(NamedTuple):
    """Which run of `torchpct fit` made a checkpoint.

    Attributes:
        recipe: a digest of all that decides the training, other than its seeds.
        seeds: those of the initial weights and of the training draws.
    """

    recipe: str
    seeds: tuple[int, ...]

    def entry(self) -> dict[str, Any]:
        """The entry to add to a checkpoint's file."""
        return {KEY: {"format_version": FORMAT, "recipe": self.recipe, "seeds": list(self.seeds)}}

    @classmethod
    def read(cls, checkpoint: str | Path) -> "Provenance | None":
        """The record in a checkpoint, or None if it has none in a format that this release knows."""
        match checkpoints.contents(checkpoints.locate(checkpoint)).get(KEY):
            case {"format_version": int(version), "recipe": str(recipe), "seeds": list(seeds)}:
                if version == FORMAT and all(isinstance(seed, int) for seed in seeds):
                    return cls(recipe, tuple(seeds))
        return None
