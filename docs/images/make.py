"""Make the manual's pictures that come from torchpct's own commands.

    python docs/images/make.py tutorial cell-free dense

The commands run in a temporary folder and print their figures. `tutorial` also needs Chromium, for its
screenshot of TensorBoard. The other pictures in this folder have their scripts named beside them in the
manual.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image

from torchpct.cli.main import main

IMAGES = Path(__file__).resolve().parent
WIDTH = 1200  # pixels


def run(command: str) -> None:
    """Run a command line that begins with `torchpct`, and stop if it fails."""
    print(f"$ {command}", flush=True)
    if status := main(shlex.split(command)[1:]):
        raise SystemExit(f"{command} ended with status {status}.")


def keep(picture: str, name: str) -> None:
    """Save a small copy of a picture among the manual's images."""
    image = Image.open(picture).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    palette = image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    palette.save(IMAGES / name, optimize=True)


def follow_tutorial() -> None:
    """Write the tutorial's config and run its `torchpct` commands, in the current folder."""
    page = (IMAGES.parent / "tutorial.md").read_text(encoding="utf-8")
    (config,) = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    Path("tutorial.yaml").write_text(config, encoding="utf-8")
    for block in re.findall(r"```sh\n(.*?)```", page, re.DOTALL):
        for command in re.findall(r"^torchpct .*", block, re.MULTILINE):
            run(command)


def screenshot_tensorboard(picture: str) -> None:
    """Serve the folder `runs` on a free port of localhost, and save what a browser shows there."""
    from tensorboard.program import TensorBoard

    server = TensorBoard()
    server.configure(logdir="runs", host="localhost", port=0, load_fast="false")
    browser = [
        "chromium",
        "--headless",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
        f"--user-data-dir={Path('browser').resolve()}",
        "--hide-scrollbars",
        "--window-size=1640,720",
        "--virtual-time-budget=20000",
        f"--screenshot={picture}",
        # Chromium cannot start its sandbox as root, as in a container.
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    # Without a GPU the browser draws the curves only as SVG.
    address = f"{server.launch()}?smoothing=0&forceSVG=true"
    subprocess.run([*browser, address], check=True, capture_output=True)


def tutorial() -> None:
    if not shutil.which("chromium"):
        raise SystemExit("The screenshot of TensorBoard needs the program chromium. Install it first.")
    follow_tutorial()
    keep("runs/compare/utility_against_iteration.png", "tutorial_iterations.png")
    keep("runs/compare/rate_cdf.png", "tutorial_rates.png")
    screenshot_tensorboard("tensorboard.png")
    keep("tensorboard.png", "tutorial_tensorboard.png")


def cell_free() -> None:
    for link, flag in {"downlink": "", "uplink": "--uplink"}.items():
        run(f"torchpct compare --preset cell-free --percentile 10 --draws 16 {flag}")
        keep("runs/compare/rate_cdf.png", f"cell_free_{link}.png")


def dense() -> None:
    run("torchpct compare --preset dense --percentile 10 --threads 1")
    keep("runs/compare/utility_against_time.png", "utility_against_time.png")


if __name__ == "__main__":
    subjects = {"tutorial": tutorial, "cell-free": cell_free, "dense": dense}
    parser = argparse.ArgumentParser(description="Make the manual's pictures.")
    parser.add_argument("subjects", nargs="+", choices=subjects)
    for subject in parser.parse_args().subjects:
        with TemporaryDirectory() as folder, chdir(folder):
            subjects[subject]()
