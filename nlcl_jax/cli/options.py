"""The options that several subcommands share, and the reading of their values."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
import typer

T = TypeVar("T")
MAX_VALUES = 100_000


def _cells(text: str) -> int | list[int]:
    try:
        counts = [int(part) for part in re.split("[,x×]", text)]
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a whole number, or two of them such as 128,64.") from None
    return counts[0] if len(counts) == 1 else counts


ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A scenario file; see `nlcl example`.")
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter. Repeatable.")
]
Scheme = Annotated[
    str | None, typer.Option(metavar="NAME", help="Use this scheme instead of the scenario's.")
]
GridSize = Annotated[
    Any,  # what `_cells` returns: Typer takes no union
    typer.Option(metavar="N", parser=_cells, help="Use this many cells instead; in the plane, NX,NY."),
]
Dt = Annotated[str | None, typer.Option(metavar="STEP", help="Use this time step instead.")]
Times = Annotated[
    str | None, typer.Option(metavar="VALUES", help="Use these output times: 0,0.5,2 or FIRST:LAST:COUNT.")
]


def out(default: str) -> typer.models.OptionInfo:
    """The option that names the result files."""
    return typer.Option(
        "--out", "-o", metavar="FILE", help=f"A .nc or .csv file. Repeatable. [default: {default}]"
    )


def read_values(text: str) -> list[float]:
    """The numbers in `1,2,5`, `FIRST:LAST:COUNT` or `FIRST:LAST:COUNT:log`."""
    from nlcl_jax.io.scenario.checks import number

    if ":" not in text:
        return [number(part) for part in text.split(",")]
    parts = text.split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ValueError(
            "write a range as FIRST:LAST:COUNT, such as 0:1:11, with :log after it for equal ratios."
        )
    first, last, count = map(number, parts[:3])
    if not (count.is_integer() and 2 <= count <= MAX_VALUES):
        raise ValueError(f"in FIRST:LAST:COUNT the count must be a whole number from 2 to {MAX_VALUES:,}.")
    if parts[3:] and first * last <= 0:
        raise ValueError("a range with :log cannot reach or cross zero.")
    return (np.geomspace if parts[3:] else np.linspace)(first, last, int(count)).tolist()


def read_option(option: str, text: str, read: Callable[[str], T], shown: str | None = None) -> T:
    """`read(text)`, with the option named in any error."""
    try:
        return read(text)
    except ValueError as error:
        raise ValueError(f"{option} {(shown or text)[:80]}: {error}") from None


def read_pairs(option: str, pairs: list[str] | None, read: Callable[[str], T]) -> dict[str, T]:
    """The values of a repeated `--option NAME=VALUE`."""
    values = {}
    for pair in pairs or ():
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise ValueError(f"{option} {pair}: write NAME=VALUE, with no spaces.")
        if name in values:
            raise ValueError(f"{option} gives {name} twice. Remove one.")
        values[name] = read_option(option, text, read, pair)
    return values


def _number_or_word(text: str) -> float | str:
    """A word is left for the scenario to refuse, which knows what its name stands for."""
    from nlcl_jax.io.scenario.checks import number

    try:
        return number(text)
    except ValueError:
        if re.search("[A-Za-z]", text):
            return text
        raise


def read_overrides(
    parameters: list[str] | None,
    scheme: str | None,
    cells: int | list[int] | None,
    dt: str | None,
    times: str | None,
) -> dict[str, object]:
    """The shared options as the argument of `Scenario.changed`."""
    from nlcl_jax.io.scenario.checks import number

    overrides = {
        "parameters": read_pairs("--set", parameters, _number_or_word),
        "scheme": scheme,
        "cells": cells,
        "dt": None if dt is None else read_option("--dt", dt, number),
        "times": None if times is None else read_option("--times", times, read_values),
    }
    return {key: value for key, value in overrides.items() if value is not None}
