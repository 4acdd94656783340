"""Trained models on disk.

A checkpoint is a PyTorch file whose entry "torchpct" holds only tensors and plain values, so it loads
with `weights_only=True` wherever the classes live. Lightning's own checkpoints carry the same entry
beside their optimiser state. Format 2 adds users' models, any model as a start, and the steps' controller.
Format 3 adds further kinds of model.
"""

import hashlib
import io
import os
import zipfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpct._support import names
from torchpct._support.atomic import atomic_path, local_path
from torchpct.errors import InputError
from torchpct.learned import designs
from torchpct.learned.coverage import Coverage
from torchpct.learned.duality import Duality
from torchpct.learned.model import Layered
from torchpct.learned.unrolled import Unrolled
from torchpct.solvers.models import Model, check_model, name_of

# The newest format. A file is written in format 2 where that holds it, so that older releases read it too.
FORMAT = 3
_KINDS_OF_FORMAT_3 = frozenset({"unrolled-stochastic", "distributed", *designs.REFERENCE_MODELS})
KEY = "torchpct"
SHIPPED = (
    *("learned", "learned-power", "unrolled-mqft", "unrolled-wmse", "unrolled-plain"),
    *("unrolled-stochastic", "distributed"),
    *("gnn", "gnn-power", "unfolded-wmmse", "unfolded-wmmse-power"),
)
_MOST_BYTES = 2**32


class Saved(NamedTuple):
    """A checkpoint's contents: a model's design, training coverage and `state_dict`, and the file's name.

    `class_path` is None for a model made of the package's classes alone.
    """

    design: designs.Design
    coverage: Coverage
    weights: dict[str, Any]
    source: str

    @property
    def class_path(self) -> str | None:
        """The user's class that it was saved from, alone or as a start. It is text, never to be imported."""
        part = designs.users_part(self.design)
        return None if part is None else part["class_path"]

    def restore(self, given: Sequence[Any] = ()) -> Model:
        """The model. A user's class in it must be among those `given`."""
        try:
            with designs.isolated_construction():
                model = designs.rebuild(self.design, self._users_model(given))
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            if self.class_path and isinstance(error, InputError):
                raise
            raise _damaged(self.source) from error
        return self.fill(model, built=True)

    def fill(self, model: Model, built: bool = False) -> Model:
        """Load the weights into a model in their saved precision. If `built`, the model came from `design`.

        `fill` also restores the `coverage` of a `Layered` model, and refuses weights that do not fit or are
        not finite.
        """
        weights = model.state_dict(keep_vars=True) if isinstance(model, nn.Module) else {}
        if mismatch := _mismatch(self.weights, weights):
            if built and not self.class_path:
                raise _damaged(self.source)
            raise InputError(
                f"The weights in {self.source} do not fit {name_of(model)}: {mismatch}. "
                "Use the class and the init_args that they were saved from."
            )
        if isinstance(model, nn.Module):
            saved = [self.weights[name] for name, _ in model.named_parameters() if name in self.weights]
            if not all(weight.isfinite().all() for weight in saved):
                raise _damaged(self.source, "its weights are not finite")
            with torch.inference_mode(False):
                for name, value in weights.items():
                    if isinstance(value, Tensor) and value.dtype != self.weights[name].dtype:
                        value.data = torch.zeros_like(value.data, dtype=self.weights[name].dtype)
                model.load_state_dict(self.weights)
        if isinstance(model, Layered):
            model.coverage = self.coverage
        return model

    def _users_model(self, given: Sequence[Any]) -> Model | None:
        """The untrained user's model in the design, if there is one, built from the classes `given`."""
        if (part := designs.users_part(self.design)) is None:
            return None

        def find(path: str) -> Any:
            for maker in (*given, Duality, Unrolled):
                if designs.same_class(path, names.dotted_name(maker)):
                    return maker
            raise InputError(self._not_given(path, given))

        path = part["class_path"]
        arguments = part["init_args"] if isinstance(find(path), type) else {}
        if arguments is None:
            raise InputError(
                f"{self.source} does not hold the arguments of its {path}. Give an instance to "
                "torchpct.nn.load, or save it with torchpct.nn.save(model, path, init_args={...})."
            )
        return check_model(designs.construct({"class_path": path, "init_args": arguments}, find), path)

    def _not_given(self, path: str, given: Sequence[Any]) -> str:
        """The message for a class `path` that the design needs and the user has not named."""
        if path != self.class_path:
            return (
                f"{self.source} also needs {path!r:.80}, and no name in a checkpoint is imported. Give a "
                "config whose model.network names it, or an instance to torchpct.nn.load."
            )
        other = f", not {name_of(given[0])}" if len(given) == 1 else ""
        return (
            f"{self.source} was saved from {path!r:.80}{other}, and no name in a checkpoint is imported. "
            "Name that class: as a method (--method, --methods), in model.network, or to torchpct.nn.load."
        )


def describe(model: Model, init_args: dict[str, Any] | None = None) -> dict[str, Any]:
    """The dict of tensors and plain values that a checkpoint stores under `KEY`."""
    design, weights = designs.design_of(model, init_args), {}
    if not designs.is_plain(design):
        raise InputError("init_args must be plain values: numbers, text, None, and lists and dicts of them.")
    for name, value in (model.state_dict() if isinstance(model, nn.Module) else {}).items():
        if not isinstance(value, Tensor) and not designs.is_plain(value):
            raise InputError(f"{name} of {name_of(model)} cannot be saved: make it a tensor or plain values.")
        if nn.parameter.is_lazy(value):
            raise InputError(f"{name} of {name_of(model)} has no size yet: run the model on a network first.")
        weights[name] = value.detach().cpu().clone() if isinstance(value, Tensor) else value
    coverage = model.coverage if isinstance(model, Layered) else Coverage()
    return {
        "format_version": _format_of(design),
        "design": design,
        "coverage": asdict(coverage),
        "weights": weights,
    }


