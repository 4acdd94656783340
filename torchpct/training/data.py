"""The batches for each stage."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule

from torchpct._support import checks, names
from torchpct.errors import InputError
from torchpct.network import Network
from torchpct.training.sources import Stored, imported, open_source
from torchpct.utilities import Utility, parse_utility

# Each stage has its own random stream, so no draw is in two of them.
_TRAIN, _VALIDATION, _TEST, _CHOICES = range(4)
_PAPER = {"paper": {"preset": "paper"}}


class Task:
    """A batch: networks, and the utility to maximise. It is no dataclass, which Lightning would take apart.

    `rows` are their places in a file, and `origin` is their source as the config states it.
    """

    def __init__(
        self, name: str, network: Network, utility: Utility, rows: range | None = None, origin: str = ""
    ) -> None:
        self.name, self.network, self.utility, self.rows, self.origin = name, network, utility, rows, origin


class ChannelData(LightningDataModule):
    """Channels from the simulator or from files.

    A source is a mapping: `preset` and any parameters of a scenario, where a list means a choice
    for each batch, or `file` and any options for reading it. Any source may have its own `utility`.

    Args:
        train: sources, one of which is picked for each batch by its `weight`.
        utility: its text, or {import: mine.capped} for an object, or a list of those from which one is
            picked for each batch.
        validation: sources by name. Their utility is by default the first one.
        test: the same for `test`. The default is other draws of the simulated validation sources.
        predict: the file for `predict`.
        batch_size: samples in a training batch, on each process.
        evaluation_samples: samples in each validation and test set.
        seed: of all draws.
    """

    def __init__(
        self,
        train: list[dict[str, Any]] | None = None,
        utility: str | dict | list[str | dict] = "slqp(5%)",
        validation: dict[str, dict[str, Any]] | None = None,
        test: dict[str, dict[str, Any]] | None = None,
        predict: dict[str, Any] | None = None,
        batch_size: int = 16,
        evaluation_samples: int = 64,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._utility = utility
        self._train = train or list(_PAPER.values())
        self._validation, self._test, self._predict = validation, test, predict
        self._batch_size = checks.whole("data.batch_size", batch_size, 1)
        self._samples = checks.whole("data.evaluation_samples", evaluation_samples, 1)
        self._seed = checks.whole("data.seed", seed, 0)
        self.parts = 1  # how many times `batch_size` a step takes, to accumulate their gradients
        self.cycle = 0  # the steps after which batches repeat, or 0 for never
        self._stage: str | None = None
        self.fixed: list[Task] = []  # the validation or test sets
        self.pending: list[range] = []  # the chunks that this process is to predict

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process sets up again, since open files and users' lambdas cannot be pickled."""
        opened = ("sources", "_utilities", "stored", "predict_utility")
        state = {name: value for name, value in vars(self).items() if name not in opened}
        return state | {"_stage": None, "fixed": []}

    def setup(self, stage: str) -> None:
        if stage == self._stage:
            return
        self._stage = stage
        if stage == "fit":
            self.sources = [open_source(_without(entry, "weight", "utility")) for entry in self._train]
            self._utilities = [_utilities(entry.get("utility", self._utility)) for entry in self._train]
            stated = [entry.get("weight", 1) for entry in self._train]
            weights = checks.levels("weight", stated, len(stated), "source", "linear terms").reshape(-1)
            self._chances = weights.numpy() / weights.numpy().sum()
        if stage == "predict":
            if not self._predict or "file" not in self._predict:
                raise InputError("predict needs channels: add --data.predict.file FILE.")
            entry, self.predict_utility = self._split(self._predict)
            self.stored = Stored(**entry)
        elif stage == "test":
            self.fixed = self._draw_fixed(self._test or self._held_out("test"), _TEST)
        else:
            self.fixed = self._draw_fixed(self._validation or self._held_out("validation"), _VALIDATION)

    def predict_fingerprint(self) -> str:
        """Text that changes with the problems to predict, also through the code that the config names."""
        assert self._predict is not None
        stated = [self._predict.get("constraints"), self._predict.get("utility", self._utility)]
        stated = [each[0] if isinstance(each, list) else each for each in stated]
        code = [names.fingerprint(each["import"]) for each in stated if isinstance(each, dict)]
        return repr((self.stored.channels.fingerprint, str(self.predict_utility), code))

    def train_dataloader(self) -> "_Stream":
        return _Stream(self)

    def val_dataloader(self) -> "_Tasks":
        # Every process scores all of it, so that they agree with no exchange.
        return _Tasks(self.fixed)

    test_dataloader = val_dataloader

    def predict_dataloader(self) -> Iterator[Task]:
        for rows in self.pending:
            yield Task("predict", self.stored.read(slice(rows.start, rows.stop)), self.predict_utility, rows)

    def transfer_batch_to_device(self, batch: Task, device: torch.device, dataloader_idx: int) -> Task:
        return Task(batch.name, batch.network.to(device), batch.utility, batch.rows, batch.origin)

    def examples(self) -> list[Task]:
        """A sample of each kind that training can draw, with each utility that it can meet."""
        self.setup("fit")
        return [
            Task("train", network, utility)
            for source, utilities in zip(self.sources, self._utilities, strict=True)
            for network in source.examples()
            for utility in dict.fromkeys(utilities)
        ]

    def batch(self, step: int, rank: int) -> Task:
        """The training batch of a step. Processes share its source and utility, but not its channels."""
        step = step % self.cycle if self.cycle else step
        rng = np.random.default_rng((self._seed, _CHOICES, step))
        index = rng.choice(len(self.sources), p=self._chances)
        utility = self._utilities[index][rng.integers(len(self._utilities[index]))]
        network = self.sources[index].draw(self.parts * self._batch_size, (self._seed, _TRAIN, step, rank))
        return Task("train", network, utility)

    def _held_out(self, stage: str) -> dict[str, dict[str, Any]]:
        """Sources that give other samples than training and validation did: only simulated ones can."""
        if stage == "test" and self._validation:
            entries = self._validation
        else:
            entries = {f"source_{index}": entry for index, entry in enumerate(self._train)}
        if any("file" in entry for entry in entries.values()):
            raise InputError(
                f"With channel files, data.{stage} must name samples of its own, "
                "as in {mine: {file: channels.npz, samples: [900, 1000]}}."
            )
        return {name: _without(entry, "weight") for name, entry in entries.items()}

    def _draw_fixed(self, entries: dict[str, dict[str, Any]], stream: int) -> list[Task]:
        if "gain" in entries:
            raise InputError("A set cannot be called gain, which is the score over all sets: rename it.")
        tasks = []
        for index, (name, stated) in enumerate(entries.items()):
            entry, utility = self._split(stated)
            network = open_source(entry).draw(self._samples, (self._seed, stream, index))
            origin = ", ".join(f"{key}: {value}" for key, value in (entry or _PAPER["paper"]).items())
            tasks.append(Task(name, network, utility, origin=origin))
        return tasks

    def _split(self, entry: dict[str, Any]) -> tuple[dict[str, Any], Utility]:
        return _without(entry, "utility"), _utilities(entry.get("utility", self._utility))[0]


def _without(entry: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key not in keys}


def _utilities(stated: Any) -> list[Utility]:
    """The utilities of a config's text, {import: name} or list of those."""
    if stated == []:
        raise InputError("data.utility is an empty list. Give at least one, such as slqp(5%).")
    listed = stated if isinstance(stated, list) else [stated]
    return [parse_utility(imported(each, "utility", (Utility, str))) for each in listed]


class _Stream:
    """Training batches without end, from the step that the trainer has reached, so that a run can resume."""

    def __init__(self, data: ChannelData) -> None:
        self._data = data

    def __iter__(self) -> Iterator[Task]:
        trainer = self._data.trainer
        assert trainer is not None
        return (self._data.batch(step, trainer.global_rank) for step in itertools.count(trainer.global_step))


class _Tasks:
    """Lightning would take a plain list for a list of loaders."""

    def __init__(self, tasks: list[Task]) -> None:
        self._tasks = tasks

    def __len__(self) -> int:
        return len(self._tasks)

    def __iter__(self) -> Iterator[Task]:
        return iter(self._tasks)
