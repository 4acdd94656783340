"""The Lightning data module: training batches, the fixed evaluation sets, and the chunks to predict.

`network/system.py` defines the sizes in the shapes, such as S.
"""

import itertools
import logging
from collections import UserList
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from torchpct._support import checks, names
from torchpct.errors import InputError
from torchpct.network import Network
from torchpct.network.estimation import true_rates
from torchpct.network.robust import Design
from torchpct.network.system import System
from torchpct.scenarios.csi import with_true_channel
from torchpct.training.sources import FileSource, import_object, open_source
from torchpct.utilities import Utility, parse_utility

logger = logging.getLogger(__name__)

# Each stage has its own random stream, so no draw is in two of them.
_TRAIN, _VALIDATION, _TEST, _CHOICES = range(4)
_DEFAULT_SOURCE = {"preset": "paper"}
_TASK_KEYS = ("utility", "robust")  # of a source's entry


class Task:
    """A batch of networks, with the utility to maximise.

    It is not a dataclass or a tuple, because Lightning would take those apart.

    Attributes:
        network: with its `true_channel`, if any. A model is only ever given `seen`.
        design: what `robust` names, for a network with estimation error.
        name: of an evaluation set.
        origin: an evaluation set's source, as the config states it.
        truth_is_drawn: whether the true channel was drawn from the error, and is not the source's own.
        rows: the samples' positions in the file to predict.
    """

    design, name, origin, truth_is_drawn, rows = Design(), "", "", False, range(0)

    def __init__(self, network: Network, utility: Utility, **details: Any) -> None:
        self.network, self.utility = network, utility
        vars(self).update(details)

    def with_network(self, network: Network) -> "Task":
        """The same task for some of its samples, or on another device."""
        details: dict[str, Any] = vars(self) | {"network": network}
        return Task(**details)

    @property
    def seen(self) -> Network:
        """The network that a model gets: without the truth, and under the design "none" without the error."""
        network = self.network._without_truth()
        return network._without_error() if self.design.kind == "none" else network

    def true_rates(self, system: System, beams: Tensor) -> Tensor:
        """The rates [S, G] in bit/s/Hz of normalised beams on the true channel, which it must have."""
        actual = true_rates(self.network, system, beams)
        assert actual is not None
        return actual


