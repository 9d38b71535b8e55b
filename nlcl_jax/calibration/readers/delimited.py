"""Text as a sheet of cells. pandas splits it, once the delimiter and the comments are known."""

import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from nlcl_jax.calibration.readers.cells import TYPOGRAPHY, Sheet, is_word
from nlcl_jax.io.csv_files import unescaped

MAX_CELLS = 100_000_000
_DELIMITERS = (";", "\t", "|", " ", ",")
# A spreadsheet's #N/A, #DIV/0! or #### in the first cell does not make the line a comment.
_COMMENT = re.compile(r"\s*(?!#n/a|#nv\b|#[a-z/0]+[!?]|#{3,}[,;|\t ]+[-+\d,;#]*\d)(#|%|```)[#% ]*", re.I)
# Between spaces, a unit in brackets stays with the name before it.
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^()\[\]]*[)\]])?')
_QUOTED_CELL = re.compile(r'(?<![^\n,;\t|])"(?![\n,;\t|])(?:[^"]|""){0,1000}+"(?![^\n,;\t|])')


def _contained(line: str, delimiter: str) -> tuple[str, int]:
    """The line without any quote that would swallow the next line, and its number of cells."""
    if '"' not in line:
        return line, line.count(delimiter) + 1
    opening = rf'(?:^|(?<=[{delimiter}])) *"'
    outside = re.sub(opening + r'(?:[^"]|"")*+"', "_", line)
    if re.search(opening, outside):
        line = outside = line.replace('"', "'")
    return line, outside.count(delimiter) + 1


def _cells(lines: list[str], delimiter: str) -> tuple[Shaped[np.ndarray, "rows n"], Int[np.ndarray, " rows"]]:
    """The padded cells, and how many each line had: pandas does not tell a short line from empty cells."""
    if delimiter == " ":
        delimiter = "\x1f"
        lines = [delimiter.join(cell.strip('"') for cell in _SPACED_CELL.findall(line)) for line in lines]
    lines, lengths = map(list, zip(*(_contained(line, delimiter) for line in lines), strict=True))
    width = int(np.max(lengths))
    if len(lines) * width > MAX_CELLS:
        raise ValueError(
            f"{len(lines):,} lines of up to {width:,} cells are too many. Give a part of the file."
        )
    frame = pd.read_csv(
        io.StringIO("\n".join([delimiter * (width - 1) + "_", *lines, ""])),
        sep=delimiter,
        header=None,
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
    )
    index, distinct = pd.factorize(frame.to_numpy()[1:].ravel())
    trimmed = np.array([unescaped(cell).strip() for cell in distinct], dtype=object)
    return trimmed[index].reshape(-1, width), np.array(lengths)


def _merit(sample: list[str], delimiter: str) -> float:
    """The share of numbers among the cells, which counts for little where another delimiter is likelier."""
    merit = 0.0
    if not any(delimiter in line or (delimiter == " " and "\t" in line) for line in sample):
        return merit
    tabbed = delimiter == " " and len({line.count("\t") for line in sample}) == 1 and "\t" in sample[0]
    for padded, length in zip(*_cells(sample, delimiter), strict=True):
        share = np.mean([not is_word(cell) for cell in padded[:length]]) if length > 1 else 0.0
        merit += share / 10 if (tabbed and share < 1) or re.search("[;\t|]", "".join(padded)) else share
    return float(merit)


def _numbered(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not empty, and their numbers. A line break in a quoted cell becomes a space."""
    number = 1
    for line in _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n"):
        if line.strip(" "):
            yield number, line.replace("\0", " ")
        number += 1 + line.count("\0")


def split(text: str) -> Sheet:
    """The lines that are not empty, split at the delimiter that yields the most numbers."""
    numbered = list(_numbered(text.translate(TYPOGRAPHY)))
    marks = [_COMMENT.match(line) for _, line in numbered]
    if all(marks):
        raise ValueError("the file holds no data.")
    lines = [line[mark.end() :] if mark else line for (_, line), mark in zip(numbered, marks, strict=True)]
    sample = [line for line, mark in zip(lines, marks, strict=True) if not mark and re.search(r"\d", line)]
    sample = [line[:1000] for line in sample[:: len(sample) // 50 + 1]] or ["0"]
    delimiter = max(_DELIMITERS, key=lambda candidate: _merit(sample, candidate))
    cells, lengths = _cells(lines, delimiter)
    comments = np.array([mark is not None for mark in marks])
    sheet = Sheet(cells, np.array([number for number, _ in numbered]), lengths, comments, delimiter)
    return sheet[(lengths > 1) | (cells[:, 0] != "")]
