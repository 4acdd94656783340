"""Lightning's `Trainer` options, for an endless stream of batches and optimisers that we step ourselves.

Each one works, or is refused in one line before anything is written.
"""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch import callbacks, strategies

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.training.data import ChannelData
from torchpct.training.module import PercentileModule

LOG_FOLDER = "runs"
DEFAULTS = {
    "accelerator": "cpu",
    "max_steps": 1000,
    "max_epochs": -1,
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "use_distributed_sampler": False,
    "enable_model_summary": False,
    "inference_mode": False,  # a model may take gradients inside its forward pass
    "logger": {
        "class_path": "lightning.pytorch.loggers.TensorBoardLogger",
        "init_args": {"save_dir": LOG_FOLDER, "name": "fit", "default_hp_metric": False},
    },
}
SET_LIMITS = {"fit": "limit_val_batches", "validate": "limit_val_batches", "test": "limit_test_batches"}
_ALWAYS_LOGGED = ("step", "epoch", "train/utility", "train/gradient_norm", "train/skipped_steps")
_PRECISIONS = ("32-true", "32", "64-true", "64", "bf16-mixed", "bf16")
_STRATEGIES = ("auto", "ddp", "ddp_spawn")
_REFUSED_CALLBACKS = {
    callbacks.GradientAccumulationScheduler: "set trainer.accumulate_grad_batches",
    callbacks.StochasticWeightAveraging: "the learning rate already falls to 0, which averages the noise out",
    callbacks.BatchSizeFinder: "set data.batch_size",
    callbacks.LearningRateFinder: "set model.learning_rate",
}


def adapt(stage: str, stated: dict[str, Any]) -> dict[str, Any]:
    """Check the `stated` options of any command, and return those to give the `Trainer` in their place."""
    if str(stated["precision"] or 32) not in _PRECISIONS:
        raise _refusal("precision", stated, "SINRs span too many decades for it", "use 32, 64 or bf16-mixed")
    if stated["barebones"]:
        raise _refusal(
            "barebones", stated, "scores go through Lightning's logging", "set trainer.logger false"
        )
    strategy = stated["strategy"]
    if isinstance(strategy, str) and strategy.partition("_find_unused")[0] not in _STRATEGIES:
        raise _refusal(
            "strategy", stated, "each process needs the whole model and threads of its own", "use ddp"
        )
    for name in ("limit_predict_batches", "fast_dev_run") if stage == "predict" else ():
        if stated[name] not in (None, False) and not _is_unlimited(stated[name]):
            raise _refusal(name, stated, "a result file is whole", "choose samples with data.predict.samples")
    if stage in ("validate", "test") and stated[SET_LIMITS[stage]] == 0:
        raise _refusal(SET_LIMITS[stage], stated, "nothing would be scored", "leave it out")
    # Lightning would pick Apple's GPU.
    on_cpu = stated["accelerator"] == "auto" and not torch.cuda.is_available()
    # `adapt_fit` takes these over, so Lightning must not apply them too.
    unclipped = {"gradient_clip_val": None, "gradient_clip_algorithm": None}
    changes = {"accumulate_grad_batches": 1, "overfit_batches": 0.0, **unclipped}
    return changes | ({"accelerator": "cpu"} if on_cpu else {})


