"""Tables as LaTeX that needs no package, and in which any text is shown literally."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence

from torchpct.experiments.folders import SIGNATURE
from torchpct.experiments.text_tables import TextTable

_LABEL_WIDTH = 26  # characters, after which a cell goes on in another line
_MATH_SYMBOLS = {
    "αβγδεζηθικλμνξπρστυφχψω": "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi "
    "pi rho sigma tau upsilon varphi chi psi omega",
    "ΓΔΘΛΞΠΣΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    "µ±×≤≥≈∞→·√": "mu pm times leq geq approx infty rightarrow cdot surd",
}
# All of these work in LaTeX's default font encoding.
_COMMANDS = {
    **{character: "\\" + character for character in "#%&_{}"},
    "$": r"{\char36}",  # \$ can bring in a bitmap font, which publishers refuse
    **{character: f"${character}$" for character in "<>|"},
    **{"\\": r"$\backslash$", "^": r"\^{}", "~": r"\~{}", '"': r"\texttt{\char34}", "`": "{`}"},
    **{"−": "$-$", "–": "{--}", "—": "{---}", "‘": "{`}", "’": "{'}", "“": "{``}", "”": "{''}"},
    **{"°": r"$^\circ$", "²": "$^2$", "³": "$^3$"},
    **{
        letter: f"{{\\{name}}}"
        for letter, name in zip(
            "ßæÆœŒøØłŁı", ["ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L", "i"], strict=True
        )
    },
    **{
        symbol: f"$\\{name}$"
        for symbols, names in _MATH_SYMBOLS.items()
        for symbol, name in zip(symbols, names.split(), strict=True)
    },
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)

_OPENING = rf"""% {SIGNATURE}, whose next run replaces this file unless you delete this line.
% Use it as \begin{{table}} \caption{{...}} \input{{this file}} \end{{table}}.
% It needs no package. With booktabs it takes its rules, and with graphicx it shrinks to fit the column.
\begingroup
\centering\footnotesize\setlength{{\tabcolsep}}{{3pt}}
\providecommand{{\toprule}}{{\hline}}\providecommand{{\midrule}}{{\hline}}\providecommand{{\bottomrule}}{{\hline}}
\def\lines#1#2{{\begin{{tabular}}[#1]{{@{{}}#2@{{}}}}}}\def\endlines{{\end{{tabular}}}}
\ifdefined\resizebox
  \def\fit#1{{\resizebox{{\ifdim\width>\linewidth\linewidth\else\width\fi}}{{!}}{{#1}}}}
\else
  \def\fit#1{{#1}}
\fi
"""


def _command(character: str) -> str | None:
    """The LaTeX for one character, or None if pdflatex has no glyph for it without a package."""
    if character in _COMMANDS:
        return _COMMANDS[character]
    if character.isspace() or not character.isprintable():
        return " "
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and not marks:
        return letter
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return None


def escape(text: str) -> str:
    """ASCII LaTeX that shows the text literally, with a ? for each character that pdflatex lacks."""
    characters = unicodedata.normalize("NFC", text)
    # Two hyphens would be set as one dash.
    return "".join(
        (_command(character) or "?") + "{}" * characters.startswith("--", index)
        for index, character in enumerate(characters)
    )


def _has_missing_glyph(text: str) -> bool:
    return None in map(_command, unicodedata.normalize("NFC", text))


def _stacked(lines: Sequence[str], position: str, alignment: str) -> str:
    """A cell of several lines. Their braces keep a leading [ or * from the line break before them."""
    cells = r"\\".join(f"{{{escape(line)}}}" for line in lines)
    return cells if len(lines) < 2 else rf"\lines {position}{alignment}{cells}\endlines"


def _value(text: str) -> str:
    """A number, with or without its interval, in math mode. Anything else is set as text."""
    if re.fullmatch(r"-?(\d+\.?\d*|inf)( ± \d+\.?\d*)?", text):
        return "$" + text.replace(" ± ", r"\,{\pm}\,").replace("inf", r"\infty") + "$"
    return "--" if text == "-" else _stacked(textwrap.wrap(text, _LABEL_WIDTH // 2), "t", "r")


def _tabular(table: TextTable) -> list[str]:
    """The lines of one table. A label with a missing glyph gets its row's number, and stays in a comment."""
    headings = [
        _stacked(text.split("\n"), "b", "r" if index else "l") for index, text in enumerate(table.columns)
    ]
    lines = [rf"{{{escape(table.title)}}}\par\smallskip"] if table.title else []
    lines += [rf"\fit{{\begin{{tabular}}{{@{{}}l{'r' * (len(headings) - 1)}@{{}}}}", r"\toprule"]
    lines += [" & ".join(headings) + r" \\", r"\midrule"]
    for number, (label, *values) in enumerate(table.rows, 1):
        comment = ""
        if _has_missing_glyph(label):
            comment = " % " + "".join(filter(str.isprintable, label))
            label = f"row {number}: {label}"
        first = _stacked(textwrap.wrap(label, _LABEL_WIDTH), "t", "l")
        lines.append(" & ".join([first, *map(_value, values)]) + r" \\" + comment)
    return [*lines, r"\bottomrule", r"\end{tabular}}\par\medskip"]


def to_latex(tables: Sequence[TextTable], notes: Sequence[str]) -> bytes:
    """The tables and the notes below them, as the body of a `table` float of one column."""
    lines = [line for table in tables for line in _tabular(table)]
    lines += [rf"{{{escape(note)}}}\par" for note in notes]
    return (_OPENING + "\n".join([*lines, r"\endgroup", ""])).encode()
