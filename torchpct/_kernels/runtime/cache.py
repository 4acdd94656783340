"""Machine code on disk, in one file for each digest of all that it depends on.

A file starts with the SHA-256 of its contents, so a damaged one counts as missing.
"""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from torchpct._support.atomic import atomic_path

_CHECKSUM_BYTES = 32


def folder() -> Path:
    """`torchpct` in `NUMBA_CACHE_DIR`, or else in the user's cache folder."""
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(root)) / "torchpct"


def read(digest: str) -> bytes | None:
    """What was written under this digest, or None if it is missing or damaged."""
    try:
        stored = (folder() / f"{digest}.kernel").read_bytes()
    except OSError:
        return None
    checksum, contents = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return contents if hashlib.sha256(contents).digest() == checksum else None


def write(digest: str, contents: bytes) -> None:
    """Store the contents, or warn if the folder is full or read-only."""
    try:
        folder().mkdir(parents=True, exist_ok=True)
        with atomic_path(folder() / f"{digest}.kernel") as path:
            path.write_bytes(hashlib.sha256(contents).digest() + contents)
    except OSError as error:
        logging.getLogger("torchpct").warning(
            "The compiled solver cannot be kept in %s (%s), so the next run will compile it again. "
            "Set NUMBA_CACHE_DIR to a writable folder with free space.",
            folder(),
            error.strerror,
        )


@contextmanager
def locked(digest: str) -> Iterator[None]:
    """Wait for any other process that compiles this digest. Without a lock, both would merely compile it."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            folder().mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder() / f"{digest}.lock"))
        yield