def adapt_fit(stated: dict[str, Any], module: PercentileModule, data: ChannelData) -> dict[str, Any]:
    """As `adapt`, for the options of `fit` alone.

    Lightning does not accumulate or clip gradients under manual optimisation, and cannot repeat part of an
    endless stream. So those options are set on the `module` and the `data`.
    """
    accumulation = checks.whole("trainer.accumulate_grad_batches", stated["accumulate_grad_batches"], 1)
    module.accumulation = data.accumulation = accumulation
    if (clip := stated["gradient_clip_val"]) is not None:
        module.clip = float(checks.within("trainer.gradient_clip_val", clip, 0, 1e30))
    if stated["gradient_clip_algorithm"] not in (None, "norm", "value"):
        raise _refusal("gradient_clip_algorithm", stated, "there are two", "use norm or value")
    module.clip_by_value = stated["gradient_clip_algorithm"] == "value"

    checks.whole("trainer.log_every_n_steps", stated["log_every_n_steps"] or 0, 0)
    if isinstance(interval := stated["val_check_interval"], int | float) and interval <= 0:
        raise _refusal(
            "val_check_interval", stated, "it counts steps", "for none, set limit_val_batches to 0"
        )
    endless = "batches come without end"
    for name in ("overfit_batches", "limit_train_batches", "val_check_interval"):
        if isinstance(stated[name], float) and 0 < stated[name] < 1:
            raise _refusal(name, stated, f"{endless}, so they have no fraction", "give a number of steps")
    data.repeat_after = checks.whole("trainer.overfit_batches", int(stated["overfit_batches"]), 0)
    steps, epochs, epoch_steps = stated["max_steps"], stated["max_epochs"], stated["limit_train_batches"]
    epochs = None if epochs in (None, -1) else checks.whole("trainer.max_epochs", epochs, 1)
    changes: dict[str, Any] = {}
    if epoch_steps is None or _is_unlimited(epoch_steps):
        epoch_steps = steps = checks.whole("trainer.max_steps", steps, 1)
        changes = {"max_epochs": -1, "min_epochs": None, "check_val_every_n_epoch": None}
        for name, unset in changes.items():
            if stated[name] not in (None, unset):
                warnings.warn(
                    f"trainer.{name} has no effect, since {endless}. Count in trainer.max_steps and "
                    "trainer.val_check_interval, or give epochs a length with trainer.limit_train_batches.",
                    stacklevel=1,
                )
    else:
        epoch_steps = checks.whole("trainer.limit_train_batches", epoch_steps, 1)
        if epochs is not None:  # the learning rate must know where the run ends
            steps = epoch_steps * epochs if steps == -1 else min(steps, epoch_steps * epochs)
        if stated["check_val_every_n_epoch"] is not None:
            changes["val_check_interval"] = epoch_steps
    if interval is None or _is_unlimited(interval):
        changes["val_check_interval"] = epoch_steps
    # `BestCheckpoint` writes the checkpoints, so Lightning's are only those that the user asks for.
    own = any(isinstance(each, callbacks.Checkpoint) for each in listed(stated["callbacks"]))
    return changes | {
        "max_steps": checks.whole("trainer.max_steps", steps, 1),
        "enable_checkpointing": own and stated["enable_checkpointing"] is not False,
        "default_root_dir": job_folder(stated["default_root_dir"]),
    }


def job_folder(root: str | None) -> str:
    """Lightning resumes any hpc_ckpt in its root folder under Slurm, so each job has a folder of its own."""
    job = os.environ.get("SLURM_JOB_ID", "job")
    return os.path.join(root or ".", f"slurm_{job}" if "SLURM_NTASKS" in os.environ else "")


def check(trainer: Trainer) -> None:
    """Refuse a device, a strategy or `sync_batchnorm` that cannot work, once "auto" is resolved."""
    if (device := trainer.strategy.root_device.type) not in ("cpu", "cuda"):
        raise InputError(
            f"The accelerator {device} has no complex128, which rates need: use --trainer.accelerator cpu."
        )
    if not isinstance(trainer.strategy, strategies.SingleDeviceStrategy | strategies.DDPStrategy):
        raise InputError(
            f"{type(trainer.strategy).__name__} would split the model: use --trainer.strategy ddp."
        )
    if trainer._accelerator_connector._layer_sync is not None and device == "cpu":
        raise InputError("trainer.sync_batchnorm needs GPUs: leave it out.")


def check_callbacks(given: list[Any], logged: Mapping[str, str | None]) -> None:
    """Refuse a user's callback that could only fail later.

    `logged` are the metrics of this run, each with the mode in which it improves if that is known.
    """
    for callback in given:
        name = type(callback).__name__
        for kind, remedy in _REFUSED_CALLBACKS.items():
            if isinstance(callback, kind):
                raise InputError(f"{name} needs Lightning to step the optimisers. Leave it out: {remedy}.")
        monitors = isinstance(callback, callbacks.EarlyStopping | callbacks.ModelCheckpoint)
        # A callback of the user's own may log more.
        all_from_lightning = all(type(each).__module__.startswith("lightning.") for each in given)
        if monitors and all_from_lightning and callback.monitor not in (None, *_ALWAYS_LOGGED, *logged):
            raise InputError(
                f"{name} monitors {callback.monitor}, which is not logged: use val/gain, with mode: max."
            )
        if monitors and (mode := logged.get(callback.monitor)) not in (None, callback.mode):
            worst = "lowest" if mode == "max" else "highest"
            raise InputError(
                f"{name} would take the {worst} {callback.monitor} for the best: give it mode: {mode}."
            )


def listed(value: Any) -> list[Any]:
    """The values of an option that takes none, one or several, as a list."""
    return value if isinstance(value, list) else [] if value is None else [value]


def _is_unlimited(limit: Any) -> bool:
    """Whether a limit is the fraction 1.0, and not the number 1."""
    return isinstance(limit, float) and limit == 1


def _refusal(name: str, stated: dict[str, Any], reason: str, remedy: str) -> InputError:
    return InputError(f"trainer.{name} cannot be {stated[name]}, since {reason}: {remedy}.")
