"""What the names in a file say: which array is the channel, how long each axis is, and who wrote it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from torchpct.io import keys
from torchpct.io.arrays import Array

_CHANNEL = re.compile(r"h|hh|ch|chan\w*|\w*channels?|csi|cfr|fading|h(?!ist|ei|ead|our|ex|yp|ash)[a-z]{1,5}")
_GAIN = re.compile(r"g|gains?|betas?|pl|path(loss|gain)\w*|loss(es)?|lsf|attenuation")
_NOT_CHANNEL = re.compile(
    r"[wvfxynzsrpd]|(pre|de)cod\w*|beam\w*|bf|combin\w*|weights?|noise\w*|awgn|sigma|theta|phi|phases?|ris"
    r"|\w*pos(itions?)?|loc(ations?)?|xyz?|coords?|dist\w*|angles?|[ad]o[ad]|delays?|tau|toa|cov\w*|corr\w*"
    r"|symbols?|bits|pilots?|signals?|received|\w*rates?|se|si?nr|results?|powers?|codebook|steering|err(or)?"
    r"|mse|labels?|idx|index|mask|time|freqs?|history"
)
# Estimates, parts and temporary copies of a channel.
_DERIVED = re.compile(r"h?(est\w*|hat|noisy|ls|mmse|eff|norm\w*|n?los|bar|mean|tmp|temp|old|iid|w)")
# What a count such as `num_users` counts, by role.
_COUNTED = {
    "user": r"users?|ues?|uts?|usr|devices?",
    "tx_ant": r"(tx|bs|transmit)?ant(enna)?s?(bs|tx|perap)?",
    "rx_ant": r"(rx|ue|ut|user|receive)ant(enna)?s?|ant(enna)?s?(ue|rx|ms)",
    "tx": r"bss?|cells?|(base)?stations?|sectors?|transmitters?|links?",
    "site": r"aps?|sites?|rrhs?|accesspoints?",
    "sample": r"samples?|trials?|reali[sz]ations?|drops?|mc|monte(carlo)?|runs?|setups?|snapshots?"
    r"|batch(size)?",
    "band": r"(sub)?carriers?|sc|subc?|(sub)?bands?|rbs?|tones?|fft|freq(uencie)?s?",
}
# Symbols mean different things to different authors, so each has a likelihood ratio for several axes.
_SYMBOLS: dict[str, dict[str, float]] = {
    "k": {"user": 40, "band": 2},
    "u": {"user": 8},
    "nu": {"user": 100},
    "m": {"tx_ant": 6, "site": 4},
    "n": {"tx_ant": 4, "rx_ant": 3, "band": 2, "sample": 1.5},
    "l": {"tx": 6, "site": 6},
    "b": {"tx": 5, "sample": 1.5},
    "t": {"sample": 3},
    "f": {"band": 3},
    **{symbol: {"tx_ant": 200} for symbol in ("nt", "ntx", "mt", "numtx")},
    **{symbol: {"rx_ant": 200} for symbol in ("nr", "nrx", "mr", "numrx")},
}
_SIMULATOR_MARKS = {
    "deepmimo": r"deepmimo|user\{\d+\}\.channel|LoS_status|num_ant_(BS|x)",
    "quadriga": r"quadriga|\bqd_",
    "sionna": r"sionna|\bh_freq\b",
    "bjornson": r"channelGaindB|bjornson",
    "bjornson-cell-free": r"gainOverNoisedB",
}
_MOST_NAMES = 2000  # that are searched for hints


@dataclass(frozen=True)
class LengthHint:
    """A hint that an axis of this `length` has this `role`, with its likelihood `ratio` and `source`."""

    role: str
    length: int
    ratio: float
    source: str


def words(key: str) -> list[str]:
    """The words of an array's own name, without those of the structs and groups around it."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", keys.variable_name(key)).lower())


def channel_name_ratio(key: str, gains: bool) -> float:
    """The likelihood ratio that an array with this name is the channel. With `gains`, it is real."""
    own = [word for word in words(key) if word not in ("re", "im", "real", "imag", "db")] or [""]
    if _CHANNEL.fullmatch(own[0]) or any(_CHANNEL.fullmatch(word) for word in own if word[:1] != "h"):
        ratio = 60.0 if len(own) == 1 and (own[0] == "h" or own[0][0] != "h") else 30.0
    elif any(map(_GAIN.fullmatch, own)):
        ratio = 30.0 if gains else 8.0
    else:
        return 0.04 if any(map(_NOT_CHANNEL.fullmatch, own)) else 1.0
    qualifiers = [word for word in own[1:] if len(word) > 1 and word not in ("freq", "time")]
    other = any(map(_NOT_CHANNEL.fullmatch, qualifiers))
    return ratio * (0.05 if other else 0.1 if any(map(_DERIVED.fullmatch, own)) else 1)


def length_hints(arrays: Mapping[str, Array], channel: Array) -> list[LengthHint]:
    """The hints at the lengths of the axes of `channel`.

    They come from counts such as `K = 8`, from names such as `K4_Nt16.mat` or `8users`, and from the word
    before each `*` of the key.
    """
    found: list[LengthHint] = []
    for name, array in list(arrays.items())[:_MOST_NAMES]:
        roles = _counted_roles("".join(words(name))) if array.size == 1 else {}
        if roles and (value := keys.scalar(array)) and float(value).is_integer():
            source = f"{keys.own_name(name)} = {value:g}"
            found += [LengthHint(role, int(value), ratio, source) for role, ratio in roles.items()]
    for part in re.split(r"[\W_]+", f"{channel.path.stem} {channel.key}"):
        if match := re.fullmatch(r"([a-z]+)(\d{1,7})|(\d{1,7})([a-z]{2,})", part.lower()):
            for role, ratio in _counted_roles(match[1] or match[4]).items():
                found.append(LengthHint(role, int(match[2] or match[3]), ratio**0.7, f"{part} in the name"))
    stacked = zip(keys.stacked_names(channel.key), channel.shape[: channel.stacked], strict=False)
    return found + [LengthHint(role, length, 30, "the key") for role, length in stacked if role]


def _counted_roles(name: str) -> dict[str, float]:
    """The roles that a count with this name may be the length of, each with a likelihood ratio."""
    noun = re.sub(r"^(numberof|nbrof|numof|number|num|nbr|nb|no|n)|(count|num|number|percell)$", "", name)
    named = [role for role in _COUNTED for word in (noun, name) if re.fullmatch(_COUNTED[role], word)]
    return _SYMBOLS.get(name, dict.fromkeys(named, 300.0))


def simulator_marks(arrays: Mapping[str, Array]) -> dict[str, str]:
    """The layouts whose simulator shows in a name of the file or its arrays, each with that text."""
    text = " ".join([*list(arrays)[:_MOST_NAMES], next(iter(arrays.values())).path.name])
    marks = {layout: re.search(pattern, text, re.IGNORECASE) for layout, pattern in _SIMULATOR_MARKS.items()}
    return {layout: mark[0] for layout, mark in marks.items() if mark}
