"""Where batches of channels come from: the simulator, or a user's file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.io import open_channels
from torchpct.network import Network
from torchpct.scenarios import Scenario
from torchpct.training.config import SAMPLES_HINT


class Simulated:
    """A preset and its changed parameters. A list is a choice, made again for each batch."""

    def __init__(self, preset: str = "paper", **parameters: Any) -> None:
        self._preset = preset
        self._choices = {
            name: value if isinstance(value, list) else [value] for name, value in parameters.items()
        }
        if empty := [name for name, choices in self._choices.items() if not choices]:
            raise InputError(f"The list for {empty[0]} is empty. Give at least one value to choose from.")
        # Bad values are found now, and not when their turn comes an hour into training.
        first = {name: choices[0] for name, choices in self._choices.items()}
        Scenario.preset(preset, **first)
        for name, choices in self._choices.items():
            for choice in choices[1:]:
                Scenario.preset(preset, **first | {name: choice})

    def draw(self, samples: int, seed: tuple[int, ...]) -> Network:
        """Fresh samples of one of the scenarios."""
        rng = np.random.default_rng(seed)
        chosen = {name: choices[rng.integers(len(choices))] for name, choices in self._choices.items()}
        return Scenario.preset(self._preset, **chosen).draw(samples, seed)


class Stored:
    """A channel file, with the options of `torchpct.io.open_channels`. `samples` is [first, stop]."""

    def __init__(self, file: str | Path, samples: Any = None, **options: Any) -> None:
        if samples is not None and not (isinstance(samples, list) and len(samples) == 2):
            raise InputError(SAMPLES_HINT)
        self.channels = open_channels(str(file), samples=samples and slice(*samples), **options)
        self.channels.check()

    def draw(self, samples: int, seed: tuple[int, ...]) -> Network:
        """Distinct samples at random: all of them, if there are no more than that."""
        size = len(self.channels)
        chosen = np.random.default_rng(seed).choice(size, min(samples, size), replace=False)
        return self.channels[sorted(chosen.tolist())]


Source = Simulated | Stored


def open_source(entry: Mapping[str, Any]) -> Source:
    """A file if the entry has the key `file`, and otherwise a scenario."""
    return Stored(**entry) if "file" in entry else Simulated(**entry)


def open_mix(entries: list[dict[str, Any]]) -> tuple[list[Source], np.ndarray]:
    """The sources, and the chance of each by its `weight`."""
    stated = [entry.get("weight", 1) for entry in entries]
    weights = checks.levels("weight", stated, len(entries), "source", "linear terms").reshape(-1).numpy()
    sources = [open_source({key: entry[key] for key in entry if key != "weight"}) for entry in entries]
    return sources, weights / weights.sum()
