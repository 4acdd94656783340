"""`torchpct fit|validate|test|predict`: a Lightning CLI."""

import functools
import logging
import operator
import os
import signal
import sys
import tempfile
import typing
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentError, Namespace
from lightning import Trainer
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, RichProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchpct._support import names
from torchpct._support.atomic import local_path, writing
from torchpct.errors import InputError, ModelWarning
from torchpct.io.writing import check_output
from torchpct.learned import checkpoints, designs
from torchpct.learned.provenance import Provenance
from torchpct.methods import dispatch
from torchpct.methods.solving import solve
from torchpct.network import units
from torchpct.solvers.models import name_of
from torchpct.training import callbacks, config, scores, storage, trainer_options
from torchpct.training.best_checkpoint import BestCheckpoint
from torchpct.training.data import ChannelData
from torchpct.training.model_building import classes_in
from torchpct.training.module import PercentileModule
from torchpct.training.optimisers import check_schedulers
from torchpct.training.recipe import recipe_digest
from torchpct.training.unused_keys import DESIGN_KEYS, unused_keys

logger = logging.getLogger(__name__)


class _CommandLine(LightningCLI):
    """Parses and runs one command. Lightning calls `before_COMMAND` and `after_COMMAND` around it.

    Attributes:
        stated: the command's keys, from its configs and flags.
        status: the exit status: 1 if a scored sample is infeasible or a predicted one failed, and else 0.
    """

    status = 0

    def __init__(self, argv: list[str], cleanup: ExitStack, **keywords: Any) -> None:
        self._stage, self._cleanup = argv[0], cleanup
        argv, self._model_flags = config.split_model_flags(argv)
        super().__init__(PercentileModule, ChannelData, args=config.inline_configs(argv), **keywords)

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that runs, since each parser is slow to build."""
        return {self._stage: LightningCLI.subcommands()[self._stage]}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        _prefer_whole_numbers(parser)
        parser.add_optimizer_args((torch.optim.Optimizer,))
        parser.add_lr_scheduler_args()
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
        """Parse, check the config's version, apply the model's flags, and prepare the command."""
        super().parse_arguments(parser, args)
        self.stated = stated = self.config[self._stage]
        config.check_version(stated.format_version, "the command")
        for (name, *path), value in self._model_flags:
            stated.model[name] = config.with_key(stated.model[name], path, value)
        self._inputs = [local_path(path) for path in (stated.ckpt_path, stated.model.checkpoint) if path]
        self._as_given = stated.clone()
        self._overridden: list[str] = []  # the keys whose place something else takes
        if stated.ckpt_path is not None and stated.model.checkpoint not in (None, stated.ckpt_path):
            self._overridden.append("model.checkpoint")
        if self._stage == "fit":
            self._prepare_fit()
        else:
            self._prepare_scoring()

    def _prepare_fit(self) -> None:
        """Check the output and the run to resume, and put the logs under `trainer.default_root_dir`."""
        stated, root = self.stated, self.stated.trainer.default_root_dir
        storage.resolve(root or ".")  # which refuses a URL that cannot be opened
        if stated.out is not None:
            check_output(stated.out, self._inputs, (".pt",))
        if stated.ckpt_path is not None:
            path = checkpoints.locate(stated.ckpt_path)
            checkpoints.read(path)
            if "optimizer_states" not in checkpoints.contents(path):
                raise InputError(
                    f"{stated.ckpt_path} holds only weights, so there is no run to resume. "
                    "To fine-tune them, give it as --model.checkpoint."
                )
            stated.ckpt_path = stated.model.checkpoint = str(path)
            if "SLURM_RESTART_COUNT" in os.environ:
                folder = trainer_options.job_folder(root)
                if get_filesystem(folder).glob(os.path.join(folder, "hpc_ckpt_*.ckpt")):
                    stated.ckpt_path = None  # a requeued job has got further
        for each in trainer_options.listed(stated.trainer.logger):
            if not isinstance(each, bool) and (folder := each.get("init_args.save_dir")):
                storage.resolve(folder)
                if root is not None and folder == trainer_options.LOG_FOLDER:
                    each.init_args.save_dir = str(root)

    def _prepare_scoring(self) -> None:
        """Scoring and prediction take the whole design from the checkpoint, and leave no logs behind."""
        stated, model = self.stated, self.stated.model
        self._classes = classes_in(model.network) + classes_in(model.start)
        if stated.ckpt_path is not None:
            model.checkpoint, stated.ckpt_path = str(stated.ckpt_path), None
            own = designs.users_part(checkpoints.read(model.checkpoint).design)
            # The config's init_args count only where the checkpoint has none.
            if own is None or own["init_args"] is not None:
                if isinstance(model.network, dict) and own and model.network.get("init_args"):
                    self._overridden.append("model.network.init_args")
                elif model.network and not own:
                    self._overridden.append("model.network")
                model.update(Namespace(dict.fromkeys(DESIGN_KEYS)))
                model.network = self._classes if own and self._classes else None
        stated.trainer.logger, self.save_config_callback = False, None
        if self._stage == "predict":
            self._overridden += ["return_predictions"] if stated.return_predictions else []
            stated.return_predictions = False
            if (model.checkpoint is None and model.network is None) or stated.out is None:
                raise InputError("predict needs a network and an output: give --ckpt_path and --out.")

    def instantiate_trainer(self, **changes: Any) -> Trainer:
        """The `Trainer`, with the options that `trainer_options` checks and adapts."""
        stage, stated = self._stage, dict(self.config_init[self._stage].trainer.items())
        changes |= trainer_options.adapt(stage, stated)
        self._users_callbacks = callbacks_given = list(trainer_options.listed(stated["callbacks"]))
        if stage == "fit":
            changes |= trainer_options.adapt_fit(stated, self.model, self.datamodule)
        else:
            # Under Slurm, Lightning would score any hpc_ckpt in its root folder in place of our weights.
            with writing("a temporary folder"):
                empty = self._cleanup.enter_context(tempfile.TemporaryDirectory())
            changes |= {"default_root_dir": empty, "enable_checkpointing": False}
            changes["callbacks"] = [each for each in callbacks_given if not isinstance(each, Checkpoint)]
        try:
            trainer = super().instantiate_trainer(**changes)
        except (ValueError, TypeError) as error:
            raise MisconfigurationException(error) from error
        trainer_options.check(trainer)
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = storage.AtomicCheckpointIO()
        folder = getattr(trainer.logger, "save_dir", None) or trainer.default_root_dir
        self._cleanup.enter_context(storage.reporting_log_failures(folder))
        if stage != "predict":
            # The data module applies the limit, so that baselines are scored on the same sets.
            self.datamodule.set_limit = limit = getattr(trainer, trainer_options.SET_LIMITS[stage])
            setattr(trainer, trainer_options.SET_LIMITS[stage], float(limit > 0))
        self._callbacks = trainer.callbacks  # type: ignore[attr-defined]
        self._callbacks.append(callbacks.MessageFilters())
        return trainer

    def before_fit(self) -> None:
        """Refuse what cannot be trained before there is a run folder, and add the package's callbacks."""
        model, data, stated = self.model, self.datamodule, self.stated.trainer
        examples, sets = data.examples(), data.evaluation_sets
        for task in examples + sets:
            model.check(task)
        model.check_trainable(examples[0])
        tags = ["gain", *(task.name + suffix for task in sets for suffix in scores.FIGURES)]
        tags = [*tags, "loss"] if model.loss else [tag for tag in tags if not tag.endswith("_loss")]
        logged = {f"{prefix}/{tag}": None for prefix in scores.FIT_PREFIXES for tag in tags}
        modes = logged | {"val/gain": "max"} | ({"val/loss": "min"} if model.loss else {})
        trainer_options.check_callbacks(
            self._users_callbacks, modes | ({"train/loss": "min"} if model.loss else {})
        )
        specs = (self.config_init.fit.get(key) for key in ("optimizer", "lr_scheduler"))
        model.optimizer_spec, model.scheduler_spec = (spec.as_dict() if spec else None for spec in specs)
        if model.optimizer_spec or model.scheduler_spec:
            check_schedulers(model.configure_optimizers()[1], self.trainer.max_steps, modes)
        self._callbacks.insert(0, callbacks.ReferenceLines(self._score_baselines(), len(sets)))
        # The Rich bar would count epochs out of -2.
        self._callbacks[:] = [
            TQDMProgressBar() if type(each) is RichProgressBar else each for each in self._callbacks
        ]
        saves = stated.enable_checkpointing is not False and not stated.fast_dev_run
        root = str(stated.default_root_dir or ".") if saves else None
        run = Provenance(recipe_digest(self._as_given), (torch.initial_seed(), self.stated.data.seed))
        self._callbacks.append(BestCheckpoint(data, self.stated.out, root, run))
        self._note_what_is_unused()

    def before_validate(self) -> None:
        """Check the evaluation sets against the model, and score the baselines."""
        self.datamodule.setup(self._stage)
        for task in self.datamodule.evaluation_sets:
            self.model.check(task)
        self._baselines = self._score_baselines()
        self._note_what_is_unused()

    def after_validate(self) -> None:
        """Print each set's scores beside the baselines'. A checkpoint holds no config, so name the data."""
        prefix, metrics = "test" if self._stage == "test" else "val", self.trainer.callback_metrics
        label = Path(self.model.checkpoint).name if self.model.checkpoint else name_of(self.model.network)
        rows: list[tuple[str, Any]] = [(label, metrics)]
        rows += [(name, scores.metrics_of(each, prefix)) for name, each in self._baselines.items()]
        width, sets = max(len(name) for name, _ in rows), self.datamodule.evaluation_sets
        for task in sets if self.trainer.is_global_zero else ():
            print(f"{task.name} is {task.utility} on {len(task.network):,} samples of {task.origin}")
            for name, found in rows:
                if text := scores.describe(found, f"{prefix}/{task.name}"):
                    print(f"  {name:<{width}}  {text}")
        self.status = int(any(metrics.get(f"{prefix}/{task.name}_infeasible") for task in sets))

    before_test, after_test = before_validate, after_validate

    def before_predict(self) -> None:
        """Add the writer, with a fingerprint of the weights, code and settings that allows resuming."""
        self.datamodule.setup("predict")
        model = self.model
        inputs = () if model.checkpoint is None else (checkpoints.locate(model.checkpoint),)
        code = [*map(checkpoints.fingerprint, inputs), *map(names.fingerprint, self._classes)]
        identity = code, designs.design_of(model.network), model.settings.backend, self.trainer.precision
        writer = callbacks.PredictionWriter(self.datamodule, self.stated.out, repr(identity), inputs)
        self._callbacks.append(writer)
        self._note_what_is_unused()

    def after_predict(self) -> None:
        if self.trainer.is_global_zero:
            self.status = int(self.trainer.callback_metrics[callbacks.PredictionWriter.FAILED])
            failures = ", in which some samples failed" * self.status
            print(f"Wrote {self.stated.out} for the utility {self.datamodule.predict_utility}{failures}")

    def _note_what_is_unused(self) -> None:
        """Name the keys that have no effect on this command, and warn of scoring untrained weights."""
        model, defaults = self.model, self._parser(self._stage).get_defaults()
        keys = unused_keys(self._stage, self._as_given, defaults, designs.design_of(model.network))
        if (keys := keys + self._overridden) and self.trainer.is_global_zero:
            logger.info(f"Here {self._stage} does not use {', '.join(keys)}.")
        untrained = model.checkpoint is None and any(weight.requires_grad for weight in model.parameters())
        if untrained and self._stage != "fit":
            message = "runs with the weights that it is built with. For trained ones, give --ckpt_path."
            warnings.warn(f"{name_of(model.network)} {message}", ModelWarning, stacklevel=1)

    @torch.no_grad()
    def _score_baselines(self) -> dict[str, dict[str, scores.Score]]:
        """Each baseline's score on each evaluation set that it can run. Only the first process needs them."""
        found: dict[str, dict[str, scores.Score]] = {}
        for name in self.stated.baselines if self.trainer.is_global_zero else ():
            dispatch.resolve(name)
            for task in self.datamodule.evaluation_sets:
                try:
                    solution = solve(
                        task.network,
                        task.utility,
                        name,
                        backend=self.stated.model.backend,
                        robust=str(task.design),
                    )
                except InputError as error:
                    warnings.warn(f"{task.name} has no score for the baseline {name}. {error}", stacklevel=1)
                    continue
                beams = units.to_beams(task.network, solution.beamformers)
                status = torch.tensor([each._code for each in solution.status], device=beams.device)
                found.setdefault(name, {})[task.name] = scores.score(task, beams, status)
        return found


