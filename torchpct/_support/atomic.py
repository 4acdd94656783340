"""What every writer of files shares: local paths, one error for a failed write, and atomic replacement."""

import errno
import hashlib
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpct.errors import InputError

_URL_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):[/\\]")  # `Path` has already turned :// into :/
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class WriteError(InputError, OSError):
    """A failed write. It is also an `OSError`, for callers that can go on without the file."""


def local_path(path: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded and `file://` removed. Any other URL is refused."""
    text = re.sub(r"^file:(//|(?=/))", "", os.fspath(path))
    if scheme := _URL_SCHEME.match(text):
        raise InputError(
            f"{scheme[1]}://{text[scheme.end() :].lstrip('/')} is a URL, but only local files work here. "
            "Give a local path, and copy the file from or to the server yourself."
        )
    return Path(os.path.expanduser(text))


@contextmanager
def writing(place: str | os.PathLike[str]) -> Iterator[None]:
    """Turn an `OSError` other than a broken pipe into a `WriteError` that names `place` and the remedy."""
    try:
        yield
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error).rstrip(".")
        remedy = "Make room there, or choose" if error.errno in _NO_SPACE else "Check the path, or choose"
        failure = WriteError(f"Cannot write {place}: {cause}. {remedy} another place that you can write to.")
        failure.strerror = cause
        raise failure from error


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file, which replaces `path` if the block succeeds and is removed otherwise.

    It has the suffix of `path`, for writers that choose their format by it. The temporary files that killed
    runs left for the same path are removed first. See also `local_path` and `writing`, which both apply.
    """
    path = local_path(path)
    prefix = "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]
    temporary = path.with_name(f"{prefix}-{uuid.uuid4().hex[:8]}.tmp{path.suffix}")
    with writing(path):
        for abandoned in path.parent.glob(f"{prefix}-*.tmp*"):
            with suppress(OSError), _locked(abandoned, required=True):
                abandoned.unlink()
        try:
            with _locked(temporary, required=False):
                yield temporary
                temporary.replace(path)
        finally:
            with suppress(OSError):
                temporary.unlink()


@contextmanager
def _locked(path: Path, required: bool) -> Iterator[None]:
    """Hold a lock on the file, which the system releases if the process dies. It marks a live writer.

    Unless the lock is `required`, a failure to take it is ignored. On Windows no lock is taken.
    """
    if sys.platform == "win32":  # there, a file that a writer has open cannot be removed anyway
        yield
        return
    import fcntl

    with path.open("ab") as file:
        with suppress(*(() if required else (OSError,))):  # some network file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
