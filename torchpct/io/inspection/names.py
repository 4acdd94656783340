"""What the names in a file say: which array is the channel, how long each axis is, and who wrote it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torchpct.io import keys
from torchpct.io.arrays import Array

_CHANNEL = re.compile(r"h|hh|ch|chan\w*|\w*channels?|csi|cfr|fading|h(?!ist|ei|ead|our|ex|yp|ash)[a-z]{1,5}")
_GAIN = re.compile(r"g|gains?|betas?|pl|path(loss|gain)\w*|loss(es)?|lsf|attenuation")
_OTHER = re.compile(
    r"[wvfxynzsrpd]|(pre|de)cod\w*|beam\w*|bf|combin\w*|weights?|noise\w*|awgn|sigma|theta|phi|phases?|ris"
    r"|\w*pos(itions?)?|loc(ations?)?|xyz?|coords?|dist\w*|angles?|[ad]o[ad]|delays?|tau|toa|cov\w*|corr\w*"
    r"|symbols?|bits|pilots?|signals?|received|\w*rates?|se|si?nr|results?|powers?|codebook|steering|err(or)?"
    r"|mse|labels?|idx|index|mask|time|freqs?|history"
)
_LESSER = re.compile(r"h?(est\w*|hat|noisy|ls|mmse|eff|norm\w*|n?los|bar|mean|tmp|temp|old|iid|w)")
_THINGS = {
    "user": r"users?|ues?|uts?|usr|devices?",
    "tx_ant": r"(tx|bs|transmit)?ant(enna)?s?(bs|tx|perap)?",
    "rx_ant": r"(rx|ue|ut|user|receive)ant(enna)?s?|ant(enna)?s?(ue|rx|ms)",
    "tx": r"bss?|cells?|(base)?stations?|sectors?|transmitters?|links?",
    "site": r"aps?|sites?|rrhs?|accesspoints?",
    "sample": r"samples?|trials?|reali[sz]ations?|drops?|mc|monte(carlo)?|runs?|setups?|snapshots?"
    r"|batch(size)?",
    "band": r"(sub)?carriers?|sc|subc?|(sub)?bands?|rbs?|tones?|fft|freq(uencie)?s?",
}
# Symbols mean different things to different authors, so each has odds for several axes.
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
_LISTS = {
    "user": r"serving|assoc\w*|weights|min_?rate|(ue|user|ut|rx)s?_?(pos|loc|xy|dist|coord)\w*",
    "tx": r"(bs|tx)_?(pos|loc|xy|coord)\w*",
    "site": r"aps?_?(pos|loc|xy|coord)\w*",
    "band": r"freq(uencie)?s?|subcarriers",
}
_WRITERS = {
    "deepmimo": r"deepmimo|user\{\d+\}\.channel|LoS_status|num_ant_(BS|x)",
    "quadriga": r"quadriga|\bqd_",
    "sionna": r"sionna|\bh_freq\b",
    "bjornson": r"channelGaindB|bjornson",
    "bjornson-cell-free": r"gainOverNoisedB",
}
_MOST_NAMES = 2000  # that are searched for clues


@dataclass(frozen=True)
class Count:
    """A clue that an axis of this `length` has this `role`, with its odds and its wording."""

    role: str
    length: int
    odds: float
    source: str


def words(key: str) -> list[str]:
    """The words of an array's own name, without those of the structs and groups around it."""
    own = re.split(r"[./]", re.sub(r"[{(\[].*?[})\]]", "", key))[-1]
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", own).lower())


def name_odds(key: str, gains: bool) -> float:
    """How much a name speaks for the array being the channel. 1 says nothing."""
    own = [word for word in words(key) if word not in ("re", "im", "real", "imag", "db")] or [""]
    if _CHANNEL.fullmatch(own[0]) or any(_CHANNEL.fullmatch(word) for word in own if word[:1] != "h"):
        odds = 60.0 if len(own) == 1 and (own[0] == "h" or own[0][0] != "h") else 30.0
    elif any(map(_GAIN.fullmatch, own)):
        odds = 30.0 if gains else 8.0
    else:
        return 0.04 if any(map(_OTHER.fullmatch, own)) else 1.0
    other = any(_OTHER.fullmatch(word) for word in own[1:] if len(word) > 1 and word not in ("freq", "time"))
    return odds * (0.05 if other else 0.1 if any(map(_LESSER.fullmatch, own)) else 1)


def counts(arrays: Mapping[str, Array], key: str) -> list[Count]:
    """The lengths that numbers and lists in the file give, or the names of the file and the array."""
    found: list[Count] = []
    for name, array in list(arrays.items())[:_MOST_NAMES]:
        own = "".join(words(name))
        if array.size == 1 and (meanings := _meanings(own)):
            if (value := keys.scalar(array)) and float(value).is_integer():
                source = f"{re.split(r'[./]', name)[-1]} = {value:g}"
                found += [Count(role, int(value), odds, source) for role, odds in meanings.items()]
        elif array.numeric and array.size > 1:
            lengths = [length for length in array.shape if length > 1]
            lengths = lengths[:-1] if len(lengths) > 1 and lengths[-1] <= 3 else lengths
            for role in (role for role, pattern in _LISTS.items() if re.fullmatch(pattern, own)):
                found += [Count(role, length, 8, f"the shape of {name}") for length in lengths]
    for text in (next(iter(arrays.values())).path.stem, key):
        found += _spelled(text)
    # The same things are transmitters in one script and cells in another.
    return found + [Count("cell", c.length, 1, c.source) for c in found if c.role == "tx"]


def _meanings(name: str) -> dict[str, float]:
    thing = re.sub(r"^(numberof|nbrof|numof|number|num|nbr|nb|no|n)|(count|num|number|percell)$", "", name)
    named = {
        role: 300.0
        for role, known in _THINGS.items()
        if re.fullmatch(known, thing) or re.fullmatch(known, name)
    }
    return _SYMBOLS.get(name, named)


def _spelled(text: str) -> Iterator[Count]:
    """The counts in a name such as `K4_Nt16` or `8users`."""
    for part in re.split(r"[\W_]+", text):
        if match := re.fullmatch(r"([a-z]+)(\d{1,7})|(\d{1,7})([a-z]{2,})", part.lower()):
            for role, odds in _meanings(match[1] or match[4]).items():
                yield Count(role, int(match[2] or match[3]), odds**0.7, f"{part} in the name")


def writers(arrays: Mapping[str, Array]) -> dict[str, str]:
    """The layouts whose source has left a mark in the file's names, each with that mark."""
    text = " ".join([*list(arrays)[:_MOST_NAMES], next(iter(arrays.values())).path.name])
    marks = {layout: re.search(pattern, text, re.IGNORECASE) for layout, pattern in _WRITERS.items()}
    return {layout: mark[0] for layout, mark in marks.items() if mark}
