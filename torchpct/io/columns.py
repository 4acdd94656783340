"""What the headings of a table say: which columns are gains, and what its rows and columns stand for."""

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from torchpct.errors import InputError
from torchpct.io.arrays import Array, Labels, first_few, in_memory, warn

# The words that head a numbered row or column of each axis.
_AXIS_WORDS = {
    "tx": "bs tx ap gnb enb gnodeb enodeb trp rrh ru cell site sector station transmitter macro micro pico "
    "femto small relay mbs sbs",
    "user": "user ue ut ms rx u receiver terminal device",
    "band": "band subband subcarrier carrier sc rb prb tone freq",
}
_LEVELS = {"rsrp", "rssi", "snr", "power"}  # which some tables hold in place of gains
_QUANTITIES = re.compile(
    r"noise\w*|sigma|dist(ance)?|range|radius|height|alt(itude)?|elev\w*|azim\w*|angle|pos(ition)?|loc(ation)?"
    r"|coord\w*|[xyz]|lat(itude)?|lon(g|gitude)?|speed|velocity|time\w*|rsrq|sinr|cqi|mcs|rate|throughput"
    r"|weight|priority|demand|budget|bandwidth|p?max|min|best|total|sum|mean|average|serving|indoor|floor|los|"
    + "|".join(_LEVELS)
)
_NON_USER_ROW = re.compile(
    r"(?i)(noise|sigma|(tx|max)?[ _]?power|p_?max|budget|height|distance|position)(?![a-z])\D*"
)
# A column with one of these headings holds numbers of things, as in a list of user, tx and gain.
_INDEX_HEADING = re.compile(r"(?i)(sample|drop|user|ue|rx|tx|bs|ap)[ _]?(id|index)?")
_IDENTIFIERS = re.compile(r"(?i)(cell|site|sector)[ _]?(id|index)?|id|index")


def gain_columns(array: Array, chosen: str | Sequence[str] | None) -> Array:
    """A table's `chosen` columns, or else those that are headed alike. Others are left out or refused."""
    if array.table is None:
        if chosen is not None:
            raise InputError(f"--columns is for a CSV file, which {array.path} is not. Leave it out.")
        return array
    headings, rows = array.table.columns, array.table.rows
    if 0 < len(odd := list(filter(_NON_USER_ROW.fullmatch, rows))) < len(rows):
        raise InputError(
            f"The row {odd[0]!r} of {array.path} is labelled unlike the rest, and seems not to hold gains. "
            "Delete that row, or rename it."
        )
    kept = _headed_alike(array, headings) if chosen is None else _named_columns(array, headings, chosen)
    names = tuple(headings[column] for column in kept) if headings else ()
    numbers = [int(match[0]) for name in names if (match := re.search(r"\d{1,9}$", name))]
    one_kind = len(numbers) == len(names) and len({*map(_heading_pattern, names)}) == 1
    if chosen is None and one_kind and numbers != sorted(numbers):
        warn(
            f"The columns of {array.path} are headed {first_few(names)}, but transmitters count from 0 in "
            "the order of the columns. Sort the columns if that differs."
        )
    left_out = re.findall(r"[^\W\d_]+", " ".join(set(headings) - set(names)))
    words = " ".join([*(word for word in array.table.words.split() if word not in left_out), *names])
    return in_memory(array.path, array.read()[:, kept], key=array.key, table=Labels(names, rows, words))


def labelled_axes(array: Array) -> tuple[str, str] | None:
    """The axes of a table's rows and columns, or None if its labels do not say."""
    if array.table is None:
        return None
    rows, columns = _axis_named_by(array.table.rows), _axis_named_by(array.table.columns)
    if rows == columns:
        return None
    return rows or ("tx" if columns == "user" else "user"), columns or ("tx" if rows == "user" else "user")


def mentions_db(array: Array) -> bool:
    """Whether a table's text has the word dB."""
    return bool(array.table and re.search(r"(?i)(?<![a-z])db(?![a-z])", array.table.words))


def looks_like_losses(values: np.ndarray) -> bool:
    """Whether real values lie where path losses in dB do. As gains, they would amplify on every link."""
    values = values[np.isfinite(values) & (values != 0)]
    return values.size > 1 and values.min() >= 20 and values.max() <= 1000 and 50 <= np.median(values) <= 250


