"""`torchpct fit|validate|test|predict`: a Lightning CLI."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from jsonargparse import ArgumentError
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, RichProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from torchpct._support import checks
from torchpct.errors import InputError, ModelWarning
from torchpct.io.writing import check_output, writing
from torchpct.learned import checkpoints
from torchpct.methods import table
from torchpct.training import config
from torchpct.training.callbacks import PredictionWriter, ReferenceLines
from torchpct.training.data import ChannelData
from torchpct.training.module import PercentileModule

# Training is one stream of fresh batches, so it is counted in steps and not in epochs.
_TRAINER = {
    "accelerator": "cpu",
    "max_steps": 1000,
    "max_epochs": -1,
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "use_distributed_sampler": False,
    "enable_model_summary": False,
    "logger": {
        "class_path": "lightning.pytorch.loggers.TensorBoardLogger",
        "init_args": {"save_dir": "runs", "name": "fit", "default_hp_metric": False},
    },
}
_NOTICEABLE = 1e-4  # the least loss of val/gain that is worth a warning
# Lightning's warnings about what is deliberate here.
_EXPECTED = (
    "LightningCLI's args parameter",
    r".*LeafSpec",
    r".*resuming from a checkpoint that ended before the epoch ended",
    r".*The dirpath has changed",
    r".*when logging on epoch level in distributed setting",
)


class _CommandLine(LightningCLI):
    status = 0

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--format_version", type=int, default=config.FORMAT, help="Of the config.")
        parser.add_argument(
            "--out",
            type=str | None,
            help="For fit, a .pt file for the best network alone. For predict, the result file.",
        )
        parser.add_argument(
            "--baselines",
            type=list[str],
            default=["matched-filter"],
            help="Methods that fit draws as reference lines on the validation curves.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        stage = self.config.subcommand
        self.options = options = self.config[stage]
        config.check_version(options.format_version, "the command")
        if stage == "fit":
            self._prepare_fit()
            return
        # Scoring and prediction take the whole design from the checkpoint, and leave no logs behind.
        if options.ckpt_path is not None:
            options.model.checkpoint = str(options.ckpt_path)
            options.model.kind = options.model.layers = options.model.width = options.model.start = None
            options.ckpt_path = None
        options.trainer.logger, options.trainer.enable_checkpointing = False, False
        self.save_config_callback = None
        if stage == "predict":
            options.return_predictions = False
            if options.model.checkpoint is None or options.out is None:
                raise InputError("predict needs a network and an output: give --ckpt_path and --out.")

    def _prepare_fit(self) -> None:
        options = self.options
        checks.whole("trainer.max_steps", options.trainer.max_steps, 1)
        if options.out is not None:
            check_output(options.out, (options.model.checkpoint, options.ckpt_path), (".pt",))
        if options.ckpt_path is not None:
            path = checkpoints.locate(options.ckpt_path)
            checkpoints.read(path)
            if "optimizer_states" not in torch.load(path, "cpu", weights_only=True):
                raise InputError(
                    f"{options.ckpt_path} holds only weights, so there is no run to resume. "
                    "To fine-tune them, give it as --model.checkpoint."
                )
            options.ckpt_path = options.model.checkpoint = str(path)
        if not options.trainer.logger:
            # With no run folder, Lightning would write config.yaml into the working directory.
            self.save_config_callback = None
        self._best = ModelCheckpoint(filename="best", monitor="val/gain", mode="max")
        latest = ModelCheckpoint(filename="last", save_on_train_epoch_end=False)
        self.trainer_defaults = self.trainer_defaults | {"callbacks": [self._best, latest]}

    def before_fit(self) -> None:
        # What does not fit is refused before there is a run folder.
        for task in self.datamodule.examples():
            self.model.check(task)
        for name in self.options.baselines:
            table.find(name)
        self._first_gain = fmean(self.model.evaluate(task)[1] for task in self.datamodule.fixed)
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        # The Rich bar would count epochs out of -2.
        callbacks[:] = [TQDMProgressBar() if type(each) is RichProgressBar else each for each in callbacks]
        callbacks.insert(
            0, ReferenceLines(self.datamodule, self.options.baselines, self.options.model.backend)
        )

    def after_fit(self) -> None:
        if not (self.trainer.is_global_zero and (best := self._best.best_model_path)):
            return
        gain = float(self._best.best_model_score or 0)
        print(f"Best checkpoint: {best}, with val/gain {gain:.4f}, from {self._first_gain:.4f} at the start")
        if gain < self._first_gain - _NOTICEABLE:
            warnings.warn(
                "Training made the network worse on the validation sets. Keep the weights that it began "
                "from, or lower model.learning_rate.",
                ModelWarning,
                stacklevel=1,
            )
        if skipped := self.model.skipped_steps:
            print(f"{skipped} of {self.trainer.global_step} steps were skipped for a non-finite gradient.")
        if self.options.out is not None:
            with writing(self.options.out):
                checkpoints.write(self.options.out, checkpoints.contents(Path(best))[checkpoints.KEY])
            print(f"Wrote {self.options.out}")

    def after_validate(self) -> None:
        # A checkpoint does not carry its config, so say what was scored.
        for task in self.datamodule.fixed if self.trainer.is_global_zero else ():
            print(f"{task.name} is {task.utility} on {len(task.network):,} samples of {task.origin}")

    after_test = after_validate

    def before_predict(self) -> None:
        self._writer = PredictionWriter(self.datamodule, self.options.out, self.model)
        self.trainer.callbacks.append(self._writer)  # type: ignore[attr-defined]

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            failures = ", in which some samples failed" * self._writer.failed
            print(f"Wrote {self.options.out} for the utility {self.datamodule.predict_utility}{failures}")
            self.status = int(self._writer.failed)


def main(argv: list[str]) -> int:
    """Run the subcommand that `argv` begins with, and return the exit status."""
    parser = {"exit_on_error": False}
    try:
        with _quiet():
            return _CommandLine(
                PercentileModule,
                ChannelData,
                args=config.inline_configs(argv),
                trainer_defaults=_TRAINER,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                save_config_kwargs={"overwrite": True},
                parser_kwargs={
                    "prog": "torchpct",
                    **parser,
                    **dict.fromkeys(LightningCLI.subcommands(), parser),
                },
            ).status
    except SystemExit as error:
        # Lightning answers Ctrl-C with status 1, which here means that a result was written.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (ArgumentError, MisconfigurationException) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{cause}. See `torchpct {argv[0]} --help`.") from error


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep back Lightning's notes on hardware and hosted services."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _EXPECTED:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
