"""Writes a run's files to a folder or a URL, whole or not at all, with one error on failure."""

import io
import os
import re
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem
from jsonargparse import Namespace
from lightning import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, SaveConfigCallback
from lightning.pytorch.plugins import TorchCheckpointIO

from torchpct._support.atomic import atomic_path, writing
from torchpct.errors import InputError


def resolve(path: str | os.PathLike[str]) -> str:
    """One spelling of a place: the real path of a local one, with `~` expanded, or else its URL."""
    try:
        system, local = url_to_fs(os.fspath(path))
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {path}: {str(error).rstrip('.')}. Give a local folder.") from error
    return os.path.realpath(local) if isinstance(system, LocalFileSystem) else os.fspath(path)


def write(path: str | os.PathLike[str], data: bytes) -> None:
    """Replace a local file atomically, or upload one to a URL. Its folder is made if need be."""
    system, target = url_to_fs(os.fspath(path))
    with writing(path):
        system.makedirs(os.path.dirname(target), exist_ok=True)
        if isinstance(system, LocalFileSystem):
            with atomic_path(target) as temporary:
                temporary.write_bytes(data)
        else:
            system.pipe_file(target, data)


class AtomicCheckpointIO(TorchCheckpointIO):
    """Saves through `write`.

    Lightning's own plugin passes over a `PermissionError` in silence. It also copies from the system's
    temporary folder, which cuts the earlier checkpoint short if the disk is full.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, buffer := io.BytesIO())
        write(path, buffer.getvalue())


class AtomicConfigSaver(SaveConfigCallback):
    """Saves config.yaml through `write`, if there is a run folder. Half a config would still parse."""

    def __init__(self, parser: LightningArgumentParser, config: Namespace) -> None:
        self._text = parser.dump(config, skip_none=False)  # the parser cannot go to a spawned process

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        folder = trainer.log_dir  # every process must ask, since the first one broadcasts it
        if trainer.loggers and trainer.is_global_zero:
            write(os.path.join(folder or trainer.default_root_dir, "config.yaml"), self._text.encode())


def _log_failure(error: BaseException | None) -> OSError | None:
    """The `OSError` behind an exception, if a logger or a profiler met it."""
    while error is not None and not isinstance(error, OSError):
        error = error.__cause__
    frames = traceback.walk_tb(error.__traceback__ if error else None)
    modules = {part for frame, _ in frames for part in frame.f_globals.get("__name__", "").split(".")}
    return error if modules & {"tensorboard", "loggers", "profilers"} else None


def silence_log_threads() -> None:
    """Keep TensorBoard's writer thread from printing a failure, which its next caller raises again."""
    previous = threading.excepthook
    threading.excepthook = lambda failure: _log_failure(failure.exc_value) or previous(failure)


@contextmanager
def reporting_log_failures(folder: str) -> Iterator[None]:
    """Raise one `InputError` for a failed write of the logs in `folder`, or for one in a spawned process."""
    previous = threading.excepthook
    silence_log_threads()
    try:
        yield
    except torch.multiprocessing.ProcessRaisedException as error:
        # A spawned process hands back its exception as the text of a traceback.
        if found := re.search(r"\ntorchpct\S+Error: (.*)", str(error)):
            raise InputError(found[1]) from error
        if found := re.search(r"(?s)tensorboard.*Error: \[Errno (\d+)", str(error)):
            with writing(f"the logs in {folder}"):
                raise OSError(int(found[1]), "") from error
        raise
    except Exception as error:
        with writing(f"the logs in {folder}"):
            if failure := _log_failure(error):
                raise failure from None
        raise
    finally:
        threading.excepthook = previous
