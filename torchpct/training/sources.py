"""Where batches of channels come from: the simulator, or a user's file."""

import itertools
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchpct._support import names
from torchpct.errors import InputError
from torchpct.io import open_channels
from torchpct.network import Constraints, Network
from torchpct.network.settings import SETTINGS, Form
from torchpct.scenarios import Scenario
from torchpct.training.config import SAMPLES_HINT

logger = logging.getLogger(__name__)

# The arguments of `Network` that hold for any draw, less those that are parameters of a scenario.
_FORMS = (Form.NUMBER, Form.COUNT, Form.LEVELS, Form.SHARED_LEVELS, Form.LABELS)
_SETTINGS = {
    name for name, declared in SETTINGS.items() if declared.form in _FORMS and not hasattr(Scenario, name)
}
_MOST_CHECKED_PAIRS = 2000


class ScenarioSource:
    """Networks drawn from a preset of `Scenario`.

    `parameters` are those of the scenario, or the `Network` arguments in `_SETTINGS`. A list holds values to
    choose from, anew for each batch.
    """

    def __init__(
        self, preset: str = "paper", constraints: Any = None, extras: Any = None, **parameters: Any
    ) -> None:
        if extras:
            raise InputError(
                f"The extras {extras} are arrays of a file, and the preset {preset} is simulated, so it has "
                "none. Name a file as the source, or give this source extras: []."
            )
        self._preset, self._constraints = preset, _constraints(constraints)
        self._choices = {
            name: value if isinstance(value, list) else [value] for name, value in parameters.items()
        }
        if empty := [name for name, choices in self._choices.items() if not choices]:
            raise InputError(f"The list for {empty[0]} is empty. Give at least one value to choose from.")

    def draw(self, samples: int, seed: tuple[int, ...]) -> Network:
        """Choose a value of each parameter at random, and draw fresh samples of that scenario."""
        rng = np.random.default_rng(seed)
        chosen = {name: choices[rng.integers(len(choices))] for name, choices in self._choices.items()}
        return self._draw(chosen, samples, seed)

    def examples(self) -> list[Network]:
        """One sample for each choice of each parameter, so that a bad one is found before training begins.

        Pairs of choices are checked too, since some are valid only apart, as 2 streams and 1 antenna are.
        """
        first = {name: choices[0] for name, choices in self._choices.items()}
        changes = [
            {name: choice}
            for name, choices in self._choices.items()
            for index, choice in enumerate(choices)
            if choice not in choices[: index or 1]
        ]
        for pair in itertools.islice(itertools.combinations(changes, 2), _MOST_CHECKED_PAIRS):
            chosen = first | pair[0] | pair[1]
            self._scenario(chosen)
            if any(name in _SETTINGS for change in pair for name in change):
                self._draw(chosen, 1, (0,))
        unused = [self._scenario(first | change)._unused_parameters() for change in ({}, *changes)]
        for name in (name for name in self._choices if all(name in each for each in unused)):
            logger.info(f"The source's {name} makes no difference, because {unused[0][name]}.")
        return [self._draw(first | change, 1, (0,)) for change in ({}, *changes)]

    def _scenario(self, chosen: dict[str, Any]) -> Scenario:
        return Scenario.preset(self._preset, **{n: v for n, v in chosen.items() if n not in _SETTINGS})

    def _draw(self, chosen: dict[str, Any], samples: int, seed: tuple[int, ...]) -> Network:
        network = self._scenario(chosen).draw(samples, seed)
        settings = {name: chosen[name] for name in _SETTINGS if chosen.get(name) is not None}
        return _replaced(network, settings | self._constraints)


class FileSource:
    """A channel file, with the options of `torchpct.io.open_channels`. `samples` is [first, stop]."""

    def __init__(
        self, file: str | Path, samples: Any = None, constraints: Any = None, **options: Any
    ) -> None:
        self._constraints = _constraints(constraints)
        if samples is not None and not (isinstance(samples, list) and len(samples) == 2):
            raise InputError(SAMPLES_HINT)
        self.channels = open_channels(str(file), samples=samples and slice(*samples), **options)
        self.channels.check()

    def draw(self, samples: int, seed: tuple[int, ...]) -> Network:
        """Distinct samples at random: all of them, if there are no more than that."""
        size = len(self.channels)
        chosen = np.random.default_rng(seed).choice(size, min(samples, size), replace=False)
        return self.read(sorted(chosen.tolist()))

    def examples(self) -> list[Network]:
        """The first sample, since all have the same sizes and settings."""
        return [self.read([0])]

    def read(self, samples: slice | list[int]) -> Network:
        """The samples at these positions among those selected, with the true channel if there is one."""
        return _replaced(self.channels[samples], self._constraints)


def open_source(entry: Mapping[str, Any]) -> ScenarioSource | FileSource:
    """A file if the entry has the key `file`, and otherwise a scenario."""
    return FileSource(**entry) if "file" in entry else ScenarioSource(**entry)


def import_object(stated: Any, key: str, kinds: tuple[type, ...]) -> Any:
    """The object that a config's `key` names as {import: name}, which must be of one of these `kinds`."""
    if isinstance(stated, kinds):
        return stated
    if not isinstance(stated, dict) or set(stated) != {"import"}:
        raise InputError(
            f"Name a {kinds[0].__name__} for {key} as {{import: mine.name}}, not {stated!r:.80}."
        )
    if not isinstance(found := names.import_object(stated["import"]), kinds):
        raise InputError(
            f"{stated['import']} is a {type(found).__name__}, and {key} needs a {kinds[0].__name__}: "
            "name an instance of one."
        )
    return found


def _constraints(stated: Any) -> dict[str, Constraints]:
    """A source's constraints, as an argument of `Network`."""
    if stated is None:
        return {}
    found = import_object(stated, "constraints", (Constraints,))
    if per_sample := [name for name, values in found.tensors.items() if values.shape[:1] not in ((), (1,))]:
        raise InputError(
            f"The constraints' {per_sample[0]} differs by sample, but a source's samples are drawn at "
            f"random: give one for all, as {per_sample[0]}[None]."
        )
    return {"constraints": found}


def _replaced(network: Network, changes: dict[str, Any]) -> Network:
    return network.replace(**changes) if changes else network
