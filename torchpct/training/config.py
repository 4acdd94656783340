"""Reading configs and flags before the parser sees them."""

import logging
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

from torchpct._support.atomic import local_path
from torchpct.errors import InputError

logger = logging.getLogger(__name__)

FORMAT = 1
_PACKAGE = Path(__file__).parents[1]
# The shipped recipes are inside the package once it is installed, and beside it in a checkout.
RECIPES = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# YAML would read 10:20 as the base-60 number 620, and 900: as a mapping.
SAMPLES_HINT = "Write samples as [first, stop], as in [0, 800], or [900, null] for the rest of the file."
_CONFIG_FLAGS = ("--config", "-c")
# Text copied from a web page has no-break spaces, which YAML takes for letters. Those in quotes, or within a
# name, may be meant.
_SPACES = "\u00a0\u2000-\u200a\u202f\u205f\u3000"
_ODD_SPACE = re.compile(rf"""((?<!\w)(?:"[^"\n]*"|'[^'\n]*'))|(?<!\w)[{_SPACES}]|[{_SPACES}](?!\w)""")


def inline_configs(argv: list[str]) -> list[str]:
    """Replace each config's path by its text, so that the parser sees neither encodings nor newer formats."""
    words = [
        part for word in argv for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    return [
        _read(_locate(word)) if before in _CONFIG_FLAGS else word
        for before, word in zip(["", *words], words, strict=False)
    ]


def split_model_flags(argv: list[str]) -> tuple[list[str], list[tuple[list[str], Any]]]:
    """Split off flags such as --model.network.init_args.width=8, whose path the parser would lose.

    Returns the other words, and for each such flag its path below `model` and its value.
    """
    rest, taken, words = [], [], iter(argv)
    for word in words:
        if not word.startswith(("--model.network.", "--model.start.")):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix("--model.").partition("=")
        if (value := value if equals else next(words, "")) == "":
            raise InputError(f"--model.{key} needs a value.")
        with suppress(yaml.YAMLError):  # it is then plain text
            value = get_loader("yaml")(value)
        taken.append((key.split("."), value))
    return rest, taken


def with_key(spec: Any, path: list[str], value: Any) -> Any:
    """A config's model with one value set. As in Lightning, `init_args` may be left out of the path."""
    if not path:
        return value
    spec = {"class_path": spec} if isinstance(spec, str) else spec if isinstance(spec, dict) else {}
    if "class_path" in spec and path[0] not in ("class_path", "init_args"):
        path = ["init_args", *path]
    return spec | {path[0]: with_key(spec.get(path[0]), path[1:], value)}


def check_version(version: object, source: object) -> None:
    """Refuse a `format_version` that this release does not know."""
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{source} has config format {version}, and this release reads up to {FORMAT}: upgrade torchpct."
        )
    if version not in range(1, FORMAT + 1):
        raise InputError(f"format_version in {source} is {version!r}. Write the number {FORMAT}.")


def _locate(name: str) -> Path:
    """The config at this path, or failing that the shipped recipe called NAME or configs/NAME."""
    path = local_path(name)
    if not os.path.lexists(path) and str(path.parent) in (".", "configs") and (RECIPES / path.name).is_file():
        logger.info(f"There is no {path} here, so the shipped {RECIPES / path.name} is used.")
        return RECIPES / path.name
    return path


def _read(path: Path) -> str:
    """The checked text of a config file, in ASCII."""
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        text = _ODD_SPACE.sub(lambda match: match[1] or " ", text)
        document = yaml.compose(text, yaml.SafeLoader)
        _refuse_misreadings(document, path, set())
        config = yaml.safe_load(text)
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Give a YAML file, such as one in {RECIPES}."
        ) from error
    except UnicodeError as error:
        raise InputError(f"The config {path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"The config {path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(config, dict):
        raise InputError(f"The config {path} holds no keys. Begin from {RECIPES / 'smoke.yaml'}.")
    check_version(config.get("format_version", FORMAT), path)
    # The parser first tries the text as a path, which fails for characters outside the locale's encoding.
    return text if text.isascii() else yaml.serialize(document)


def _refuse_misreadings(node: yaml.Node | None, path: Path, visited: set[int]) -> None:
    """Refuse what YAML would silently misread: a repeated key, such as a second `model:`, or a slice."""
    if id(node) in visited or not isinstance(node, yaml.CollectionNode):
        return
    visited.add(id(node))
    children = node.value
    if isinstance(node, yaml.MappingNode):
        names, children = set(), [value for _, value in node.value]
        for key, value in node.value:
            line, has_colon = key.start_mark.line + 1, isinstance(value.value, str) and ":" in value.value
            if key.value == "samples" and has_colon:
                raise InputError(f"The config {path} has a slice on line {line}. {SAMPLES_HINT}")
            if key.value == "users" and has_colon and not value.tag.endswith(":str"):
                raise InputError(
                    f"The config {path} has a slice on line {line}, which YAML reads as a number. "
                    f"Put it in quotes: '{value.value}'."
                )
            if str(key.value) in names:
                raise InputError(f"The config {path} repeats {key.value} on line {line}. Merge the two.")
            names.add(str(key.value))
    for child in children:
        _refuse_misreadings(child, path, visited)
