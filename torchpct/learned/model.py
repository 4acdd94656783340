"""What every trainable network offers."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpct.errors import InputError
from torchpct.network import rates
from torchpct.network.system import System
from torchpct.updates.interface import Settings
from torchpct.utilities import Utility


class Trace(NamedTuple):
    """A pass through a network.

    Attributes:
        beams: [S, 1, K, 1, M], those of each sample's best layer.
        rates: [step, S, K] in bit/s/Hz, at the start and after each layer, differentiable.
        clock: `clock.now()` at each step.
        stalled: [S], whether the last V-update was a plain one that failed and left the beams as they were.
    """

    beams: Tensor
    rates: Tensor
    clock: list[float]
    stalled: Tensor


class Model(nn.Module, ABC):
    """A network that maps a system to beams."""

    power_control: bool

    @property
    @abstractmethod
    def design(self) -> dict[str, Any]:
        """Plain values from which `checkpoints.build` makes the same architecture."""

    @abstractmethod
    def forward(
        self, system: System, utility: Utility, settings: Settings, iterations: int | None = None
    ) -> Trace:
        """Run `iterations` layers, or by default as many as the network was built with."""

    @abstractmethod
    def step_parameters(self) -> dict[str, float]:
        """The scalars that are worth watching in training, by name."""


def values(system: System, utility: Utility, achieved: Tensor) -> Tensor:
    """The utility [step, S] of rates [step, S, K]."""
    return torch.stack([rates.value(system, utility, step) for step in achieved])


def misfit(system: System) -> str | None:
    """The first feature of a system that no network handles."""
    features = {
        "several bands": system.beam_shape[1] > 1,
        "several streams": system.streams > 1,
        "budgets per antenna or site": system.budgets.shape[2] > 1,
        "the uplink": system.stations is not None,
        "clusters": system.clusters is not None,
        "an SNR gap": system.gap != 1,
        "self-interference": system.self_interference is not None,
        "budgets that users share": system.shared_budgets is not None,
        "rate floors": system.floors is not None,
        "channel estimation error": system.error is not None,
        "multicast": system.groups is not None,
    }
    return next((feature for feature, present in features.items() if present), None)


def check_fits(network: Model, system: System) -> None:
    """Refuse a system that the network cannot run."""
    if feature := misfit(system):
        raise InputError(f"A trained network cannot handle {feature}: use auto, without a checkpoint.")
    if network.power_control != (system.gains is not None):
        made, given = ("power control", "beamforming")[:: 1 if network.power_control else -1]
        raise InputError(
            f"This network is for {made}, and these channels are for {given}: use a network for {given}."
        )
