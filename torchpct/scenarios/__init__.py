"""Simulated networks."""

from torchpct.scenarios.csi import draw_true_channel
from torchpct.scenarios.presets import PRESETS
from torchpct.scenarios.scenario import Scenario

__all__ = ["PRESETS", "Scenario", "draw_true_channel"]
