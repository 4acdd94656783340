"""The sum-rate of each reference model beside `wmmse`, `learned` and `auto`, where their papers report.

`mlp` takes one size only, so it is first trained from its recipe for each preset. The others are shipped.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

import torchpct
from torchpct.scenarios import Scenario

RECIPE = Path(__file__).parents[1] / "configs" / "mlp.yaml"
BATCH_SIZES = {"interference-channel": 128, "d2d": 32}  # in training `mlp`
METHODS = ("gnn", "unfolded-wmmse", "wmmse", "learned", "auto", "full-power")


def trained_mlp(preset: str, steps: int | None) -> torch.nn.Module:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torchpct", "fit", f"--config={RECIPE}", "--out=mlp.pt"]
        command += [f"--data.train=[{{preset: {preset}}}]", f"--data.batch_size={BATCH_SIZES[preset]}"]
        command += ["--baselines=[]", "--trainer.enable_progress_bar=false"]
        command += [f"--trainer.max_steps={steps}"] if steps else []
        subprocess.run(command, check=True, cwd=folder, stdout=subprocess.DEVNULL)
        return torchpct.nn.load(Path(folder, "mlp.pt"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="test networks of each preset")
    parser.add_argument("--steps", type=int, help="training steps of mlp (default: its recipe's)")
    arguments = parser.parse_args()
    for preset in BATCH_SIZES:
        print(f"{preset}: training mlp, which takes a minute or two on one core", flush=True)
        methods = {"mlp": trained_mlp(preset, arguments.steps), **{name: name for name in METHODS}}
        network = Scenario.preset(preset).draw(arguments.draws, 2024)
        print(torchpct.compare(network, "sum", methods, reference="wmmse"), flush=True)


if __name__ == "__main__":
    main()
