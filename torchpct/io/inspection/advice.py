"""Recommend one reading of a file if the file supports it, and otherwise ask which is right.

A reading is `Likely` or `Sure` if its array and its axes both have nearly all the support, and nothing casts
doubt on them. Anything else is `Cannot tell`. Readings that no values can separate, such as a square matrix
and its transpose, or powers and amplitudes, have equal support and so always lead to a question.
"""

import textwrap
from collections.abc import Mapping, Sequence

from torchpct.errors import InputError
from torchpct.io.arrays import Array
from torchpct.io.inspection.entries import Entry
from torchpct.io.inspection.readings import Reading, list_readings

# The least share of the arrays' scores, and the least support among that array's readings.
_LIKELY, _SURE = (0.85, 0.9), (0.97, 0.99)
_MOST_ARRAYS, _MOST_ANSWERS, _WIDTH = 4, 6, 110
_AXIS_WORDS = {"tx": "transmitters", "rx_ant": "rx antennas", "tx_ant": "tx antennas", "re_im": "parts"}
_UNIT_WORDS = {"power": "powers |h|²", "amplitude": "amplitudes |h|", "db": "dB", "loss": "losses in dB"}
_NO_CHANNEL = "Nothing here looks like a channel. If one is, name it with --key, and its axes with --axes."
_OTHER_AXES = 'If none fits, change --axes. One axis can hold two: "(user rx_ant)" with --sizes rx_ant=2.'


def advise(arrays: Mapping[str, Array], entries: Sequence[Entry], command: str) -> list[str]:
    """The lines to print below the list of `entries`. Each reading's flags are appended to `command`."""
    plausible = [entry for entry in entries if entry.score > entries[0].score / 300]
    total, found, errors = sum(entry.score for entry in plausible), [], []
    for entry in plausible[:_MOST_ARRAYS]:
        try:
            found += [(entry, readings)] if (readings := list_readings(arrays, entry)) else []
        except InputError as error:
            errors.append(str(error))
    if not found:
        return textwrap.wrap([*errors, _NO_CHANNEL][0], _WIDTH, max_lines=6)
    entry, (best, *_) = found[0]
    answers = _choose_answers([(each.score / total, readings) for each, readings in found])
    if confidence := _confidence(entry, best, entry.score / total):
        lines = [f"{confidence}: {_describe(best)}", f"{command} {best.flags}"]
        lines += _bullets([" ".join(best.reasons), *_notes(entry, [best])])
        rivals = [answer for answer in answers[1:] if confidence != "Sure" or answer.key != best.key]
        others = [f"{command} {answer.flags}" for answer in rivals[:3]]
        return lines + ["Other readings:"] * bool(others) + others
    lines = [f"Cannot tell from the file. {_question(answers)}"]
    for answer in answers:
        lines += [f"If {_describe(answer)}:", f"{command} {answer.flags}"]
    evidence = " ".join(["For the first answer:", *best.reasons]) if best.reasons else ""
    return lines + _bullets([evidence, *_notes(entry, answers), _OTHER_AXES])


def _choose_answers(ranked: Sequence[tuple[float, list[Reading]]]) -> list[Reading]:
    """The best reading of each array, and the most probable of the rest. Each array comes with its share.

    Readings of probability up to 0.002 are not among the rest, and at most `_MOST_ANSWERS` are returned.
    """
    rest = [(share * way.probability, way) for share, ways in ranked for way in ways[1:]]
    probable = [way for probability, way in sorted(rest, key=lambda pair: -pair[0]) if probability > 0.002]
    chosen = ([ways[0] for _, ways in ranked] + probable)[:_MOST_ANSWERS]
    return [way for _, ways in ranked for way in ways if way in chosen]


def _confidence(entry: Entry, best: Reading, share: float) -> str | None:
    """`Sure`, `Likely`, or None for `Cannot tell`, for an entry's best reading and `share` of the scores."""
    # A lone matrix often stacks the antennas of several users or stations along one axis.
    lone_matrix = not entry.gains and sum(name != "re_im" for name, _ in best.axes) == 2
    if entry.remark or lone_matrix or share < _LIKELY[0] or best.support < _LIKELY[1]:
        return None
    return "Sure" if best.reasons and share > _SURE[0] and best.support > _SURE[1] else "Likely"


def _question(answers: Sequence[Reading]) -> str:
    """The one question to which these readings are the possible answers."""
    if len({answer.key for answer in answers}) > 1:
        return "Which array is the channel, and what does it hold?"
    units = len({answer.units for answer in answers}) > 1
    if len({answer.axes for answer in answers}) > 1:
        return f"What do the axes stand for, in order{', and are the values powers or amplitudes' * units}?"
    return "Are the values powers or amplitudes?" if units else "Is this what the array holds?"


def _describe(reading: Reading) -> str:
    """A reading in words, such as `G is 50 samples × 6 users × 6 transmitters, as powers |h|²`."""
    name = reading.key if len(reading.key) < 30 and reading.key.isprintable() else "the array"
    sizes = " × ".join(f"{length:,} {_AXIS_WORDS.get(role, role + 's')}" for role, length in reading.axes)
    return f"{name} is {sizes}" + (f", as {units}" if (units := _UNIT_WORDS.get(reading.units)) else "")


def _notes(entry: Entry, readings: Sequence[Reading]) -> list[str]:
    """Sentences on the choices that these readings make for the user, and that no values can settle."""
    roles, flags = {role for reading in readings for role, _ in reading.axes}, readings[0].flags
    plain_channel = not entry.gains and "--layout" not in flags
    others = [name for name in entry.members if entry.key != entry.array.key != name]
    notes = {
        f"This is the largest of its family. --key takes another, such as {''.join(others[:1])}.": others,
        "Bands share one budget. To solve each alone, call that axis sample.": "band" in roles,
        "Sites serve users jointly. If each serves its own, call that axis tx.": "site" in roles,
        "Add --conjugate if your program receives h^H x, not Hx.": plain_channel,
        "Replace each W by that power in watts.": flags.endswith(" W"),
    }
    return [note for note, applies in notes.items() if applies]


def _bullets(notes: Sequence[str]) -> list[str]:
    """The notes as an indented list, of at most seven lines."""
    wrapper = textwrap.TextWrapper(_WIDTH, initial_indent="  - ", subsequent_indent="    ", max_lines=3)
    return [line for note in notes for line in wrapper.wrap(note)][:7]
