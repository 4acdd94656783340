"""The output folder of an experiment, in which one set of files replaces another as a whole."""

import os
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from torchpct._support.atomic import writing
from torchpct.errors import InputError
from torchpct.io.writing import check_output

SIGNATURE = "Written by torchpct"
"""The text by which a file with one of the `_SIGNED_SUFFIXES` is known to be output, and not a user's own."""

_SIGNED_SUFFIXES = (".tex", ".npz", ".pdf", ".svg")
_SIGNATURE_REACH = 2**16  # bytes from either end of a file
_FILE_SUFFIXES = (
    *_SIGNED_SUFFIXES,
    *[".eps", ".ps", ".pgf", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".csv", ".mat", ".h5", ".html"],
)


@contextmanager
def output_folder(
    folder: Path, names: Iterable[str], inputs: Iterable[str | Path | None] = ()
) -> Iterator[list[str]]:
    """Create the folder, and check that the files `names` can be written in it and replace no input.

    It yields the names that will be written. A warning names each other one: a user's own file has that
    name, and `replace_files` will keep it.
    Folders that were created here are removed again if the block leaves them empty.
    """
    with writing(folder):
        if folder.suffix.lower() in _FILE_SUFFIXES and not folder.is_dir():
            raise InputError(
                f"The output {folder} looks like a file, but it must be a folder, which gets several tables "
                f"and figures. Name a folder, such as {folder.with_suffix('')}, and choose the figures' type "
                "with --format, or in Python with format=."
            )
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
    try:
        inputs, written = list(inputs), []
        for name in names:
            if _is_users_file(folder / name):
                message = "is a file of yours, so it is kept and the output of that name is left out"
                warnings.warn(f"{folder / name} {message}. Move it, or choose another folder.", stacklevel=4)
            else:
                check_output(folder / name, inputs, suffixes=())
                written.append(name)
        yield written
    finally:
        _remove_empty(created)


def _is_users_file(path: Path) -> bool:
    """Whether this is a file of a type that torchpct signs, but without the signature."""
    if path.suffix not in _SIGNED_SUFFIXES or not path.is_file():
        return False
    with writing(path), path.open("rb") as file:
        start = file.read(_SIGNATURE_REACH)
        file.seek(max(0, path.stat().st_size - _SIGNATURE_REACH))
        return SIGNATURE.encode() not in start + file.read()


def has_content(path: Path, content: bytes) -> bool:
    """Whether there is a file with exactly this content."""
    with writing(path):
        return path.is_file() and path.read_bytes() == content


def replace_files(folder: Path, set_name: str, files: Mapping[str, bytes], old: Iterable[str] = ()) -> None:
    """Write `files` and remove the files `old`, as one atomic change. All names are relative to `folder`.

    A user's own LaTeX, NumPy, PDF or SVG file under one of these names is neither replaced nor removed.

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
            files = {name: content for name, content in files.items() if not _is_users_file(folder / name)}
            old = [name for name in old if not _is_users_file(folder / name)]
            existing = [name for name in (*files, *old) if (folder / name).is_file()]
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
