"""Running the Lightning commands, and reading what they write."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchpct import nn
from torchpct.cli.main import main

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "tests" / "fixtures" / "config_v1.yaml"
RUN = Path("runs/fit/version_0")
LAST = RUN / "checkpoints" / "last.ckpt"
# In place of the config's model, one of mine.py, which is also quicker.
MINE = ("--model.network=mine.Mine", "--model.kind=null", "--model.layers=null", "--model.width=null")


def command(stage, *flags, config=CONFIG):
    return [stage, "--config", str(config), "--trainer.enable_progress_bar=false", *flags]


def fit(*flags, **options):
    assert main(command("fit", *flags, **options)) == 0


def full(*values):
    """A case that only the full tier runs."""
    return pytest.param(*values, marks=pytest.mark.full)


def scalars(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def weights(path, model=None):
    return torch.nn.utils.parameters_to_vector(nn.load(path, model).parameters())


def on_two_processes(*arguments, strategy="ddp"):
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    environment = os.environ | loopback | {"OMP_NUM_THREADS": "1"}
    launch = [
        sys.executable,
        ROOT / "train" / "main.py",
        *arguments,
        "--trainer.devices=2",
        f"--trainer.strategy={strategy}",
    ]
    return subprocess.run(launch, env=environment, timeout=600, capture_output=True, text=True)
