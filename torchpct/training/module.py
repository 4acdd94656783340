"""The LightningModule: the loss, the optimisers and the scores."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchpct._support import checks
from torchpct.errors import InputError
from torchpct.learned import checkpoints, designs
from torchpct.learned.coverage import Coverage
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered, Problem, values
from torchpct.learned.unrolled import Unrolled
from torchpct.methods.solving import solve
from torchpct.network import rates, units
from torchpct.network.system import System
from torchpct.solution import Solution
from torchpct.solvers.starts import matched_filter
from torchpct.training.data import Task
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility

_GRADIENT_NORM = 0.1
_WARM_UP, _COOL_DOWN = 0.03, 0.8  # shares of the run
_MATRIX_RATE = 3  # Muon's learning rate, over Adam's


class PercentileModule(LightningModule):
    """Trains a network to maximise the utility, with no labels.

    Args:
        kind: duality, power, unrolled-mqft or unrolled-wmse. The default is the checkpoint's, or duality.
        layers: duality layers, or V-updates of an unrolled network. The default is 16, or 3.
        width: of the duality layers' controller. The default is 32.
        start: of an unrolled network: matched-filter, scalars (the default) or duality.
        checkpoint: weights to begin from: a file, or the name of a shipped model. A duality network
            given to an unrolled kind becomes its start.
        backend: of the V-updates, native or cvxpylayers.
        learning_rate: the peak, after a short warm-up and before a linear fall to 0 at the last step.
        start_learning_rate: the same for an unrolled network's start, if it differs.
        depths: numbers of layers to train with in turn, so that each gives a good answer.
    """

    def __init__(
        self,
        kind: str | None = None,
        layers: int | None = None,
        width: int | None = None,
        start: str | None = None,
        checkpoint: str | None = None,
        backend: str = "native",
        learning_rate: float = 0.005,
        start_learning_rate: float | None = None,
        depths: list[int] | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        stated = {"kind": kind, "layers": layers, "width": width, "start": start}
        self.network, self.coverage = _assemble(
            {name: value for name, value in stated.items() if value is not None}, checkpoint
        )
        self.network.coverage = self.coverage
        for part in self.network.modules():
            if isinstance(part, Duality):
                part.truncate = True
        self.checkpoint, self.settings, self.skipped_steps = checkpoint, Settings(backend), 0
        self._rate = _rate("learning_rate", learning_rate)
        self._start_rate = (
            self._rate if start_learning_rate is None else _rate("start_learning_rate", start_learning_rate)
        )
        self._depths = [checks.whole("An entry of depths", depth, 1) for depth in depths or []]
        self._gains: list[float] = []

    def check(self, task: Task) -> System:
        """The task's system, if the network can run it and the utility can score it."""
        system = units.normalise(task.network)
        self.network.check(system)
        rates.value(system, task.utility, torch.ones_like(system.serving, dtype=torch.float64))
        return system

    @torch.no_grad()
    def evaluate(self, task: Task) -> tuple[Tensor, float]:
        """The mean utility, and its relative gain on the matched filter."""
        system = self.check(task)
        value = rates.score(
            system, task.utility, self.network.trace(Problem(system, task.utility, self.settings)).beams
        )
        plain = rates.user_rates(system, matched_filter(system))
        gain = (value - rates.value(system, task.utility, plain)).mean()
        return value.mean(), (gain / _scale(system, task.utility, plain).mean()).item()

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """Adam, and Muon for the controller's hidden matrices, which it trains several times faster."""
        matrices = [part.weight for part in self.network.modules() if isinstance(part, nn.Linear)]
        unrolled = isinstance(self.network, Unrolled)
        groups = [
            {"params": [weight], "lr": self._start_rate if name.startswith("start.") else self._rate}
            for name, weight in self.network.named_parameters()
            if not any(weight is matrix for matrix in matrices)
        ]
        optimisers: list[torch.optim.Optimizer] = [torch.optim.Adam(groups)]
        if matrices:
            rate = _MATRIX_RATE * (self._start_rate if unrolled else self._rate)
            optimisers.append(torch.optim.Muon(matrices, lr=rate, weight_decay=0, momentum=0.9))
        self._peaks = [group["lr"] for optimiser in optimisers for group in optimiser.param_groups]
        return optimisers

    def training_step(self, task: Task) -> None:
        system = self.check(task)
        self.coverage.add(system, task.utility)
        depth = self._depths[self.global_step % len(self._depths)] if self._depths else None
        achieved = self.network.trace(Problem(system, task.utility, self.settings), depth).rates
        # Every parameter takes part, even one that this batch does not use, or DDP would wait for it.
        anchor = sum(weight.sum() for weight in self.network.parameters()) * 0
        self.manual_backward(loss(system, task.utility, achieved) + anchor)
        norm = self._descend()
        final = rates.value(system, task.utility, achieved[-1].detach()).mean()
        self.log_dict(
            {"train/utility": final, "train/gradient_norm": norm, "train/skipped_steps": self.skipped_steps}
        )

    def on_train_batch_end(self, *batch: Any) -> None:
        # Asking to stop makes Lightning validate, so that the last weights can be the best checkpoint.
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def validation_step(self, task: Task) -> None:
        self._score("val", task)

    def test_step(self, task: Task) -> None:
        self._score("test", task)

    def predict_step(self, task: Task) -> Solution:
        return solve(task.network, task.utility, checkpoint=self.checkpoint, backend=self.settings.backend)

    def on_validation_epoch_end(self) -> None:
        self._log_gain("val")
        if self.trainer.state.fn == "fit":
            self.log_dict({f"steps/{name}": value for name, value in self.network.step_parameters().items()})

    def on_test_epoch_end(self) -> None:
        self._log_gain("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = checkpoints.describe(self.network)
        checkpoint["skipped_steps"] = self.skipped_steps

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (design := checkpoint[checkpoints.KEY]["design"]) != designs.design_of(self.network):
            raise InputError(f"The run to resume has the design {design}: use the config.yaml beside it.")
        self.skipped_steps = checkpoint["skipped_steps"]

    def _descend(self) -> Tensor:
        """Take an optimiser step, or skip and count it if the gradient is not finite."""
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), _GRADIENT_NORM)
        if not norm.isfinite():
            # DDP has averaged the gradients, so every process skips together.
            self.skipped_steps += 1
            self.network.zero_grad()
        done = (self.global_step + 0.5) / self.trainer.max_steps
        scale = min(done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)
        groups = (group for optimiser in self.trainer.optimizers for group in optimiser.param_groups)
        for group, peak in zip(groups, self._peaks, strict=True):
            group["lr"] = scale * peak
        for optimiser in self.trainer.optimizers[1:]:
            optimiser.step()
        # Lightning counts a global step for each call through its own wrapper, so only one goes that way.
        wrapped: Any = self.optimizers()
        (wrapped[0] if isinstance(wrapped, list) else wrapped).step()
        self.network.zero_grad()
        return norm

    def _score(self, stage: str, task: Task) -> None:
        value, gain = self.evaluate(task)
        self._gains.append(gain)
        self.log(f"{stage}/{task.name}", value, batch_size=len(task.network))

    def _log_gain(self, stage: str) -> None:
        """The mean over the sets of the relative gain on the matched filter, which picks the best weights."""
        self.log(f"{stage}/gain", sum(self._gains) / len(self._gains), prog_bar=True)
        self._gains.clear()


