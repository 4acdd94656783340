"""Write the table of what each method and each fast path supports into `methods.md`."""

import re
from pathlib import Path
from pkgutil import resolve_name

from torchpct.methods import registry
from torchpct.network.features import EVERY_PROBLEM, Feature

PAGE = Path(__file__).with_name("methods.md")
FAST_PATHS = {
    "the native V-update and `auto`'s trust-region steps": "torchpct.updates.backends:NATIVE",
    "the compiled iteration of `mqft` and `qft`": "torchpct.solvers.loop:COMPILED_ITERATION",
    "the compiled duality layers of `learned`": "torchpct.learned.duality.features:COMPILED",
}


def words(supported: frozenset[Feature], among: frozenset[Feature]) -> str:
    """The features as a list, or as "everything but …" where that is shorter."""
    has, lacks = (
        [f.value for f in Feature if f in among and (f in supported) == side] for side in (True, False)
    )
    if len(lacks) < len(has):
        return "everything" + f" but {', '.join(lacks)}" * bool(lacks)
    return ", ".join(has)


def table() -> str:
    """One row for each group of methods that support the same, and one for each fast path."""
    groups: dict[frozenset[Feature], list[str]] = {}
    for name in registry.METHODS:
        method = registry.find(name)
        # `solve` hides the estimation error from a method that knows nothing of it, so all can be given one.
        groups.setdefault(method.handles | {Feature.ERROR}, []).append(f"`{name}`")
    rows = [("method or fast path", "problems", "options of `solve`"), ("---",) * 3]
    for supported, names in groups.items():
        options = ", ".join(feature.value for feature in Feature if feature in supported - EVERY_PROBLEM)
        rows.append((", ".join(names), words(supported, EVERY_PROBLEM), options))
    rows += [(title, words(resolve_name(place), EVERY_PROBLEM), "") for title, place in FAST_PATHS.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def updated_page() -> str:
    return re.sub(r"(?<=<!-- support -->\n\n)(\|.*\n)+", lambda _: table(), PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(updated_page(), encoding="utf-8")
