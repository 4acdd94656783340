"""Import users' own classes, functions and objects by their dotted names.

Importing runs code. So pass only a name that the user gave, and never one that was read from a data file.
"""

import hashlib
import importlib
import os
import pkgutil
import sys
import traceback
from pathlib import Path
from typing import Any

from torchpct.errors import InputError


def import_object(name: Any) -> Any:
    """Import the object with a name such as `mine.Mine`, looking in the working directory first."""
    if not isinstance(name, str) or "." not in name or not all(map(str.isidentifier, name.split("."))):
        raise InputError(f"Cannot import {name!r}: write module.Name, such as mine.Mine for Mine in mine.py.")
    folder = os.getcwd()
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        # Alone, resolve_name would take a module that fails to import for a missing attribute.
        parts = name.split(".")
        found, rest = importlib.import_module(parts[0]), parts[1:]
        while rest and hasattr(found, "__path__") and not hasattr(found, rest[0]):
            found = importlib.import_module(f"{found.__name__}.{rest.pop(0)}")
    except Exception as error:  # a user's module can raise anything
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(
                f"Cannot import {name}: there is no module {error.name} in {folder} or on Python's path. "
                "Check the name, or run from its folder."
            ) from error
        raise InputError(f"Cannot import {name}: {describe_error(error)}. Mend the module.") from error
    finally:
        sys.path.remove(folder)
    try:
        return pkgutil.resolve_name(f"{found.__name__}:{'.'.join(rest)}")
    except AttributeError:
        place = getattr(found, "__file__", None) or found.__name__
        raise InputError(f"Cannot import {name}: {place} has no {'.'.join(rest)}. Check the name.") from None


def describe_error(error: Exception) -> str:
    """One line with the type and message of an exception from a user's code, and its file and line."""
    text = f"{type(error).__name__}: {' '.join(str(error).split()).rstrip('.')}"
    frames = traceback.extract_tb(error.__traceback__)[1:]
    if isinstance(error, SyntaxError) or not frames:
        return text
    return f"{text} ({Path(frames[-1].filename).name}, line {frames[-1].lineno})"


def dotted_name(thing: Any) -> str:
    """The dotted name of a class or function, or of an object's class."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{named.__module__}.{named.__qualname__}"


def fingerprint(name: str) -> str:
    """A hash of a dotted name and of the source files that export and define its object."""
    homes = (name.rpartition(".")[0], getattr(import_object(name), "__module__", ""))
    files = (getattr(sys.modules.get(home), "__file__", None) for home in homes)
    sources = [Path(file).read_bytes() for file in files if file and Path(file).is_file()]
    return hashlib.sha256(b"".join([name.encode(), *sources])).hexdigest()