def loss(system: System, utility: Utility, achieved: Tensor) -> Tensor:
    """Minus the utility of rates [step, S, K], each relative to its own scale, with weight step³.

    For SLqP its gradient is that of −log SLqP, so weak and strong networks count the same.
    """
    scales = torch.stack([_scale(system, utility, step.detach()) for step in achieved])
    weights = torch.arange(len(achieved)).to(scales) ** 3
    return -(values(system, utility, achieved) / scales).mean(1) @ (weights / weights.sum())


def _scale(system: System, utility: Utility, achieved: Tensor) -> Tensor:
    """Σ_k r_k ∂U/∂r_k as [S]: positive for any utility, and U itself for one that grows in proportion."""
    rise = rates.value(system, utility, 1.01 * achieved) - rates.value(system, utility, achieved)
    return (100 * rise).clamp(min=1e-12)


def _rate(name: str, value: float) -> float:
    return checks.levels(name, value, 1, "run", "linear terms", allow_zero=True).item()


def _assemble(stated: dict[str, Any], checkpoint: str | None) -> tuple[Layered, Coverage]:
    """The network that the config describes, with the checkpoint's design wherever the config is silent."""
    unrolled = stated.get("kind", "").startswith("unrolled")
    defaults: dict[str, Any] = {"kind": "duality", "layers": 3 if unrolled else 16}
    if checkpoint is None:
        return designs.build(**defaults | stated), Coverage()
    design, coverage, weights, _ = saved = checkpoints.read(checkpoint)
    saved.restore()
    if unrolled and design["kind"] == "duality":
        design = {**defaults, "kind": stated["kind"], "start": "duality"}
        design |= {"start_layers": saved.design["layers"], "width": saved.design["width"]}
        weights = {f"start.{name}": value for name, value in weights.items()}
    for name in ("kind", "width", "start"):
        if name in stated and stated[name] != design.get(name):
            raise InputError(
                f"model.{name} is {stated[name]}, but {checkpoint} has {design.get(name)}: set it to null."
            )
    network = designs.build(**design | stated)
    # Only the number of V-updates can differ: those that are new begin untrained.
    network.load_state_dict(weights, strict=False)
    return network, coverage
