"""How sure the first suggestion is, and what is left open."""

from collections.abc import Sequence

from torchpct.io.inspection import names
from torchpct.io.inspection.contents import Item
from torchpct.io.inspection.reasons import listed
from torchpct.io.inspection.suggestions import Reading

_SURE, _LIKELY, _LIKELY_BY_CUSTOM = 0.97, 0.75, 0.85
_RIVAL = 0.002  # the probability from which a reading must be ruled out by evidence, for the first to be sure
_TELLING = 3  # the likelihood ratio that does so


def verdict(items: Sequence[Item], ways: Sequence[Reading]) -> tuple[str, list[str]]:
    """`Sure`, `Likely` or `Cannot tell`, and why, for the first of the readings of the first item."""
    (item, *others), (best, *rivals) = items, ways
    share = item.odds / sum(each.odds for each in items)
    lines = []
    if others and share < _LIKELY:
        close = [each.key for each in items[:3] if each.odds > item.odds / 8]
        lines.append(f"The channel could be {listed(close + ['another'] * (len(close) < 2), 'or')}.")
    elif others:
        named = names.name_odds(item.key, item.gains) > 1
        lines.append(f"{item.key} is the most like a channel, by its {'name and ' * named}values.")
    lines += [*best.reasons, *best.doubts]
    open_ = [way for way in rivals if way.probability > _RIVAL and best.evidence < _TELLING * way.evidence]
    probability = share * best.probability
    if open_:
        lines.append(f"Only usual sizes and orders, not the values, {_difference(best, open_[0])}.")
    elif rivals and best.probability < _SURE:
        lines.append(f"The evidence is too slight to {_difference(best, rivals[0])} for sure.")
    # The order alone is no ground to choose between two axes of one length.
    tied = any(way.shape == best.shape and way.probability > best.probability / 8 for way in open_)
    opposed = any(way.probability > 0.03 and way.evidence > 10 * best.evidence for way in open_)
    if tied or opposed or best.doubts or probability < (_LIKELY_BY_CUSTOM if open_ else _LIKELY):
        return "Cannot tell", lines
    return "Sure" if probability > _SURE and not open_ and not item.remark else "Likely", lines


def _difference(best: Reading, rival: Reading) -> str:
    pairs = [(own, other) for own, other in zip(best.axes, rival.axes, strict=True) if own != other]
    return f"tell {pairs[0][0]} from {pairs[0][1]}"


def choices(item: Item, best: Reading) -> list[str]:
    """What no values can tell, since it is a matter of the model."""
    lines = []
    if item.chosen != item.key:
        other = next(name for name in item.members if name != item.chosen)
        lines.append(
            f"This is the largest of {len(item.members):,} arrays. --key takes another, such as {other}."
        )
    if "band" in best.axes:
        lines.append("Bands share one budget. To solve each alone, call that axis sample.")
    elif best.drifting:
        lines.append("If the correlated samples are subcarriers that share one budget, call that axis band.")
    elif "site" in best.axes:
        lines.append("Sites serve users jointly. If each serves its own, call that axis tx.")
    if not item.gains and "--layout" not in best.flags:
        lines.append("Add --conjugate if your program receives h^H x, not Hx: no values can tell.")
    return lines
