"""The callback that keeps a run's best and last weights, and writes and reports them however it ends."""

import itertools
import math
import os
import warnings
from typing import Any

from lightning import Callback, Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchpct._support.atomic import writing
from torchpct.errors import ModelWarning
from torchpct.learned import checkpoints
from torchpct.learned.provenance import Provenance
from torchpct.training import storage
from torchpct.training.data import ChannelData

_NOTICEABLE = 1e-4  # the least fall of the gain that is worth a warning


class BestCheckpoint(Callback):
    """Writes best.ckpt, chosen by val/gain, and last.ckpt, and at the end the file `out`.

    With a user's loss, minus val/loss takes the place of val/gain, wherever this class speaks of the gain.

    The best weights travel in every checkpoint, so a resumed run needs no other file. The `module` of each
    method is the `PercentileModule`.

    Args:
        out: a file for the best weights alone, or None.
        root: where the folder of checkpoints goes if there is no logger, or None for no checkpoints.
        run: the record of this run, which goes into every checkpoint.
    """

    state_key = "Keeper"  # the name under which released checkpoints hold its state

    def __init__(self, data: ChannelData, out: str | None, root: str | None, run: Provenance) -> None:
        self._data, self._out, self._root, self._run = data, out, root, run
        self._best: dict[str, Any] | None = None  # the best weights' checkpoint entry, step and gain
        self._initial: tuple[int, float] | None = None  # the step at which this run began, and its gain
        self._scored_step = -1  # the latest step whose weights were scored
        self._paths: dict[str, str] = {}  # of "best" and "last"

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best = state_dict["best"]

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self._run.entry())

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        """Score the initial weights, and on resuming also the best ones that the checkpoint carries."""
        self._paths = trainer.strategy.broadcast(self._choose_paths(trainer))
        step = self._scored_step = trainer.global_step
        if not trainer.enable_validation:
            self._initial, self._best = (step, math.nan), None
            return
        if self._best is not None and self._best["step"] != step:
            # The validation sets may have changed since it was scored.
            resumed = checkpoints.describe(module.network)
            checkpoints.parse(self._best["entry"], "the run to resume").fill(module.network)
            self._best["gain"] = self._validate(trainer, module, log=False)
            checkpoints.parse(resumed, "the run to resume").fill(module.network)
        else:
            self._best = None
        self._initial = step, self._validate(trainer, module)
        if step:
            self._keep_if_best(trainer, module, self._initial[1])
            if self._paths and trainer.is_global_zero and not _exists(self._paths["best"]):
                self._write_weights(module, self._paths["best"])

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.sanity_checking and trainer.global_step != self._scored_step:
            self._record(trainer, module, _gain(module))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.enable_validation:
            self._save(trainer, "last")
        elif trainer.global_step != self._scored_step:
            self._record(trainer, module, self._validate(trainer, module))

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self._initial is None:  # Lightning found no step left to take
            self.on_train_start(trainer, module)
        self._finish(trainer, module)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        # SIGTERM is raised between steps. Saving would wait for the other processes, which may be gone.
        if isinstance(exception, SIGTERMException) and trainer.world_size == 1:
            self._save(trainer, "last")
        interrupted = isinstance(exception, KeyboardInterrupt | SIGTERMException)
        if interrupted and self._initial and trainer.global_step:
            self._finish(trainer, module)

    def _choose_paths(self, trainer: Trainer) -> dict[str, str]:
        """best.ckpt and last.ckpt, or best-v1.ckpt and so on beside those of another run.

        Their folder is made now, so that a bad place is found before the training.
        """
        if self._root is None or not trainer.is_global_zero:
            return {}
        parent = getattr(trainer.logger, "log_dir", None) or self._root
        folder = storage.resolve(os.path.join(parent, "checkpoints"))
        with writing(folder):
            get_filesystem(folder).makedirs(folder, exist_ok=True)
        resumed = trainer.ckpt_path and storage.resolve(trainer.ckpt_path)
        for version in itertools.count():
            ending = f"-v{version}.ckpt" if version else ".ckpt"
            paths = {name: os.path.join(folder, name + ending) for name in ("best", "last")}
            if resumed in paths.values() or not any(map(_exists, paths.values())):
                break
        return paths

    def _validate(self, trainer: Trainer, module: Any, log: bool = True) -> float:
        """The val/gain of the current weights, at a point where Lightning runs no validation.

        With `log`, the validation metrics also go to the trainer's loggers.
        """
        with trainer.precision_plugin.val_step_context():
            module.scores = {task.name: module.evaluate(task) for task in self._data.evaluation_sets}
        metrics = module.validation_metrics()
        for logger in trainer.loggers if log else ():
            logger.log_metrics(metrics, trainer.global_step)
        return _gain(module)

    def _record(self, trainer: Trainer, module: Any, gain: float) -> None:
        """After a validation, write last.ckpt, and best.ckpt if this `gain` is the highest so far."""
        self._scored_step = trainer.global_step
        if self._keep_if_best(trainer, module, gain):
            self._save(trainer, "best")
        self._save(trainer, "last")

    def _keep_if_best(self, trainer: Trainer, module: Any, gain: float) -> bool:
        """Keep the weights if they are the best so far, and say whether. A gain that is NaN is the worst."""
        better = self._best is None or gain > self._best["gain"] or math.isnan(self._best["gain"])
        if better := trainer.strategy.broadcast(better):
            entry = checkpoints.describe(module.network)
            self._best = {"entry": entry, "step": trainer.global_step, "gain": gain}
        return better

    def _save(self, trainer: Trainer, name: str) -> None:
        if self._paths:
            trainer.save_checkpoint(self._paths[name], weights_only=False)

    def _write_weights(self, module: Any, path: str) -> None:
        """Write the best weights, or the current ones if no validation ran, without the optimisers' state."""
        entry = checkpoints.describe(module.network) if self._best is None else self._best["entry"]
        storage.AtomicCheckpointIO().save_checkpoint({checkpoints.KEY: entry} | self._run.entry(), path)

    def _finish(self, trainer: Trainer, module: Any) -> None:
        """On the first process, print the report and write `out`."""
        if not trainer.is_global_zero:
            return
        # The report comes first, since it says where the weights are if `out` cannot be written.
        try:
            self._report(trainer, module)
        finally:
            if self._out is not None:
                self._write_weights(module, self._out)
                print(f"Wrote {self._out}")

    def _report(self, trainer: Trainer, module: Any) -> None:
        """Print how the run ended and its best score, and warn if that is below the initial one."""
        assert self._initial is not None
        (began, initial_gain), step = self._initial, trainer.global_step
        if began >= trainer.max_steps:
            print(f"This run had already finished, at step {step}. To go on, raise --trainer.max_steps.")
        elif step < trainer.max_steps:
            print(f"Stopped at step {step} of {trainer.max_steps}.")
        if skipped := module.skipped_steps:
            print(f"{skipped} of {step} steps were skipped for a non-finite gradient.")
        if self._best is None:
            print("No validation ran, so the last weights are kept.")
            return
        gain, place = self._best["gain"], f"{self._paths['best']}, " if self._paths else ""
        since = f"at step {began}" if began else "at the start"
        tag, best, initial = "val/gain", f"{gain:.4f}", f"{initial_gain:.4f}"
        if module.loss is not None:
            tag, best, initial = "val/loss", f"{-gain:.6g}", f"{-initial_gain:.6g}"
        print(
            f"Best checkpoint: {place}with {tag} {best} at step {self._best['step']}, from {initial} {since}"
        )
        if gain < initial_gain - _NOTICEABLE * (1 if module.loss is None else abs(initial_gain)):
            warnings.warn(
                "Training made the network worse on the validation sets. Keep the weights that it began "
                "from, or lower model.learning_rate.",
                ModelWarning,
                stacklevel=1,
            )


def _gain(module: Any) -> float:
    """What the best checkpoint maximises, from the module's latest scores."""
    metrics = module.validation_metrics()
    return metrics["val/gain"] if module.loss is None else -metrics["val/loss"]


def _exists(path: str) -> bool:
    return get_filesystem(path).exists(path)
