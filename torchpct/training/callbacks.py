"""Lightning callbacks: message filters, baselines' reference lines, and the writing of predictions."""

import math
import os
import signal
import warnings
from contextlib import suppress
from pathlib import Path
from types import FrameType

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from torchpct.io.results import ResultWriter
from torchpct.solution import Solution
from torchpct.training.data import ChannelData, Task
from torchpct.training.scores import FIT_PREFIXES, Score, metrics_of
from torchpct.training.storage import silence_log_threads

_EXPECTED_WARNINGS = (
    "LightningCLI's args parameter",
    r".*LeafSpec",
    r"(?s).*(JsonargparseDeprecationWarning|deprecated in v4|Unable to serialize instance)",
    r".*resuming from a checkpoint that ended before the epoch ended",
    r".*The dirpath has changed",
    r".*callbacks used to create the checkpoint need to be provided",
    r".*when logging on epoch level in distributed setting",
    r".*module\(s\) in eval mode at the start of training",
    r".*but have no logger configured",
)


def ignore_expected_warnings() -> None:
    """Filter Lightning's warnings about what is deliberate here."""
    for message in _EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", message)


class MessageFilters(Callback):
    """Installs the command's filters of warnings and tracebacks again, since a spawned process has none."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        ignore_expected_warnings()
        silence_log_threads()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning's handler of SIGTERM tells the other processes, and raises if one has already failed."""
        if trainer.world_size > 1 and callable(handler := signal.getsignal(signal.SIGTERM)):

            def handle(number: int, frame: FrameType | None) -> None:
                with suppress(RuntimeError):
                    handler(number, frame)

            signal.signal(signal.SIGTERM, handle)


class ReferenceLines(Callback):
    """Writes each baseline's validation scores as a TensorBoard run of flat lines across the training.

    Args:
        scores: by baseline and then by set.
        sets: the number of validation sets.
    """

    def __init__(self, scores: dict[str, dict[str, Score]], sets: int) -> None:
        self._scores, self._sets = scores, sets

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # TensorBoard leaves rare values off its axes, so a line has about as many points as the curve.
        first, last = trainer.global_step, trainer.max_steps
        interval = trainer.val_check_batch or math.inf
        steps = [*range(first, last, int(min(max(interval, last / 500), last))), last]
        for logger in trainer.loggers if trainer.is_global_zero else ():
            for method, scores in self._scores.items() if isinstance(logger, TensorBoardLogger) else ():
                curves = metrics_of(scores, *FIT_PREFIXES)
                if len(scores) < self._sets:  # a mean over other sets would not compare
                    del curves["val/gain"], curves["at_validation/gain"]
                with SummaryWriter(os.path.join(str(logger.log_dir), method)) as writer:
                    for tag, value in curves.items():
                        for step in steps:
                            writer.add_scalar(tag, value, step)


class PredictionWriter(Callback):
    """Writes the result file. Each process stores its chunks, and the first joins them once all are there.

    Chunks that an interrupted run finished are not solved again. The metric `FAILED` says whether any
    sample of any process failed.

    Args:
        model: a fingerprint, which changes with the model and with how it is run.
        inputs: files that the output must not replace.
    """

    FAILED = "failed"

    def __init__(self, data: ChannelData, out: str, model: str, inputs: tuple[Path, ...]) -> None:
        self._data, self._out, self._model, self._inputs, self._failed = data, out, model, inputs, False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        channels = self._data.predict_source.channels
        fingerprint = self._data.predict_fingerprint() + self._model
        self._writer = ResultWriter(self._out, len(channels), fingerprint, (channels.path, *self._inputs))
        share = list(channels.chunks())[trainer.global_rank :: trainer.world_size]
        self._data.pending = [rows for rows in share if not self._record_failures(self._writer.get(rows))]

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Solution, batch: Task, *_: int
    ) -> None:
        self._writer.add(batch.rows, outputs, batch.network._association)
        self._record_failures(outputs)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # This also waits for every process.
        failed = trainer.strategy.reduce_boolean_decision(self._failed, all=False)
        # A spawned process hands its metrics back to the command.
        trainer.callback_metrics[self.FAILED] = torch.tensor(failed, device="cpu")
        if trainer.is_global_zero:
            self._writer.finish()

    def _record_failures(self, solution: Solution | None) -> bool:
        """Record any failure, and say whether there is a solution."""
        self._failed |= solution is not None and any(status.failed for status in solution.status)
        return solution is not None
