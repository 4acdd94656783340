"""`torchpct fit|validate|test|predict`: a Lightning CLI."""

import logging
import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError, get_loader
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, RichProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchpct._support import names
from torchpct.errors import InputError, ModelWarning
from torchpct.io.writing import check_output
from torchpct.learned import checkpoints, designs
from torchpct.methods import dispatch
from torchpct.solvers.models import name_of
from torchpct.training import callbacks, config, options
from torchpct.training.assembly import classes_in, take_model_flags, with_key
from torchpct.training.data import ChannelData, Task
from torchpct.training.keeper import Keeper
from torchpct.training.module import PercentileModule, curves_of
from torchpct.training.objective import Score


class _CommandLine(LightningCLI):
    status = 0

    def __init__(self, argv: list[str], scratch: str, **keywords: Any) -> None:
        self._stage, self._scratch = argv[0], scratch
        argv, self._model_flags = take_model_flags(argv)
        super().__init__(PercentileModule, ChannelData, args=config.inline_configs(argv), **keywords)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that runs, since each parser is slow to build."""
        return {self._stage: LightningCLI.subcommands()[self._stage]}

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
            help="Methods that fit draws as reference lines, and that validate and test print.",
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        stage = self.config.subcommand
        self.stated = self.config[stage]
        config.check_version(self.stated.format_version, "the command")
        for key, text in self._model_flags:
            name, *path = key.split(".")
            try:
                value = get_loader("yaml")(text)
            except yaml.YAMLError:
                value = text
            self.stated.model[name] = with_key(self.stated.model[name], path, value)
        if stage == "fit":
            self._prepare_fit()
        else:
            self._prepare_scoring(stage)

    def _prepare_fit(self) -> None:
        stated = self.stated
        if stated.out is not None:
            check_output(stated.out, (stated.model.checkpoint, stated.ckpt_path), (".pt",))
        if stated.ckpt_path is not None:
            path = checkpoints.locate(stated.ckpt_path)
            checkpoints.read(path)
            if "optimizer_states" not in checkpoints.contents(path):
                raise InputError(
                    f"{stated.ckpt_path} holds only weights, so there is no run to resume. "
                    "To fine-tune them, give it as --model.checkpoint."
                )
            stated.ckpt_path = stated.model.checkpoint = str(path)
            folder = options.job_folder(stated.trainer.default_root_dir)
            if "SLURM_RESTART_COUNT" in os.environ and any(folder.glob("hpc_ckpt_*.ckpt")):
                stated.ckpt_path = None  # a requeued job has got further
        if not stated.trainer.logger:
            # With no run folder, Lightning would write config.yaml into the working directory.
            self.save_config_callback = None
        elif stated.trainer.default_root_dir is not None:
            for logger in options.listed(stated.trainer.logger):
                if logger is not True and logger.get("init_args.save_dir") == options.LOG_FOLDER:
                    logger.init_args.save_dir = str(stated.trainer.default_root_dir)

    def _prepare_scoring(self, stage: str) -> None:
        """Scoring and prediction take the whole design from the checkpoint, and leave no logs behind."""
        stated, model = self.stated, self.stated.model
        self._classes = classes_in(model.network) + classes_in(model.start)
        if stated.ckpt_path is not None:
            model.checkpoint, stated.ckpt_path = str(stated.ckpt_path), None
            own = designs.users_part(checkpoints.read(model.checkpoint).design)
            # The config's init_args count only where the checkpoint has none.
            if own is None or own["init_args"] is not None:
                model.kind = model.layers = model.width = model.start = model.step_width = None
                model.network = self._classes if own and self._classes else None
        stated.trainer.logger, self.save_config_callback = False, None
        if stage == "predict":
            stated.return_predictions = False
            if (model.checkpoint is None and model.network is None) or stated.out is None:
                raise InputError("predict needs a network and an output: give --ckpt_path and --out.")

    def instantiate_trainer(self, **changes: Any) -> Trainer:
        stage = str(self.subcommand)
        stated = dict(self.config_init[stage].trainer.items())
        changes |= options.adapt(stage, stated)
        self._given = list(options.listed(stated["callbacks"]))
        if stage == "fit":
            changes |= options.adapt_fit(stated, self.model, self.datamodule)
        else:
            # Under Slurm, Lightning would score any hpc_ckpt in its root folder in place of our weights.
            changes |= {"default_root_dir": self._scratch, "enable_checkpointing": False}
            changes["callbacks"] = [each for each in self._given if not isinstance(each, Checkpoint)]
        try:
            trainer = super().instantiate_trainer(**changes)
        except (ValueError, TypeError) as error:
            raise MisconfigurationException(error) from error
        options.check(trainer)
        self._callbacks = trainer.callbacks  # type: ignore[attr-defined]
        self._callbacks.append(callbacks.Quiet())
        return trainer

    def before_fit(self) -> None:
        # What does not fit is refused before there is a run folder.
        model, data, trainer, stated = self.model, self.datamodule, self.trainer, self.stated.trainer
        examples = data.examples()
        for task in examples + data.fixed:
            model.check(task)
        model.check_trainable(examples[0])
        sets = options.within_limit(data.fixed, trainer.limit_val_batches)
        logged = curves_of({task.name: Score(0, 0, 1) for task in data.fixed})
        options.check_callbacks(
            self._given, {"step", "epoch", "train/utility", "train/gradient_norm", *logged}
        )
        if trainer.is_global_zero:
            self._callbacks.insert(0, callbacks.ReferenceLines(self._score_baselines(sets), len(sets)))
        # The Rich bar would count epochs out of -2.
        self._callbacks[:] = [
            TQDMProgressBar() if type(each) is RichProgressBar else each for each in self._callbacks
        ]
        keeps = stated.enable_checkpointing is not False and not stated.fast_dev_run
        self._callbacks.append(
            Keeper(data, self.stated.out, str(stated.default_root_dir or ".") if keeps else None)
        )

    def before_validate(self) -> None:
        self._warn_if_untrained()
        self.datamodule.setup(self.subcommand)
        limit = (
            self.trainer.limit_test_batches if self.subcommand == "test" else self.trainer.limit_val_batches
        )
        self._sets = options.within_limit(self.datamodule.fixed, limit)
        for task in self._sets:
            self.model.check(task)
        self._baselines = self._score_baselines(self._sets) if self.trainer.is_global_zero else {}

    def after_validate(self) -> None:
        # A checkpoint does not carry its config, so say what was scored.
        prefix, metrics = "test" if self.subcommand == "test" else "val", self.trainer.callback_metrics
        label = Path(self.model.checkpoint).name if self.model.checkpoint else name_of(self.model.network)
        for task in self._sets if self.trainer.is_global_zero else ():
            print(f"{task.name} is {task.utility} on {len(task.network):,} samples of {task.origin}")
            tag = f"{prefix}/{task.name}"
            rows = [(label, Score(float(metrics[tag]), 0, float(metrics.get(f"{tag}_infeasible", 0))))]
            rows += [(name, each[task.name]) for name, each in self._baselines.items() if task.name in each]
            for name, row in rows:
                missed = f"  {row.infeasible:.1%} infeasible" if row.infeasible else ""
                print(f"  {name:<{max(len(name) for name, _ in rows)}}  {row.utility:.6g}{missed}")
        self.status = int(any(metrics.get(f"{prefix}/{task.name}_infeasible") for task in self._sets))

    before_test, after_test = before_validate, after_validate

    def before_predict(self) -> None:
        self._warn_if_untrained()
        self.datamodule.setup("predict")
        model = self.model
        inputs = () if model.checkpoint is None else (checkpoints.locate(model.checkpoint),)
        marks = [*map(checkpoints.fingerprint, inputs), *map(names.fingerprint, self._classes)]
        mark = repr((marks, designs.design_of(model.network), model.settings.backend, self.trainer.precision))
        self._callbacks.append(callbacks.PredictionWriter(self.datamodule, self.stated.out, mark, inputs))

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            self.status = int(self.trainer.callback_metrics[callbacks.PredictionWriter.FAILED])
            failures = ", in which some samples failed" * self.status
            print(f"Wrote {self.stated.out} for the utility {self.datamodule.predict_utility}{failures}")

    def _warn_if_untrained(self) -> None:
        if self.model.checkpoint is None and any(weight.requires_grad for weight in self.model.parameters()):
            message = "runs with the weights that it is built with. For trained ones, give --ckpt_path."
            warnings.warn(f"{name_of(self.model.network)} {message}", ModelWarning, stacklevel=1)

    def _score_baselines(self, tasks: list[Task]) -> dict[str, dict[str, Score]]:
        """Each baseline's score on each set that it can run."""
        scores: dict[str, dict[str, Score]] = {}
        for name in self.stated.baselines:
            dispatch.resolve(name)
            for task in tasks:
                try:
                    found = callbacks.score_method(name, task, self.stated.model.backend)
                except InputError as error:
                    warnings.warn(f"{task.name} has no score for the baseline {name}. {error}", stacklevel=1)
                else:
                    scores.setdefault(name, {})[task.name] = found
        return scores


def main(argv: list[str]) -> int:
    """Run the subcommand that `argv` begins with, and return the exit status."""
    parser = {"exit_on_error": False}
    try:
        with _quiet(), _working_directory_first(), tempfile.TemporaryDirectory() as scratch:
            return _CommandLine(
                argv,
                scratch,
                trainer_defaults=options.DEFAULTS,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                save_config_kwargs={"overwrite": True},
                parser_kwargs={"prog": "torchpct", **parser, argv[0]: parser},
            ).status
    except SIGTERMException:
        return 128 + signal.SIGTERM  # Lightning's own status is 0, as if the run had finished
    except SystemExit as error:
        # Lightning answers Ctrl-C with status 1, which here means that a result was written.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (ArgumentError, MisconfigurationException) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{cause}. See `torchpct {argv[0]} --help`.") from error


@contextmanager
def _working_directory_first() -> Iterator[None]:
    """Let Lightning, and the processes that it spawns, import the user's modules as we do."""
    sys.path.insert(0, folder := os.getcwd())
    try:
        yield
    finally:
        sys.path.remove(folder)


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep back Lightning's notes on hardware and hosted services."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        callbacks.ignore_expected_warnings()
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
