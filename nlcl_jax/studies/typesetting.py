"""A study's table as aligned text or as LaTeX, with numbers cut to the digits that are known."""

import math
import re
from collections.abc import Mapping, Sequence

TextColumns = Mapping[str, Sequence[str]]  # the entries under each heading

_LATEX_SPECIALS = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


def with_error(value: float, error: float) -> str:
    """The value up to the first digit that its finite error reaches, and the error rounded up: "0.0488 +- 0.0002"."""
    if error == 0:
        return f"{value:.6g} +- 0"
    size = max(abs(value), error)
    if not 1e-4 <= size < 1e6 or error >= 10:
        exponent = math.floor(math.log10(size))
        return f"({with_error(value / 10**exponent, error / 10**exponent)})e{exponent:+03d}"
    digits = max(-math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} +- {math.ceil(error * 10**digits) / 10**digits:.{digits}f}"


def aligned(columns: TextColumns) -> list[str]:
    """The line of headings and one for each row, with the columns flush right."""
    texts = [[heading, *entries] for heading, entries in columns.items()]
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in texts]
    return ["  ".join(row) for row in zip(*padded, strict=True)]


def latex_text(text: str) -> str:
    """`text` with nothing left in it that LaTeX would take as a command."""
    return "".join(_LATEX_SPECIALS.get(character, character) for character in text)


def latex_number(text: str) -> str:
    """A number of a text table, such as "(3.2 +- 0.1)e-05", in mathematics. An entry without digits stays text."""
    if not re.search(r"\d", text):
        return "--" if text == "-" else latex_text(text)
    text = re.sub(r"e([+-]\d+)", lambda found: rf" \times 10^{{{int(found[1])}}}", text)
    return "$" + text.replace("+-", r"\pm").replace("~", r"\approx ") + "$"


def booktabs(columns: TextColumns, notes: Sequence[str] = ()) -> str:
    """A `tabular` for the package booktabs. Headings, entries and the notes below the rows are LaTeX already."""
    line = lambda entries: " & ".join(entries) + r" \\"
    footer = [line([rf"\multicolumn{{{len(columns)}}}{{l}}{{{note}}}"]) for note in notes]
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{'r' * len(columns)}}}",
            r"\toprule",
            line(columns),
            r"\midrule",
            *map(line, zip(*columns.values(), strict=True)),
            *([r"\midrule", *footer] if notes else []),
            r"\bottomrule",
            r"\end{tabular}",
            "",
        ]
    )
