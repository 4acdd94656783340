"""The Lightning module: the training step, the optimisers, evaluation and the logs."""

import warnings
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchpct._support import checks
from torchpct.errors import InputError, ModelWarning
from torchpct.learned import checkpoints, designs
from torchpct.learned.distributed import Distributed
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered, Problem, Trace, is_layered, single_step, zero_with_gradients
from torchpct.learned.stochastic import UnrolledStochastic
from torchpct.methods.solving import solve
from torchpct.network import rates, units
from torchpct.network.robust import StochasticProblem
from torchpct.solution import Solution
from torchpct.solvers.initialisers import matched_filter
from torchpct.solvers.models import Output, check_unchanged, evaluating, name_of, output_of
from torchpct.training import optimisers
from torchpct.training.data import Task
from torchpct.training.losses import constraint_penalty, stochastic_loss, utility_loss
from torchpct.training.model_building import build_model
from torchpct.training.own_loss import OwnLoss
from torchpct.training.scores import FIT_PREFIXES, Score, metrics_of, score
from torchpct.updates.interface import Settings


class PercentileModule(LightningModule):
    """Trains a network to maximise the utility, with no labels, or to minimise a loss of your own.

    Args:
        kind: duality, power, unrolled-mqft, unrolled-wmse, unrolled-stochastic, distributed, mlp, gnn or
            unfolded-wmmse. The default is the checkpoint's, or duality.
        layers: duality layers, steps of an unrolled network, or rounds of distributed. The default is 16, 3
            or 2, and a reference model has its own.
        width: of the duality layers' controller. The default is 32.
        start: of an unrolled network: matched-filter, scalars (the default), duality, or your own model,
            written as for `network`.
        checkpoint: weights to begin from: a file, or the name of a shipped model. A model without
            V-updates, given to an unrolled one, becomes its start.
        backend: of the V-updates, native or cvxpylayers.
        learning_rate: the peak, after a short warm-up and before a linear fall to 0 at the last step.
        start_learning_rate: the same for an unrolled network's start, if it differs.
        depths: numbers of layers to train with in turn, so that each gives a good answer.
        general: whether duality layers take every utility and setting, as new ones do. True makes those
            of a checkpoint of format 1 do so.
        network: your own model in place of `kind`: mine.Mine, or {class_path: mine.Mine, init_args: {...}}.
        step_width: of the controller of an unrolled network's steps. The default is 32. With 0, each layer
            has two scalars instead.
        loss: your own, as {import: mine.loss}: a function (network, utility, output) -> [sample] to minimise.
    """

    def __init__(
        self,
        kind: str | None = None,
        layers: int | None = None,
        width: int | None = None,
        start: dict | str | None = None,
        checkpoint: str | None = None,
        backend: str = "native",
        learning_rate: float = 0.005,
        start_learning_rate: float | None = None,
        depths: list[int] | None = None,
        network: dict | list[str] | str | None = None,
        step_width: int | None = None,
        general: bool | None = None,
        loss: dict | str | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        stated = {"kind": kind, "layers": layers, "width": width, "start": start, "network": network}
        self.network = build_model(stated | {"step_width": step_width, "general": general}, checkpoint)
        for part in self.modules():
            if isinstance(part, Duality):
                part.truncate = True
        self.checkpoint, self.settings, self.skipped_steps = checkpoint, Settings(backend), 0
        self.accumulation = 1  # the parts into which a batch is cut, whose gradients are added
        self.clip, self.clip_by_value = 0.1, False
        self.scores: dict[str, Score] = {}  # of the latest validation or test, by set
        self._step_sizes: dict[str, Tensor] = {}  # those that a controller chose on the first set
        self.loss = None if loss is None else OwnLoss(loss)
        self.optimizer_spec: optimisers.Spec = None
        self.scheduler_spec: optimisers.Spec = None
        self._watched_step = -1  # that of the latest validation which a scheduler was told of
        rate, start_rate = _learning_rate("learning_rate", learning_rate), start_learning_rate
        if start_rate is not None:
            start_rate = _learning_rate("start_learning_rate", start_rate)
        self._rates = rate, start_rate
        frozen = (rate if start_rate is None else start_rate) == 0
        if frozen and isinstance(first := getattr(self.network, "start", None), nn.Module):
            first.requires_grad_(False).eval()  # which saves its backward pass, and holds its statistics
        least = 0 if isinstance(self.network, Distributed) else 1  # its stations can work without messages
        self._depths = [checks.whole("An entry of depths", depth, least) for depth in depths or []]
        self._seed = torch.initial_seed()

    def check_trainable(self, task: Task) -> None:
        """Refuse a model that `fit` cannot train on this task, or could not save."""
        name = name_of(self.network)
        if not any(weight.requires_grad for weight in self.parameters()):
            raise InputError(
                f"{name} has no parameters to train. Give it as model.start, or to `torchpct test`."
            )
        if isinstance(self.network, UnrolledStochastic):
            _check_stochastic_steps(self.network, task)
        if isinstance(self.network, Duality) and task.utility._divides_by_power and self.loss is None:
            raise InputError(
                "Duality layers steer by the rates alone, so they cannot learn to save power for an "
                "efficiency: set model.kind to gnn or unrolled-mqft."
            )
        if self._depths and not is_layered(self.network):
            raise InputError(f"model.depths is for duality layers and V-updates, not {name}: set it to null.")
        if self.loss is not None or not is_layered(self.network):
            with evaluating(self.network):
                _, output = self._run(task, self._problem(task))
                reached = output.beams if self.loss is None else self._own_loss(task, output)
            changed = output.changed is not None and output.changed.channel.requires_grad
            if not (reached.requires_grad or (changed and self.loss is None)):
                raise InputError(
                    f"No gradient reaches the parameters of {name} from its "
                    f"{'beamformers' if self.loss is None else 'loss'}: compute that in PyTorch, without "
                    "detach(), numpy() or no_grad()."
                )
        checkpoints.describe(self.network)

    def check(self, task: Task) -> None:
        """Refuse a task that the model cannot run or the utility cannot score."""
        task.design.check(task.network)
        if self.loss is not None and task.name == "loss":
            raise InputError("A set cannot be called loss, which is the mean loss over all sets: rename it.")
        if self.loss or not is_layered(self.network) or designs.users_part(designs.design_of(self.network)):
            self.evaluate(task.with_network(task.network[:2]))
            return
        system, utility = units.build_problem(task.network, task.utility)
        self.network.check(system)
        if not utility._subtracts_power:
            rates.utility_of_rates(system, utility, torch.ones_like(system.serving, dtype=torch.float64))

    @torch.no_grad()
    def evaluate(self, task: Task) -> Score:
        """The score that the model has in `solve`, whatever the precision of its training."""
        task = task.with_network(task.network.to(self.device))
        with evaluating(self.network), torch.autocast(self.device.type, enabled=False):
            problem = self._problem(task)
            result, output = self._run(task, problem)
            chosen = dict(result.steps or {})
            if task.design.stochastic and isinstance(self.network, UnrolledStochastic):
                quiet = warnings.catch_warnings(action="ignore", category=ModelWarning)
                with quiet, self.network.recording(chosen):
                    solution = self.predict_step(task)
                output = output._replace(beams=units.to_beams(task.network, solution.beamformers))
            self._step_sizes = self._step_sizes or chosen
            found = score(task, output.beams, result.status, output.changed)
            if self.loss is not None:
                found.figures["_loss"] = self._own_loss(task, output).mean().item()
            return found

    def configure_optimizers(self) -> Any:
        """The optimisers, and the schedulers of a config's `lr_scheduler`."""
        built = optimisers.build_optimisers(self.get_submodule("network"), *self._rates, self.optimizer_spec)
        self._peak_rates = [group["lr"] for optimiser in built for group in optimiser.param_groups]
        return built, optimisers.build_schedulers(built, self.scheduler_spec)

    def training_step(self, task: Task) -> None:
        """Accumulate the gradient over the parts of a batch, and take one optimiser step."""
        # Dropout and the like depend on the step alone, so that a resumed run is the unbroken one.
        seeds = np.random.SeedSequence((self._seed, self.global_step, self.global_rank))
        torch.manual_seed(int(seeds.generate_state(1)[0]))
        samples = len(task.network)
        size = -(-samples // self.accumulation)
        parts = [task.network[first : first + size] for first in range(0, samples, size)]
        shares = [self._backward(task.with_network(part), len(part) / samples) for part in parts]
        final, loss = torch.stack(shares).sum(0)
        norm = self._optimiser_step()
        logs = {"utility": final, "gradient_norm": norm, "skipped_steps": self.skipped_steps}
        logs |= {} if self.loss is None else {"loss": loss}
        self.log_dict({f"train/{name}": float(value) for name, value in logs.items()})
        self.log("step", float(self.global_step))

    def on_train_batch_end(self, *batch: Any) -> None:
        # Asking to stop makes Lightning validate, so that callbacks see the last weights' score.
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_validation_epoch_start(self) -> None:
        self.scores, self._step_sizes = {}, {}

    def validation_step(self, task: Task) -> None:
        self.scores[task.name] = self.evaluate(task)

    def on_validation_epoch_end(self) -> None:
        logs = metrics_of(self.scores, "val")
        if self.trainer.state.fn == "fit":
            logs = self.validation_metrics() | {"step": float(self.global_step)}
            self._log_step_histograms()
            # A resumed run may validate its first step again.
            if not self.trainer.sanity_checking and self.global_step > self._watched_step:
                self._watched_step = self.global_step
                optimisers.step_schedulers(self._schedulers, logs)
        for name, value in logs.items():
            self.log(name, value, prog_bar=name in ("val/gain", "val/loss"))

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step

    def on_test_epoch_end(self) -> None:
        self.log_dict(metrics_of(self.scores, "test"))

    def predict_step(self, task: Task) -> Solution:
        with torch.autocast(self.device.type, enabled=False):
            return solve(
                task.network,
                task.utility,
                self.network,
                backend=self.settings.backend,
                robust=str(task.design),
            )

    def validation_metrics(self) -> dict[str, float]:
        """What `fit` logs at a validation: the latest scores, and the means of the learned step sizes."""
        steps = self.network.step_parameters() if isinstance(self.network, Layered) else {}
        steps |= {name: chosen.mean().item() for name, chosen in self._step_sizes.items()}
        logs = {f"steps/{name}": value for name, value in steps.items()}
        return metrics_of(self.scores, *FIT_PREFIXES) | logs

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.describe(self.network)
        checkpoint["skipped_steps"] = self.skipped_steps
        if any(self._optimisation):
            checkpoint["optimisation"] = self._optimisation

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoints.parse(checkpoint.get(checkpoints.KEY), str(self.trainer.ckpt_path))
        if saved.design != designs.design_of(self.network):
            raise InputError(
                f"The run to resume has the design {saved.design}: use the config.yaml beside it."
            )
        if (used := checkpoint.get("optimisation", [None, None])) != self._optimisation:
            optimiser, scheduler = (name or "the default" for name in used)
            raise InputError(
                f"The run to resume has {optimiser} as its optimizer and {scheduler} as its lr_scheduler: "
                "use the config.yaml beside it, or begin anew from its weights with --model.checkpoint."
            )
        saved.fill(self.network)
        self._watched_step = checkpoint["global_step"]
        self.skipped_steps = checkpoint["skipped_steps"]

    @property
    def _optimisation(self) -> list[str | None]:
        """The classes of a config's optimiser and scheduler, which a resumed run must keep."""
        return [spec["class_path"] if spec else None for spec in (self.optimizer_spec, self.scheduler_spec)]

    @property
    def _schedulers(self) -> list[Any]:
        return [config.scheduler for config in self.trainer.lr_scheduler_configs]

    def _log_step_histograms(self) -> None:
        """Give TensorBoard a histogram, over the links, of each step size that a controller chose."""
        for writer in (each.experiment for each in self.loggers if isinstance(each, TensorBoardLogger)):
            for name, chosen in self._step_sizes.items():
                if chosen.isfinite().all():
                    writer.add_histogram(f"steps_by_link/{name}", chosen, self.global_step, bins=30)

    def _problem(self, task: Task) -> Problem:
        """The task as the model sees it, which is without the true channel."""
        stated = task.seen, task.utility
        return Problem(*units.build_problem(*stated), settings=self.settings, stated=stated)

    def _run(self, task: Task, problem: Problem, depth: int | None = None) -> tuple[Trace, Output]:
        """The model's trace and its output. That of one of the package's models has no `returned`."""
        if is_layered(self.network):
            result = self.network.trace(problem, depth)
            return result, Output(None, result.beams)
        system, exact = problem.system, task.network.true_channel is None and not task.network._has_error
        output = output_of(self.network, task.seen, task.utility, system, exact)
        if isinstance(self.network, Layered):
            check_unchanged(self.network, output)
        if output.changed is not None:
            system, _ = units.build_problem(output.changed, task.utility)
        return single_step(system, output.beams), output

    def _own_loss(self, task: Task, output: Output) -> Tensor:
        """The user's loss [S] of what their model returned, or of a package model's beamformers."""
        assert self.loss is not None
        own = output.returned
        return self.loss(task, units.to_beamformers(task.network, output.beams) if own is None else own)

    def _backward(self, task: Task, share: float) -> Tensor:
        """Add this share of the loss's gradient. Return the same share of the last mean utility and the loss.

        The rates in both are those on the task's true channel if it has one, and else the promised ones.
        Under "mean" and "outage" they are the design's, on true channels that are drawn from the error, and
        only the model's final beams count. A user's loss takes the place of the whole loss.
        """
        problem = self._problem(task)
        system, utility, design = problem.system, problem.utility, task.design
        if isinstance(self.network, Layered):
            self.network.coverage.add(system, utility)
        depth = self._depths[self.global_step % len(self._depths)] if self._depths else None
        on_truth = task.network.true_channel is not None and not design.stochastic
        keep_beams = on_truth or utility._divides_by_power
        result, output = self._run(task, problem._replace(keep_beams=keep_beams), depth)
        if design.stochastic:
            drawing = StochasticProblem(task.seen, system, utility, design, int(torch.randint(2**62, ())))
            if isinstance(self.network, UnrolledStochastic):
                output = output._replace(beams=self.network.refine(drawing, output.beams))
            loss, final = stochastic_loss(drawing.reseeded(1), output.beams)
        else:
            if on_truth:
                actual = [task.true_rates(system, beams) for beams in result.layer_beams]
                result = result._replace(rates=torch.stack(actual), proposed_rates=None)
            # A rejected step's power is not known, so its rates do not give its efficiency.
            proposed = None if utility._divides_by_power else result.proposed_rates
            achieved = result.rates if proposed is None else proposed
            loss = utility_loss(system, utility, achieved, result.costs(system), result.layer_beams)
            final = rates.utility_of_rates(system, utility, result.rates[-1], result.beams)
        if self.loss is not None:
            loss = self._own_loss(task, output).mean()
        elif system.power.cones is not None and not is_layered(self.network):
            loss = loss + constraint_penalty(system, result.beams)
        self.manual_backward(share * loss + zero_with_gradients(self))
        return share * torch.stack([final.mean(), loss]).detach()

    def _optimiser_step(self) -> Tensor:
        """Clip the gradient, set the scheduled learning rates and step. Return the norm before clipping.

        A gradient that is not finite is dropped, and the step is counted as skipped.

        A `clip` of 0 means no clipping.
        """
        gradients = [weight.grad for weight in self.parameters() if weight.grad is not None]
        norm = nn.utils.get_total_norm(gradients)
        if not norm.isfinite():
            # DDP has averaged the gradients, so every process skips together.
            self.skipped_steps += 1
            self.zero_grad()
        elif self.clip and self.clip_by_value:
            for gradient in gradients:
                entries = torch.view_as_real(gradient) if gradient.is_complex() else gradient
                entries.clamp_(-self.clip, self.clip)
        elif self.clip:
            nn.utils.clip_grads_with_norm_(self.parameters(), self.clip, norm)
        if not any(self._optimisation):
            scale = optimisers.default_factor(self.global_step, self.trainer.max_steps)
            groups = (group for optimiser in self.trainer.optimizers for group in optimiser.param_groups)
            for group, peak in zip(groups, self._peak_rates, strict=True):
                group["lr"] = scale * peak
        with torch.autocast(self.device.type, enabled=False):
            for optimiser in self.trainer.optimizers[1:]:
                optimiser.step()
            # Lightning counts a global step for each call through its own wrapper, so only one goes that way.
            wrapped: Any = self.optimizers()
            (wrapped[0] if isinstance(wrapped, list) else wrapped).step()
        optimisers.step_schedulers(self._schedulers)
        self.zero_grad()
        return norm


def _check_stochastic_steps(model: UnrolledStochastic, task: Task) -> None:
    """Refuse a task on which the model's steps do not run, and so would learn nothing."""
    if not task.design.stochastic:
        raise InputError(
            f"The steps of unrolled-stochastic do not run under robust={task.design}, so they would "
            "learn nothing: set data.robust to mean or outage(q%)."
        )
    problem = StochasticProblem(task.seen, *units.build_problem(task.seen, task.utility), task.design, 0)
    if not model.refine(problem, matched_filter(problem.system)).requires_grad:
        raise InputError(
            "The steps of unrolled-stochastic leave rate floors, multicast and least_power to the solver, so "
            "they would learn nothing: train them on a source without those."
        )


def _learning_rate(name: str, value: float) -> float:
    """A learning rate, checked to be finite and not negative.

    It is a step size of the optimiser, not a user's rate.
    """
    return checks.levels(name, value, 1, "run", "linear terms", allow_zero=True).item()