def _prefer_whole_numbers(parser: LightningArgumentParser) -> None:
    """Make each option that takes an int or a float try the int first.

    typing's cache takes Union[float, int] for Union[int, float], so the order in Lightning's annotations
    depends on what was imported before. With the float first, a limit of 1 batch would become 1.0, which to
    Lightning means all of them.
    """
    for action in parser._actions:
        kinds = typing.get_args(vars(action).get("_typehint"))
        if int in kinds and float in kinds and kinds.index(float) < kinds.index(int):
            vars(action)["_typehint"] = functools.reduce(operator.or_, kinds, int)


def main(argv: list[str]) -> int:
    """Run the subcommand that `argv` begins with, and return the exit status.

    It is 0, 1 as in `_CommandLine.status`, 2 if another process failed, or 143 after SIGTERM. Bad input
    raises `InputError`, and Ctrl-C raises `KeyboardInterrupt`.
    """
    parser = {"exit_on_error": False}
    try:
        with _lightning_environment() as cleanup:
            return _CommandLine(
                argv,
                cleanup,
                trainer_defaults=trainer_options.DEFAULTS,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                save_config_callback=storage.AtomicConfigSaver,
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
    except RuntimeError as error:
        if getattr(rank_zero_only, "rank", 0) and "by peer" in str(error):
            return 2  # the process that closed the connection has said why
        raise


@contextmanager
def _lightning_environment() -> Iterator[ExitStack]:
    """Hide Lightning's notes on hardware and hosted services, and let it import from the working directory.

    The stack that it yields undoes both, and anything that is added to it.
    """
    with warnings.catch_warnings(), ExitStack() as cleanup:
        callbacks.ignore_expected_warnings()
        for notes in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            cleanup.callback(notes.setLevel, notes.level)
            notes.setLevel(logging.WARNING)
        sys.path.insert(0, os.getcwd())
        cleanup.callback(sys.path.remove, sys.path[0])
        yield cleanup
