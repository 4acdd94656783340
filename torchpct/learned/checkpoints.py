"""Trained networks on disk.

A checkpoint is a PyTorch file whose entry "torchpct" holds only tensors and plain values: no class
is named in it, so it loads with `weights_only=True` wherever the classes live. Lightning's own
checkpoints carry the same entry beside their optimiser state.
"""

import hashlib
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchpct._support import checks
from torchpct._support.atomic import atomic_path
from torchpct.errors import InputError
from torchpct.learned.coverage import Coverage
from torchpct.learned.duality import DualityNetwork
from torchpct.learned.model import Model
from torchpct.learned.unrolled import ScalarStart, UnrolledNetwork

FORMAT = 1
KEY = "torchpct"
KINDS = ("duality", "power", "unrolled-mqft", "unrolled-wmse")
SHIPPED = ("learned", "learned-power", "unrolled-mqft", "unrolled-wmse")
_STARTS = ("matched-filter", "scalars", "duality")
_MOST_LAYERS, _MOST_WIDTH, _MOST_BYTES = 1000, 1024, 2**30


class Trained(NamedTuple):
    """A network, and what it was trained on."""

    network: Model
    coverage: Coverage


def build(kind: str, layers: int, width: int = 32, start: str = "scalars", start_layers: int = 16) -> Model:
    """An untrained network. `start` and `start_layers` are for the unrolled kinds."""
    if kind not in KINDS:
        raise InputError(f"There is no kind of network {kind!r}: choose from {', '.join(KINDS)}.")
    if start not in _STARTS:
        raise InputError(f"There is no start {start!r}: choose from {', '.join(_STARTS)}.")
    for name, size, most in (
        ("layers", layers, _MOST_LAYERS),
        ("start_layers", start_layers, _MOST_LAYERS),
        ("width", width, _MOST_WIDTH),
    ):
        if checks.whole(name, size, 1) > most:
            raise InputError(f"{name} must be at most {most}, not {size}.")
    if not kind.startswith("unrolled-"):
        return DualityNetwork(layers, width, power_control=kind == "power")
    algorithm = kind.removeprefix("unrolled-")
    if start == "duality":
        return UnrolledNetwork(algorithm, layers, DualityNetwork(start_layers, width))
    return UnrolledNetwork(algorithm, layers, ScalarStart() if start == "scalars" else None)


def describe(trained: Trained) -> dict[str, Any]:
    """The entry that goes under `KEY`."""
    weights = {name: value.detach().cpu().clone() for name, value in trained.network.state_dict().items()}
    return {
        "format_version": FORMAT,
        "design": trained.network.design,
        "coverage": asdict(trained.coverage),
        "weights": weights,
    }


def restore(entry: Any, path: str | Path) -> Trained:
    """The inverse of `describe`."""
    if not isinstance(entry, dict) or not isinstance(version := entry.get("format_version"), int):
        raise InputError(f"{path} holds no torchpct network. Give a checkpoint that `torchpct fit` wrote.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this release reads up to {FORMAT}: upgrade torchpct."
        )
    try:
        # Building draws initial weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            network = build(**entry["design"])
        network.load_state_dict(entry["weights"])
        coverage = Coverage(**entry["coverage"])
    except (KeyError, TypeError, RuntimeError, AttributeError, ValueError) as error:
        raise _damaged(path, "its parts do not fit together") from error
    if not all(weight.isfinite().all() for weight in network.parameters()):
        raise _damaged(path, "its weights are not finite")
    return Trained(network, coverage)


def save(path: str | Path, trained: Trained) -> None:
    """Write the network alone, without the state of its training."""
    # Through a file object, the archive does not record the temporary name.
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        torch.save({KEY: describe(trained)}, file)


def load(checkpoint: str | Path) -> Trained:
    """Read a file from `save` or from Lightning, or the shipped model of that name."""
    path = locate(checkpoint)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise zipfile.BadZipFile("too large")
            # PyTorch does not verify the checksums.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("wrong checksum")
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except Exception as error:  # a damaged archive or pickle can raise almost anything
        raise _damaged(path, "it is not an intact PyTorch file of tensors and plain values") from error
    return restore(contents.get(KEY) if isinstance(contents, dict) else None, path)


def locate(checkpoint: str | Path) -> Path:
    """The file that a path or the name of a shipped model stands for."""
    path = Path(checkpoint).expanduser()
    if checkpoint in SHIPPED and not path.is_file():
        path = shipped_path(str(checkpoint))
    if not path.is_file():
        raise InputError(
            f"There is no checkpoint file {path}. Give a .ckpt or .pt file that `torchpct fit` wrote, "
            f"or one of {', '.join(SHIPPED)}."
        )
    return path


def fingerprint(checkpoint: str | Path) -> str:
    """Text that changes with the file's contents."""
    with locate(checkpoint).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def shipped_path(name: str) -> Path:
    """Inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / f"{name}.pt"


def _damaged(path: str | Path, reason: str) -> InputError:
    return InputError(
        f"{path} is damaged or is not a checkpoint: {reason}. Copy it again, or give one from `torchpct fit`."
    )