def parse(entry: Any, source: str | Path) -> Saved:
    """Check an entry from `describe`, of any known format, without building the model."""
    if not isinstance(entry, dict) or not isinstance(version := entry.get("format_version"), int):
        raise InputError(
            f"{source} holds no torchpct network. Give a checkpoint from `torchpct fit` or torchpct.nn.save."
        )
    if version > FORMAT:
        raise InputError(
            f"{source} has format {version}, and this release reads up to {FORMAT}: upgrade torchpct."
        )
    try:
        design = dict(entry["design"])
        saved = Saved(design, Coverage(**entry["coverage"]), dict(entry["weights"]), str(source))
        if design["kind"].startswith("unrolled"):
            design.setdefault("step_width", 0)  # as in format 1
        if design["kind"] in ("duality", "power") or design.get("start") == "duality":
            design.setdefault("general", False)  # format 1 had no other duality layers
        if (part := designs.users_part(design)) and not (
            isinstance(part["class_path"], str) and isinstance(part["init_args"], dict | None)
        ):
            raise TypeError("not a class and its arguments")
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError) as error:
        raise _damaged(source) from error
    return saved


def write(path: str | Path, entry: dict[str, Any]) -> None:
    """Write a model alone, without the state of its training."""
    # On a full disk, `torch.save` would hide the cause behind a `RuntimeError` of its archive writer.
    torch.save({KEY: entry}, archive := io.BytesIO())
    with atomic_path(path) as temporary:
        temporary.write_bytes(archive.getbuffer())


def read(checkpoint: str | Path) -> Saved:
    """Read a file from `write` or from Lightning, or the shipped model of that name."""
    path = locate(checkpoint)
    return parse(contents(path).get(KEY), path)


def contents(path: Path) -> dict[str, Any]:
    """Everything in a checkpoint file. Only tensors and plain values are read, so no code in it can run."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise zipfile.BadZipFile("too large")
            # PyTorch does not verify the checksums.
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("wrong checksum")
        found = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except Exception as error:  # a damaged archive or pickle can raise almost anything
        raise _damaged(path, "it is not an intact PyTorch file of tensors and plain values") from error
    return found if isinstance(found, dict) else {}


def load_into(saved: Saved, model: Model) -> Model:
    """Give a model the saved weights. If it was the start of saved V-updates, return those around it."""
    whole = saved.class_path is None or isinstance(model, Unrolled)
    return saved.fill(model if whole else designs.rebuild(saved.design, model))


def locate(checkpoint: str | Path) -> Path:
    """The file that a path or the name of a shipped model stands for."""
    if not isinstance(checkpoint, str | os.PathLike):
        raise InputError(
            f"A checkpoint is a path or a shipped model's name, not a {type(checkpoint).__name__}."
        )
    path = local_path(checkpoint)
    if checkpoint in SHIPPED and not path.is_file():
        path = shipped_path(str(checkpoint))
    if not path.is_file():
        raise InputError(
            f"There is no checkpoint file {path}. Give a .ckpt or .pt file that `torchpct fit` wrote, "
            f"or one of {', '.join(SHIPPED)}."
        )
    return path


def fingerprint(checkpoint: str | Path) -> str:
    """The SHA-256 digest of the file, by which resumed work notices that the weights have changed."""
    with locate(checkpoint).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def shipped_path(name: str) -> Path:
    """The file of a shipped model: inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "checkpoints"
    return (folder if folder.is_dir() else package.parent / "checkpoints") / f"{name}.pt"


def shipped_for(name: str, power_control: bool) -> str:
    """The shipped model that a method's name stands for. Some methods have another for power control."""
    return f"{name}-power" if power_control and f"{name}-power" in SHIPPED else name


def _format_of(design: designs.Design) -> int:
    """The format in which a model of this design is written."""
    if design["kind"] in _KINDS_OF_FORMAT_3:
        return 3
    return _format_of(design["start"]) if isinstance(design.get("start"), dict) else 2


def _mismatch(saved: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    """The first difference between two sets of weights, other than their values, or None."""
    for name in {**wanted, **saved}:
        if name not in saved or name not in wanted:
            return f"only the {'file' if name in saved else 'model'} has {name}"
        if isinstance(ours := wanted[name], Tensor):
            if not isinstance(theirs := saved[name], Tensor) or _kind(theirs) != _kind(ours):
                return f"{name} holds another kind of value"
            if not nn.parameter.is_lazy(ours) and theirs.shape != ours.shape:
                return f"{name} has shape {list(theirs.shape)} there, and {list(ours.shape)} in the model"
    return None


def _kind(values: Tensor) -> tuple[bool, bool]:
    return values.is_complex(), values.is_floating_point()


def _damaged(path: str | Path, reason: str = "its parts do not fit together") -> InputError:
    return InputError(
        f"{path} is damaged or is not a checkpoint: {reason}. Copy it again, or give one from `torchpct fit`."
    )