def _headed_alike(array: Array, names: tuple[str, ...]) -> list[int]:
    """The positions of the columns of gains, whose headings must follow one pattern such as BS1, BS2.

    Columns of other quantities and of identifiers are left out with a warning.
    """
    if len(names) < 2:
        return list(range(array.shape[1]))
    unique = [name for name, count in Counter(names).items() if count == 1]
    for name in unique:
        if _INDEX_HEADING.fullmatch(name):
            raise InputError(
                f"{array.path} names a column {name!r}, which is not a transmitter. Keep only the matrix, "
                "one row a user and one column a transmitter, or choose its columns with --columns."
            )
    identifiers = [names.index(name) for name in unique if _IDENTIFIERS.fullmatch(name)]
    left_out = _other_quantities(names) + identifiers
    kept = [column for column in range(len(names)) if column not in left_out]
    forms = Counter(_heading_pattern(names[column]) for column in kept)
    usual = max(forms, key=lambda form: (forms[form], "#" in form), default="")
    patterned = forms[usual] > 1 or "#" in usual or "" in forms
    odd = [names[column] for column in kept if patterned and _heading_pattern(names[column]) != usual]
    if not kept or (odd and not _axis_named_by([names[column] for column in kept])):
        raise InputError(
            f"Not every column of {array.path} seems to hold gains: see "
            f"{first_few([*map(repr, odd or names)])}. Name those that do with --columns, as in "
            "--columns 'BS*', or '*' for all."
        )
    if left_out:
        warn(
            f"{array.path} has columns that seem not to be gains, and they are left out: "
            f"{first_few([names[column] for column in left_out])}. To choose otherwise, give --columns."
        )
    return kept


def _other_quantities(names: Sequence[str]) -> list[int]:
    """The positions of the names of other quantities than gains, such as a distance or the noise."""
    found = [{word for word in _words(name) if _QUANTITIES.fullmatch(word)} for name in names]
    if all(re.fullmatch("[A-Z]", name) for name in names):
        return []
    # RSRP 1, RSRP 2 and so on may be all the gains there are.
    numbered = ["#" in _heading_pattern(name) for name in names]
    others = any(own and not words for own, words in zip(numbered, found, strict=True))
    return [at for at, words in enumerate(found) if words and (others or not numbered[at] or words - _LEVELS)]


def _named_columns(array: Array, names: tuple[str, ...], chosen: str | Sequence[str]) -> list[int]:
    """The positions of the columns that `--columns` gives as headings, wildcard patterns or slices."""
    kept: list[int] = []
    everything = range(array.shape[1])
    for pattern in (str(part).strip() for part in (chosen.split(",") if isinstance(chosen, str) else chosen)):
        if span := re.fullmatch(r"(-?\d+)?:(-?\d+)?", pattern):
            found = list(everything[slice(*(int(end) if end else None for end in span.groups()))])
        else:
            found = [at for at, name in enumerate(names) if name == pattern or fnmatchcase(name, pattern)]
        if not found:
            headed = f"Its headings are {first_few(names, 12)}" if names else "It has no headings"
            raise InputError(
                f"{array.path} has no column {pattern!r}. {headed}: name some, or give a slice A:B."
            )
        kept += [column for column in found if column not in kept]
    return kept


def _words(name: str) -> list[str]:
    """The words of a heading in lower case, split at camelCase too."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def _heading_pattern(name: str) -> str:
    """A heading with # for what numbers it: BS 1, BS_12 and BS A are all `bs#`."""
    marked = re.sub(r"\d+|(?<=[ _-])[A-Z]\b", "#", name)
    return re.sub(r"[\W_]+", lambda gap: "#" * ("#" in gap[0]), marked).lower()


def _axis_named_by(names: Sequence[str]) -> str | None:
    """The axis that every one of some labels names, such as tx for Macro, Pico 1 and Pico 2, or None."""
    quantities = {"gain", "loss", "path", "pathloss", "pl", "db", "base"}
    words = [set(_words(re.sub(r"(?<=[ _-])[A-Z]\b", "", name))) - quantities for name in names]
    for axis, known in _AXIS_WORDS.items():
        if len(set(names)) > 1 and all(own and own <= {*known.split()} for own in words):
            return axis
    return None
