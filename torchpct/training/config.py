"""Config files: their text and their version."""

import re
from pathlib import Path

import yaml

from torchpct.errors import InputError

FORMAT = 1
# YAML would read 10:20 as the base-60 number 620, and 900: as a mapping.
SAMPLES_HINT = "Write samples as [first, stop], as in [0, 800], or [900, null] for the rest of the file."
_FLAGS = ("--config", "-c")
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
        _read(Path(word)) if before in _FLAGS else word
        for before, word in zip(["", *words], words, strict=False)
    ]


def check_version(version: object, source: object) -> None:
    """Refuse a `format_version` that this release does not know."""
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{source} has config format {version}, and this release reads up to {FORMAT}: upgrade torchpct."
        )
    if version not in range(1, FORMAT + 1):
        raise InputError(f"format_version in {source} is {version!r}. Write the number {FORMAT}.")


def _read(path: Path) -> str:
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        text = _ODD_SPACE.sub(lambda match: match[1] or " ", text)
        document = yaml.compose(text, yaml.SafeLoader)
        _refuse_slips(document, path, set())
        config = yaml.safe_load(text)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}. Give a YAML file.") from error
    except UnicodeError as error:
        raise InputError(f"The config {path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"The config {path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(config, dict):
        raise InputError(f"The config {path} holds no keys. Begin from configs/smoke.yaml.")
    check_version(config.get("format_version", FORMAT), path)
    # The parser first tries the text as a path, which fails for characters outside the locale's encoding.
    return text if text.isascii() else yaml.serialize(document)


def _is_base_60(node: yaml.ScalarNode) -> bool:
    return ":" in node.value and not node.tag.endswith(":str")


def _refuse_slips(node: yaml.Node | None, path: Path, visited: set[int]) -> None:
    """Refuse what YAML would silently misread: a repeated key, such as a second `model:`, or a slice."""
    if id(node) in visited or not isinstance(node, yaml.CollectionNode):
        return
    visited.add(id(node))
    children = node.value
    if isinstance(node, yaml.MappingNode):
        names, children = set(), [value for _, value in node.value]
        for key, value in node.value:
            if key.value == "samples" and isinstance(value, yaml.ScalarNode) and ":" in value.value:
                raise InputError(
                    f"The config {path} has a slice on line {key.start_mark.line + 1}. {SAMPLES_HINT}"
                )
            if key.value == "users" and isinstance(value, yaml.ScalarNode) and _is_base_60(value):
                raise InputError(
                    f"The config {path} has a slice on line {key.start_mark.line + 1}, which YAML reads as a "
                    f"number. Put it in quotes: '{value.value}'."
                )
            if str(key.value) in names:
                raise InputError(
                    f"The config {path} repeats {key.value} on line {key.start_mark.line + 1}. Merge the two."
                )
            names.add(str(key.value))
    for child in children:
        _refuse_slips(child, path, visited)
