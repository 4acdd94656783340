"""The evidence for a naming of axes, in words."""

from collections.abc import Iterable

from torchpct.io.inspection.ranking import Clues, Roles

_STRONG = 10  # a likelihood ratio that is worth telling


def reasons(roles: Roles, clues: Clues) -> list[str]:
    """Sentences on what the values and names show along these axes, whether for the naming or against it."""
    patterns, lines = clues.patterns, []
    axes = list(zip(roles, patterns.path_loss, patterns.spread_db, patterns.neighbours, strict=True))
    varying = [f"{role} ({spread:.0f} dB)" for role, ratio, spread, _ in axes if ratio > _STRONG]
    level = [role for role, ratio, _, _ in axes if ratio < 0.3]
    if varying:
        others = f", but not along {listed(level, 'or')}" if level else ""
        lines.append(f"Path loss varies along {listed(varying)}{others}.")
    elif max(patterns.path_loss) < 3:
        lines.append("No path loss shows along any axis.")
    if related := [role for role, _, _, neighbours in axes if neighbours.related]:
        lines.append(f"Neighbours are correlated along {listed(related)}.")
    if any(roles[first] in ("user", "cell") and roles[second] == "tx" for first, second in patterns.homes):
        lines.append("Users are strongest at the tx of their own cell.")
    sizes = set(zip(roles, clues.lengths, strict=True))
    if named := [count.source for count in clues.counts if (count.role, count.length) in sizes]:
        lines.append(f"The lengths match {listed(list(dict.fromkeys(named))[:4])}.")
    return lines


def listed(words: Iterable[str], joint: str = "and") -> str:
    """Such as `a, b and c`."""
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} {joint} {last}" if others else last