class ChannelData(LightningDataModule):
    """Channels from the simulator or from files.

    A source is a mapping: `preset` and any parameters of a scenario, where a list means a choice
    for each batch, or `file` and any options for reading it. Any source may have its own `utility`,
    `robust` and `extras`.

    Args:
        train: sources, one of which is picked for each batch by its `weight`.
        utility: its text, or {import: mine.capped} for an object, or a list of those from which one is
            picked for each batch.
        validation: sources by name. Their utility is by default the first one.
        test: the same for `test`. The default is other draws of the simulated validation sources.
        predict: the file for `predict`.
        batch_size: samples in a training batch, on each process.
        evaluation_samples: samples in each validation and test set.
        seed: of the training draws.
        evaluation_seed: of the validation and test sets, so that runs of any `seed` are scored alike.
        robust: the design for networks with estimation error, as in `solve`: bound, none, mean or outage(q%).
            Of a list, one is picked for each batch, and evaluation sets take the first.
        extras: further arrays of the files, which models and losses find in `network.extras`.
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
        evaluation_seed: int = 0,
        robust: str | list[str] = "bound",
        extras: list[str] | None = None,
    ) -> None:
        super().__init__()
        self._utility, self._robust, self._extras = utility, robust, extras
        self._train = train or [_DEFAULT_SOURCE]
        self._validation, self._test, self._predict = validation, test, predict
        self._batch_size = checks.whole("data.batch_size", batch_size, 1)
        self._samples = checks.whole("data.evaluation_samples", evaluation_samples, 1)
        self._seed = checks.whole("data.seed", seed, 0)
        self._evaluation_seed = checks.whole("data.evaluation_seed", evaluation_seed, 0)
        self.accumulation = 1  # how many times `batch_size` a step takes, to accumulate their gradients
        self.repeat_after = 0  # the steps after which batches repeat, or 0 for never
        self.set_limit: float = 1.0  # Lightning's limit on the evaluation sets: a number, or a fraction
        self._stage: str | None = None
        self.evaluation_sets: list[Task] = []  # of validation or test
        self.pending: list[range] = []  # the chunks that this process is to predict

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process sets up again, since open files and users' lambdas cannot be pickled."""
        opened = ("sources", "_utilities", "predict_source", "predict_utility")
        state = {name: value for name, value in vars(self).items() if name not in opened}
        return state | {"_stage": None, "evaluation_sets": []}

    def setup(self, stage: str) -> None:
        """Open the sources that this stage uses, and draw its evaluation sets."""
        if stage == self._stage:
            return
        self._stage = stage
        if stage == "fit":
            self.sources = [
                open_source(self._with_extras(_without(entry, "weight", *_TASK_KEYS)))
                for entry in self._train
            ]
            self._designs = [_designs(entry.get("robust", self._robust)) for entry in self._train]
            self._utilities = [_utilities(entry.get("utility", self._utility)) for entry in self._train]
            stated = [entry.get("weight", 1) for entry in self._train]
            weights = checks.levels("weight", stated, len(stated), "source", "linear terms").reshape(-1)
            self._probabilities = weights.numpy() / weights.numpy().sum()
        if stage == "predict":
            if not self._predict or "file" not in self._predict:
                raise InputError("predict needs channels: add --data.predict.file FILE.")
            entry, self.predict_utility, self.predict_design = self._split(self._predict)
            self.predict_source = FileSource(**self._with_extras(entry))
        elif stage == "test":
            self.evaluation_sets = self._draw_sets(self._test or self._held_out("test"), _TEST)
        else:
            entries = self._validation or self._held_out("validation")
            self.evaluation_sets = self._draw_sets(entries, _VALIDATION)

    def predict_fingerprint(self) -> str:
        """Text that changes with the problems to predict, also through the code that the config names."""
        assert self._predict is not None
        stated = [self._predict.get("constraints"), self._predict.get("utility", self._utility)]
        stated = [each[0] if isinstance(each, list) else each for each in stated]
        code = [names.fingerprint(each["import"]) for each in stated if isinstance(each, dict)]
        code += [] if self.predict_design == Design() else [str(self.predict_design)]
        return repr((self.predict_source.channels.fingerprint, str(self.predict_utility), code))

    def train_dataloader(self) -> "_TrainingBatches":
        return _TrainingBatches(self)

    def val_dataloader(self) -> UserList[Task]:
        # Every process scores all of it, so that they agree with no exchange.
        return UserList(self.evaluation_sets)  # Lightning would take a plain list for a list of loaders

    test_dataloader = val_dataloader

    def predict_dataloader(self) -> Iterator[Task]:
        for rows in self.pending:
            network = self.predict_source.read(slice(rows.start, rows.stop))
            yield Task(network, self.predict_utility, design=self.predict_design, rows=rows)

    def transfer_batch_to_device(self, batch: Task, device: torch.device, dataloader_idx: int) -> Task:
        return batch.with_network(batch.network.to(device))

    def examples(self) -> list[Task]:
        """A sample of each kind that training can draw, with each utility and design that it can meet."""
        self.setup("fit")
        return [
            Task(network, utility, design=design)
            for source, utilities, designs in zip(self.sources, self._utilities, self._designs, strict=True)
            for network in source.examples()
            for utility in dict.fromkeys(utilities)
            for design in dict.fromkeys(designs)
        ]

    def batch(self, step: int, rank: int) -> Task:
        """The training batch of a step. Processes share its source and utility, but not its channels."""
        step = step % self.repeat_after if self.repeat_after else step
        rng = np.random.default_rng((self._seed, _CHOICES, step))
        index = rng.choice(len(self.sources), p=self._probabilities)
        utility = self._utilities[index][rng.integers(len(self._utilities[index]))]
        samples = self.accumulation * self._batch_size
        design = self._designs[index][rng.integers(len(self._designs[index]))]
        return Task(
            self.sources[index].draw(samples, (self._seed, _TRAIN, step, rank)), utility, design=design
        )

    def _held_out(self, stage: str) -> dict[str, dict[str, Any]]:
        """The default sources of a stage: earlier stages' simulated ones, which can give other samples."""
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

    def _draw_sets(self, entries: dict[str, dict[str, Any]], stream: int) -> list[Task]:
        """The evaluation sets within `set_limit`. One with an error but no true channel gets a drawn one.

        `stream` enters each set's seed, so that different stages get different draws.
        """
        if "gain" in entries:
            raise InputError("A set cannot be called gain, which is the score over all sets: rename it.")
        limit = self.set_limit
        count = limit if isinstance(limit, int) else int(limit * len(entries))
        if limit and not count:
            raise InputError(
                f"A limit of {limit:g} of the batches leaves none, since each is a whole set. For a quicker "
                "score, lower data.evaluation_samples."
            )
        tasks = []
        for index, (name, stated) in enumerate(list(entries.items())[:count]):
            entry, utility, design = self._split(stated)
            source, seed = open_source(self._with_extras(entry)), (self._evaluation_seed, stream, index)
            if isinstance(source, FileSource) and (held := len(source.channels)) > self._samples:
                logger.info(
                    f"{name} uses {self._samples:,} of its {held:,} samples (data.evaluation_samples)."
                )
            network = with_true_channel(given := source.draw(self._samples, seed), seed)
            origin = ", ".join(f"{key}: {value}" for key, value in (entry or _DEFAULT_SOURCE).items())
            is_drawn = network is not given
            tasks.append(
                Task(network, utility, design=design, name=name, origin=origin, truth_is_drawn=is_drawn)
            )
        return tasks

    def _with_extras(self, entry: dict[str, Any]) -> dict[str, Any]:
        """A source's keys with `data.extras`, unless it has its own."""
        return {"extras": self._extras, **entry}

    def _split(self, entry: dict[str, Any]) -> tuple[dict[str, Any], Utility, Design]:
        """A source's own keys, and the first of its utilities and of its designs."""
        utilities, designs = (
            _utilities(entry.get("utility", self._utility)),
            _designs(entry.get("robust", self._robust)),
        )
        return _without(entry, *_TASK_KEYS), utilities[0], designs[0]


def _without(entry: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key not in keys}


def _utilities(stated: Any) -> list[Utility]:
    """The utilities of a config's text, {import: name} or list of those."""
    if stated == []:
        raise InputError("data.utility is an empty list. Give at least one, such as slqp(5%).")
    listed = stated if isinstance(stated, list) else [stated]
    return [parse_utility(import_object(each, "utility", (Utility, str))) for each in listed]


def _designs(stated: Any) -> list[Design]:
    """The designs of a config's text or list of texts."""
    if stated == []:
        raise InputError("data.robust is an empty list. Give at least one design, such as mean.")
    return [Design.parse(each) for each in (stated if isinstance(stated, list) else [stated])]


class _TrainingBatches:
    """Training batches without end, from the step that the trainer has reached, so that a run can resume."""

    def __init__(self, data: ChannelData) -> None:
        self._data = data

    def __iter__(self) -> Iterator[Task]:
        trainer = self._data.trainer
        assert trainer is not None
        return (self._data.batch(step, trainer.global_rank) for step in itertools.count(trainer.global_step))
