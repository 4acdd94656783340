"""The Lightning module: the training step, the optimisers, evaluation and the logs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.learned import checkpoints, designs
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered, Problem, is_layered, trace, zero_with_gradients
from torchpct.learned.stochastic import UnrolledStochastic
from torchpct.methods.solving import solve
from torchpct.network import rates, units
from torchpct.network.robust import StochasticProblem
from torchpct.solution import Solution
from torchpct.solvers.models import evaluating, name_of
from torchpct.solvers.stochastic import refine_by_blocks
from torchpct.training.data import Task
from torchpct.training.losses import constraint_penalty, stochastic_loss, utility_loss
from torchpct.training.model_building import build_model
from torchpct.training.scores import FIT_PREFIXES, Score, metrics_of, score
from torchpct.updates.interface import Settings

_WARM_UP, _COOL_DOWN = 0.03, 0.8  # shares of the run
_MUON_RATE_FACTOR = 3  # Muon's learning rate, over Adam's


class PercentileModule(LightningModule):
    """Trains a network to maximise the utility, with no labels.

    Args:
        kind: duality, power, unrolled-mqft, unrolled-wmse, unrolled-stochastic, mlp, gnn or unfolded-wmmse.
            The default is the checkpoint's, or duality.
        layers: duality layers, or V-updates of an unrolled network. The default is 16, or 3.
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
        self._rate = self._start_rate = _learning_rate("learning_rate", learning_rate)
        if start_learning_rate is not None:
            self._start_rate = _learning_rate("start_learning_rate", start_learning_rate)
        if self._start_rate == 0 and isinstance(first := getattr(self.network, "start", None), nn.Module):
            first.requires_grad_(False).eval()  # which saves its backward pass, and holds its statistics
        self._depths = [checks.whole("An entry of depths", depth, 1) for depth in depths or []]
        self._seed = torch.initial_seed()

    def check_trainable(self, task: Task) -> None:
        """Refuse a model that `fit` cannot train on this task, or could not save."""
        name = name_of(self.network)
        if not any(weight.requires_grad for weight in self.parameters()):
            raise InputError(
                f"{name} has no parameters to train. Give it as model.start, or to `torchpct test`."
            )
        if isinstance(self.network, UnrolledStochastic) and not task.design.stochastic:
            raise InputError(
                f"The steps of unrolled-stochastic do not run under robust={task.design}, so they would "
                "learn nothing: set data.robust to mean or outage(q%)."
            )
        if self._depths and not is_layered(self.network):
            raise InputError(f"model.depths is for duality layers and V-updates, not {name}: set it to null.")
        if not is_layered(self.network):
            with evaluating(self.network):
                beams = trace(self.network, self._problem(task)).beams
            if not beams.requires_grad:
                raise InputError(
                    f"No gradient reaches the parameters of {name} from its beamformers: compute them in "
                    "PyTorch, without detach(), numpy() or no_grad()."
                )
        checkpoints.describe(self.network)

    def check(self, task: Task) -> None:
        """Refuse a task that the model cannot run or the utility cannot score."""
        task.design.check(task.network)
        if not is_layered(self.network) or designs.users_part(designs.design_of(self.network)):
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
            output = trace(self.network, problem)
            beams, chosen = output.beams, dict(output.steps or {})
            if task.design.stochastic:
                drawing = StochasticProblem(task.seen, problem.system, problem.utility, task.design, 0)
                beams = refine_by_blocks(partial(self._refined, chosen=chosen), drawing, beams)
            self._step_sizes = self._step_sizes or chosen
            return score(task, beams, output.status)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Adam, and Muon for the matrices of the package's controllers, which it trains faster."""
        matrices, groups = set(map(id, _package_matrices(self.network))), []
        muon_groups: dict[bool, dict[str, Any]] = {}  # one for the start, and one for the rest
        for name, weight in self.named_parameters():
            in_start = name.startswith("network.start.")
            rate = self._start_rate if in_start else self._rate
            if id(weight) in matrices:
                group = muon_groups.setdefault(in_start, {"params": [], "lr": _MUON_RATE_FACTOR * rate})
                group["params"].append(weight)
            else:
                groups.append({"params": [weight], "lr": rate})
        optimisers: list[torch.optim.Optimizer] = [torch.optim.Adam(groups)]
        if muon_groups:
            optimisers.append(torch.optim.Muon(list(muon_groups.values()), weight_decay=0, momentum=0.9))
        self._peak_rates = [group["lr"] for optimiser in optimisers for group in optimiser.param_groups]
        return optimisers

    def training_step(self, task: Task) -> None:
        """Accumulate the gradient over the parts of a batch, and take one optimiser step."""
        # Dropout and the like depend on the step alone, so that a resumed run is the unbroken one.
        seeds = np.random.SeedSequence((self._seed, self.global_step, self.global_rank))
        torch.manual_seed(int(seeds.generate_state(1)[0]))
        samples = len(task.network)
        size = -(-samples // self.accumulation)
        parts = [task.network[first : first + size] for first in range(0, samples, size)]
        final = sum(self._backward(task.with_network(part), len(part) / samples) for part in parts)
        norm = self._optimiser_step()
        logs = {"utility": final, "gradient_norm": norm, "skipped_steps": self.skipped_steps}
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
        for name, value in logs.items():
            self.log(name, value, prog_bar=name == "val/gain")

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

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoints.parse(checkpoint.get(checkpoints.KEY), str(self.trainer.ckpt_path))
        if saved.design != designs.design_of(self.network):
            raise InputError(
                f"The run to resume has the design {saved.design}: use the config.yaml beside it."
            )
        saved.fill(self.network)
        self.skipped_steps = checkpoint["skipped_steps"]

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

    def _refined(self, problem: StochasticProblem, beams: Tensor, chosen: Any = None) -> Tensor:
        """The beams after the model's stochastic steps, if it has any. `chosen` collects their step sizes."""
        if not isinstance(self.network, UnrolledStochastic):
            return beams
        return self.network.refine(problem, beams, chosen)

    def _backward(self, task: Task, share: float) -> Tensor:
        """Add this share of the loss's gradient, and return the same share of the last layer's mean utility.

        The rates in both are those on the task's true channel if it has one, and else the promised ones.
        Under "mean" and "outage" they are the design's, on true channels that are drawn from the error, and
        only the model's final beams count.
        """
        problem = self._problem(task)
        system, utility, design = problem.system, problem.utility, task.design
        if isinstance(self.network, Layered):
            self.network.coverage.add(system, utility)
        depth = self._depths[self.global_step % len(self._depths)] if self._depths else None
        on_truth = task.network.true_channel is not None and not design.stochastic
        output = trace(self.network, problem._replace(keep_beams=on_truth), depth)
        if design.stochastic:
            drawing = StochasticProblem(task.seen, system, utility, design, int(torch.randint(2**62, ())))
            loss, final = stochastic_loss(drawing.reseeded(1), self._refined(drawing, output.beams))
        else:
            if on_truth:
                actual = [task.true_rates(system, beams) for beams in output.layer_beams]
                output = output._replace(rates=torch.stack(actual), proposed_rates=None)
            achieved = output.rates if output.proposed_rates is None else output.proposed_rates
            loss = utility_loss(system, utility, achieved, output.costs(system))
            final = output.values(system, utility)[-1]
        if system.power.cones is not None and not is_layered(self.network):
            loss = loss + constraint_penalty(system, output.beams)
        self.manual_backward(share * loss + zero_with_gradients(self))
        return share * final.detach().mean()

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
        done = (self.global_step + 0.5) / self.trainer.max_steps
        scale = min(done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)
        groups = (group for optimiser in self.trainer.optimizers for group in optimiser.param_groups)
        for group, peak in zip(groups, self._peak_rates, strict=True):
            group["lr"] = scale * peak
        with torch.autocast(self.device.type, enabled=False):
            for optimiser in self.trainer.optimizers[1:]:
                optimiser.step()
            # Lightning counts a global step for each call through its own wrapper, so only one goes that way.
            wrapped: Any = self.optimizers()
            (wrapped[0] if isinstance(wrapped, list) else wrapped).step()
        self.zero_grad()
        return norm


def _package_matrices(model: Any) -> Iterator[Tensor]:
    """The weights of the linear layers in the package's models, and not in a user's."""
    if isinstance(model, nn.Linear):
        yield model.weight
    elif isinstance(model, nn.Module) and type(model).__module__.startswith(("torchpct.", "torch.nn.")):
        for part in model.children():
            yield from _package_matrices(part)


def _learning_rate(name: str, value: float) -> float:
    """A learning rate, checked to be finite and not negative.

    It is a step size of the optimiser, not a user's rate.
    """
    return checks.levels(name, value, 1, "run", "linear terms", allow_zero=True).item()
