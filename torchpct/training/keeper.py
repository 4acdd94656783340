"""Keeps a run's best and last weights, and writes and reports them however the run ends."""

import itertools
import math
import os
import warnings
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchpct.errors import ModelWarning
from torchpct.io.writing import writing
from torchpct.learned import checkpoints
from torchpct.training.data import ChannelData
from torchpct.training.module import PercentileModule, logs_of
from torchpct.training.options import within_limit

_NOTICEABLE = 1e-4  # the least loss of val/gain that is worth a warning


class Keeper(Callback):
    """The best weights travel in every checkpoint, so a resumed run needs no other file.

    Args:
        out: a file for the best weights alone.
        root: where the folder of checkpoints goes if there is no logger, or None for no checkpoints.
    """

    def __init__(self, data: ChannelData, out: str | None, root: str | None) -> None:
        self._data, self._out, self._root = data, out, root
        self._best: dict[str, Any] | None = None  # its entry, step and gain
        self._first: tuple[int, float] | None = None  # the step at which this run began, and its gain
        self._judged = -1  # the latest step whose weights were scored
        self._paths: dict[str, Path] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._paths = trainer.strategy.broadcast(self._choose_paths(trainer))
        step = self._judged = trainer.global_step
        if not trainer.enable_validation:
            self._first, self._best = (step, math.nan), None
            return
        if self._best is not None and self._best["step"] != step:
            # The validation sets may have changed since it was scored.
            resumed = checkpoints.describe(pl_module.network)
            _fill(pl_module, self._best["entry"])
            self._best["gain"] = self._validate(trainer, pl_module, log=False)
            _fill(pl_module, resumed)
        else:
            self._best = None
        self._first = step, self._validate(trainer, pl_module)
        if step:
            self._consider(trainer, pl_module, self._first[1])
            if self._paths and trainer.is_global_zero and not self._paths["best"].exists():
                self._paths["best"].parent.mkdir(parents=True, exist_ok=True)
                checkpoints.write(self._paths["best"], self._entry(pl_module))

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking and trainer.global_step != self._judged:
            self._judge(trainer, pl_module, logs_of("val", pl_module.scores)["val/gain"])

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.enable_validation:
            self._save(trainer, "last")
        elif trainer.global_step != self._judged:
            self._judge(trainer, pl_module, self._validate(trainer, pl_module))

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._first is None:  # Lightning found no step left to take
            self.on_train_start(trainer, pl_module)
        self._finish(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if not isinstance(exception, KeyboardInterrupt | SIGTERMException):
            return
        # SIGTERM is raised between steps. Saving would wait for the other processes, which may be gone.
        if isinstance(exception, SIGTERMException) and trainer.world_size == 1:
            self._save(trainer, "last")
        if self._first is not None and trainer.global_step:
            self._finish(trainer, pl_module)

    def _choose_paths(self, trainer: Trainer) -> dict[str, Path]:
        """best.ckpt and last.ckpt, or best-v1.ckpt and so on beside those of another run."""
        if self._root is None:
            return {}
        logger = trainer.logger
        folder = Path(getattr(logger, "log_dir", None) or self._root, "checkpoints").absolute()
        for version in itertools.count():
            paths = {
                name: folder / f"{name}{f'-v{version}' * bool(version)}.ckpt" for name in ("best", "last")
            }
            present = [path for path in paths.values() if path.exists()]
            if not present or (
                trainer.ckpt_path and any(path.samefile(trainer.ckpt_path) for path in present)
            ):
                break
        return paths

    def _validate(self, trainer: Trainer, module: PercentileModule, log: bool = True) -> float:
        """The gain of the weights as they are, where Lightning runs no validation."""
        with trainer.precision_plugin.val_step_context():
            tasks = within_limit(self._data.fixed, trainer.limit_val_batches)
            module.scores = {task.name: module.evaluate(task) for task in tasks}
        curves = module.curves()
        for logger in trainer.loggers if log else ():
            logger.log_metrics(curves, trainer.global_step)
        return curves["val/gain"]

    def _judge(self, trainer: Trainer, module: PercentileModule, gain: float) -> None:
        self._judged = trainer.global_step
        if self._consider(trainer, module, gain):
            self._save(trainer, "best")
        self._save(trainer, "last")

    def _consider(self, trainer: Trainer, module: PercentileModule, gain: float) -> bool:
        """Keep the weights if they are the best so far. A gain that is NaN is the worst."""
        better = self._best is None or gain > self._best["gain"] or math.isnan(self._best["gain"])
        if better := trainer.strategy.broadcast(better):
            entry = checkpoints.describe(module.network)
            self._best = {"entry": entry, "step": trainer.global_step, "gain": gain}
        return better

    def _save(self, trainer: Trainer, name: str) -> None:
        if self._paths:
            with writing(self._paths[name]):
                trainer.save_checkpoint(self._paths[name], weights_only=False)

    def _entry(self, module: PercentileModule) -> dict[str, Any]:
        return checkpoints.describe(module.network) if self._best is None else self._best["entry"]

    def _finish(self, trainer: Trainer, module: PercentileModule) -> None:
        if not trainer.is_global_zero:
            return
        if self._out is not None:
            with writing(Path(self._out)):
                checkpoints.write(self._out, self._entry(module))
        self._report(trainer, module)
        if self._out is not None:
            print(f"Wrote {self._out}")

    def _report(self, trainer: Trainer, module: PercentileModule) -> None:
        assert self._first is not None
        (began, first), step = self._first, trainer.global_step
        if began >= trainer.max_steps:
            print(f"This run had already finished, at step {step}. To go on, raise --trainer.max_steps.")
        elif step < trainer.max_steps:
            print(f"Stopped at step {step} of {trainer.max_steps}.")
        if skipped := module.skipped_steps:
            print(f"{skipped} of {step} steps were skipped for a non-finite gradient.")
        if self._best is None:
            print("No validation ran, so the last weights are kept.")
            return
        gain, place = self._best["gain"], f"{os.fspath(self._paths['best'])}, " if self._paths else ""
        since = f"at step {began}" if began else "at the start"
        print(
            f"Best checkpoint: {place}with val/gain {gain:.4f} at step {self._best['step']}, "
            f"from {first:.4f} {since}"
        )
        if gain < first - _NOTICEABLE:
            warnings.warn(
                "Training made the network worse on the validation sets. Keep the weights that it began "
                "from, or lower model.learning_rate.",
                ModelWarning,
                stacklevel=1,
            )


def _fill(module: PercentileModule, entry: dict[str, Any]) -> None:
    checkpoints.parse(entry, "the run to resume").fill(module.network)
