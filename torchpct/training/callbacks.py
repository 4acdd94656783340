"""What happens around the steps: reference lines in the logs, and the writing of predictions."""

from pathlib import Path

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from torchpct.io.results import ResultWriter
from torchpct.learned.checkpoints import fingerprint, locate
from torchpct.methods.solving import solve
from torchpct.solution import Solution
from torchpct.training.data import ChannelData, Task
from torchpct.training.module import PercentileModule


class ReferenceLines(Callback):
    """Scores methods on the validation sets, as TensorBoard runs that lie flat across the training curves."""

    def __init__(self, data: ChannelData, methods: list[str], backend: str) -> None:
        self._data, self._methods, self._backend = data, methods, backend

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not (trainer.is_global_zero and isinstance(trainer.logger, TensorBoardLogger)):
            return
        for method in self._methods:
            scores = {
                task.name: solve(task.network, task.utility, method, backend=self._backend).utility.mean()
                for task in self._data.fixed
            }
            with SummaryWriter(Path(trainer.logger.log_dir, method)) as writer:
                for name, score in scores.items():
                    for step in (0, trainer.max_steps - 1):
                        writer.add_scalar(f"val/{name}", score, step)


class PredictionWriter(Callback):
    """Each process keeps its chunks on disk, and the first joins them in order once all are there.

    Chunks that an interrupted run finished are not solved again.

    Attributes:
        failed: whether any sample of any process failed.
    """

    def __init__(self, data: ChannelData, out: str, module: PercentileModule) -> None:
        self._data, self._out, self.failed = data, out, False
        self._checkpoint, self._backend = locate(str(module.checkpoint)), module.settings.backend

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        channels, weights = self._data.channels, fingerprint(self._checkpoint)
        question = repr((channels.fingerprint, str(self._data.predict_utility), weights, self._backend))
        self._writer = ResultWriter(self._out, len(channels), question, (channels.path, self._checkpoint))
        share = list(channels.chunks())[trainer.global_rank :: trainer.world_size]
        self._data.pending = [rows for rows in share if not self._note(self._writer.get(rows))]

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Solution,
        batch: Task,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        assert batch.rows is not None
        self._writer.add(batch.rows, outputs, batch.network.serving)
        self._note(outputs)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # This also waits for every process.
        self.failed = trainer.strategy.reduce_boolean_decision(self.failed, all=False)
        if trainer.is_global_zero:
            self._writer.finish()

    def _note(self, solution: Solution | None) -> bool:
        """Record any failure, and say whether there is a solution."""
        self.failed |= solution is not None and any(status.failed for status in solution.status)
        return solution is not None
