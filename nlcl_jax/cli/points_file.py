"""The file of `nlcl sweep --points`: a table with a column for each parameter and a row for each point."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from nlcl_jax.io.spelling import suggest
from nlcl_jax.io.text import decode, read_bytes

if TYPE_CHECKING:
    from nlcl_jax.calibration.readers.cells import Sheet

MAX_BYTES = 2**29
_ROW_LABELS = {"", "id", "index", "point", "run", "case", "sample", "no", "nr", "#"}


def _parameter(heading: str, known: Collection[str]) -> str | None:
    """The parameter that a heading names, whatever its letter case and any unit in brackets."""
    name = re.sub(r"\s*[(\[].*", "", heading).strip("\"' ")
    alike = [one for one in known if one.lower() == re.sub(r"[-\s]+", "_", name).lower()]
    return name if name in known else alike[0] if len(alike) == 1 else None


def _sheet(text: str, known: Collection[str]) -> "Sheet":
    """The cells from the header on: the last line that names a parameter before the numbers begin."""
    from nlcl_jax.calibration.readers.cells import Sheet, is_number
    from nlcl_jax.calibration.readers.delimited import split

    lines, header = text.split("\n"), None
    for k, line in enumerate(lines):
        words = re.split(r"[,;|\s]+", re.sub(r"[(\[].*?[)\]]|[\"'#%]", " ", line).strip(" \t,;|"))
        if any(map(is_number, words)) and header is not None and not line.lstrip().startswith(("#", "%")):
            break
        if any(_parameter(word, known) for word in words) and (
            header is None or not any(map(is_number, words))
        ):
            header, alone = k, len(words) == 1 and not re.search("[,;|\t]", line)
    if header is None:
        first = next((line for line in lines if line.strip()), "")
        raise ValueError(
            f"no line names a parameter; the first is {first[:60]!r}. Head each column with the name of one. "
            + suggest(re.split("[,;|\t]", first)[0], known)
        )
    lines[: header + 1] = [""] * header + [lines[header].lstrip("#% ")]
    if not alone:
        return split("\n".join(lines))
    # In a single column a comma marks decimals.
    rows = [(k, line.strip('" \t')) for k, line in enumerate(lines, 1) if line.strip()]
    numbers, cells = np.array([k for k, _ in rows]), np.array([[cell] for _, cell in rows], object)
    return Sheet(
        cells, numbers, np.ones_like(numbers), np.array([c.startswith(("#", "%")) for c in cells[:, 0]])
    )


def _columns(text: str, known: Collection[str]) -> dict[str, Float[np.ndarray, " points"]]:
    import pandas as pd

    from nlcl_jax.calibration.readers.cells import is_number, numbers

    sheet = _sheet(text, known)
    headings, body = sheet.cells[0].tolist(), sheet[1:]
    body = body[~body.comments & (body.used() > 0) & (body.cells != sheet.cells[0]).any(axis=1)]
    if len(body.cells) and not any(map(is_number, body.row(0))):  # a row of units
        body = body[1:]
    if not len(body.cells):
        raise ValueError("it has a header but no points. Add a row for each point.")
    if (long := body.used() > sheet.used()[0]).all() and body.used().max() == sheet.used()[0] + 1:
        labels = body.cells[:, 0].tolist()
        if labels == [str(k) for k in range(1, len(labels) + 1)]:  # R heads no column of row numbers
            headings, long = ["", *headings[:-1]], ~long
    if long.any():
        raise ValueError(
            f"line {body.lines[long][0]} has more values than the header has names. With decimal commas, separate "
            "the columns by semicolons."
        )
    places: dict[str, int] = {}
    for k, heading in enumerate(headings):
        if (name := _parameter(heading, known)) in places:
            raise ValueError(f"two columns are headed {name!r}. Remove one.")
        if name:
            places[name] = k
        elif heading.lower() in _ROW_LABELS or heading.startswith("Unnamed"):
            continue
        elif any(map(is_number, body.cells[:, k])):
            raise ValueError(f"the column {heading[:40]!r} is no parameter. {suggest(heading, known)}")
        else:
            warnings.warn(
                f"the column {heading[:40]!r} of the points holds no numbers, and is left out.", stacklevel=2
            )
    if not places:
        raise ValueError(f"line {sheet.lines[0]} does not part into names. Separate the columns by commas.")
    block = pd.DataFrame(
        body.cells[:, list(places.values())], pd.Index(body.lines, name="line"), dtype=object
    )
    try:
        values = numbers(block, sheet.delimiter, None)
    except ValueError as error:  # its advice names options that only measurements have
        fault = re.split(r"\. (?:Give|Correct|If it) ", str(error))[0].rstrip(".")
        raise ValueError(f"{fault}. Write each value as a plain number, such as 0.125 or 1250.") from None
    for row, column in np.argwhere(~np.isfinite(values)):
        raise ValueError(
            f"line {body.lines[row]} has no value for {list(places)[column]}. Fill it in, or remove the line."
        )
    return dict(zip(places, values.T, strict=True))


def read_points(path: Path, known: Collection[str]) -> dict[str, Float[np.ndarray, " points"]]:
    """The columns of a CSV file, by the `known` parameters that head them."""
    text = decode(read_bytes(path, MAX_BYTES), path, any_code_page=True)
    try:
        return _columns(text, known)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
