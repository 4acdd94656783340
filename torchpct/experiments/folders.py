"""The output folder of an experiment, in which one set of files replaces another as a whole."""

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from torchpct._support.atomic import writing
from torchpct.errors import InputError
from torchpct.io.writing import check_output

_FILE_SUFFIXES = (".pdf", ".svg", ".eps", ".png", ".jpg", ".jpeg", ".csv", ".tex", ".npz", ".mat", ".h5")


@contextmanager
def output_folder(
    folder: Path, names: Iterable[str], inputs: Iterable[str | Path | None] = ()
) -> Iterator[None]:
    """Create the folder, and check that the files `names` can be written in it and replace no input.

    Folders that were created here are removed again if the block leaves them empty.
    """
    with writing(folder):
        if folder.suffix.lower() in _FILE_SUFFIXES and not folder.is_dir():
            raise InputError(
                f"--out {folder} looks like a file, but this command writes a folder of CSV tables and PNG "
                f"plots. Name a folder, as in --out {folder.with_suffix('')}."
            )
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
    try:
        inputs = list(inputs)
        for name in names:
            check_output(folder / name, inputs, suffixes=())
        yield
    finally:
        _remove_empty(created)


def replace_files(folder: Path, set_name: str, files: Mapping[str, bytes], old: Iterable[str] = ()) -> None:
    """Write `files` and remove the files `old`, as one atomic change. All names are relative to `folder`.

    No system call replaces several files at once, so the change goes through symbolic links:

    1. The new files and copies of the old ones go to `new/` and `old/` in a hidden staging folder, where the
       link `current` points to `old/`. A full disk shows here, before anything has changed.
    2. Each name in `folder` becomes a link through `current`, and so keeps its content.
    3. One rename points `current` to `new/`.
    4. Each link is replaced by the file that it points to.

    A process that is killed at any moment therefore leaves one whole set, and the next call with this
    `set_name` finishes step 4 for it. Where links are not possible, all old files are removed after step 1
    before the new ones are moved in, so that the sets are at least never mixed.
    """
    staging, lock = folder.resolve() / f".{set_name}.staging", folder / f".{set_name}.lock"
    with writing(folder), FileLock(lock):
        try:
            _resolve_links(folder, staging)
            existing = [name for name in (*files, *old) if (folder / name).exists()]
            before = {name: (folder / name).read_bytes() for name in existing}
            for side, contents in (("old", before), ("new", files)):
                for name, content in contents.items():
                    for parent in (staging / side, folder):
                        (parent / name).parent.mkdir(parents=True, exist_ok=True)
                    (staging / side / name).write_bytes(content)
            names = {*before, *files}
            if _can_link(staging, [folder / name for name in names]):
                for name in names:
                    _link(folder / name, staging / "current" / name, staging)
                _link(staging / "current", staging / "new", staging)
            else:
                for name in names:
                    (folder / name).unlink(missing_ok=True)
                for name in files:
                    shutil.move(staging / "new" / name, folder / name)
        finally:
            _resolve_links(folder, staging)
            with suppress(OSError):
                lock.unlink()


def _can_link(staging: Path, paths: Iterable[Path]) -> bool:
    """Create the link `current` to `old/`, and return whether links can stand in for all these paths."""
    try:
        _link(staging / "current", staging / "old", staging)
    except OSError:
        return False
    return os.name == "posix" and all(path.parent.stat().st_dev == staging.stat().st_dev for path in paths)


def _link(path: Path, target: Path, staging: Path) -> None:
    """Atomically make `path` a relative symbolic link to `target`."""
    (staging / "link").symlink_to(os.path.relpath(target, path.parent.resolve()))
    (staging / "link").replace(path)


def _resolve_links(folder: Path, staging: Path) -> None:
    """Replace each link into the staging folder by the file that it points to, and remove that folder."""
    names = {
        path.relative_to(side) for side in (staging / "old", staging / "new") for path in side.rglob("*")
    }
    for name in names:
        path = folder / name
        if path.is_symlink() and staging.name in path.readlink().parts:
            if path.exists():
                path.resolve().replace(path)
            else:
                path.unlink()
    _remove_empty(folder / name for name in sorted(names, reverse=True))
    shutil.rmtree(staging, ignore_errors=True)


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
