"""The kernels' machine code on disk, in one file for each digest of all that the code depends on.

There is no shared index, so processes and machines may use one folder at once. A file starts with a
checksum, so a damaged one counts as missing. Reading needs no write access, and a failed write only warns.
"""

import hashlib
import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from torchpct._support.atomic import atomic_path

_CHECKSUM_BYTES = 32
_KEEP_SECONDS = 90 * 24 * 3600  # after a file's last use

write_failures: list[str] = []
"""A message for each write that has failed in this process."""


def folder() -> Path:
    """`torchpct` in `NUMBA_CACHE_DIR`, or else in the user's cache folder."""
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(root)) / "torchpct"


def read(digest: str) -> bytes | None:
    """What was written under this digest, or None if it is missing or damaged."""
    path = folder() / f"{digest}.kernel"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # records the use, for `_remove_unused`
    contents = stored[_CHECKSUM_BYTES:]
    return contents if stored[:_CHECKSUM_BYTES] == _checksum(digest, contents) else None


def write(digest: str, contents: bytes) -> None:
    """Store the contents under this digest. If the folder is full or read-only, warn once and go on."""
    try:
        folder().mkdir(parents=True, exist_ok=True)
        _remove_unused()
        with atomic_path(folder() / f"{digest}.kernel") as path:
            path.write_bytes(_checksum(digest, contents) + contents)
    except OSError as error:
        message = (
            f"The compiled code cannot be kept in {folder()} ({error.strerror}), so every run will compile "
            "it again. Set NUMBA_CACHE_DIR to a writable folder with free space."
        )
        if not write_failures:
            logging.getLogger("torchpct").warning(message)
        write_failures.append(message)


@contextmanager
def locked(digest: str) -> Iterator[None]:
    """Wait for any other process that compiles this digest. Where no lock can be made, both compile it."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            folder().mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder() / f"{digest}.lock"))
        yield


def _checksum(digest: str, contents: bytes) -> bytes:
    return hashlib.sha256(digest.encode() + contents).digest()


def _remove_unused() -> None:
    """Delete the files that no run has used for a long time, such as those of earlier versions."""
    for path in [*folder().glob("*.kernel"), *folder().glob("*.lock")]:
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _KEEP_SECONDS:
                path.unlink()
