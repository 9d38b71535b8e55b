"""The [fit.data] table of a scenario: how to read the files of measurements."""

import math
from typing import Annotated

from pydantic import BeforeValidator, PlainValidator, StrictInt, StrictStr

from nlcl_jax.calibration.readers.options import CHOICES, ReadOptions
from nlcl_jax.io.scenario.checks import Number, TomlTable, number, one_of


def _code(value: object) -> float | str:
    """A number or a formula for one; or else a word."""
    try:
        return number(value)
    except ValueError:
        if isinstance(value, str):
            return value
        raise


def _position(value: object) -> float:
    return value if isinstance(value, float) and math.isnan(value) else number(value)


def _bins(value: object) -> float | list[float]:
    return [number(edge) for edge in value] if isinstance(value, list | tuple) else number(value)


NameOrNumber = StrictStr | StrictInt
WidthOrEdges = Annotated[float | list[float], PlainValidator(_bins)]
Codes = Annotated[
    list[Annotated[float | str, PlainValidator(_code)]],
    BeforeValidator(lambda v: v if isinstance(v, list) else [v]),
]


class DataTable(TomlTable):
    """The arguments of `read_measurements`, but for its files."""

    quantity: Annotated[str, one_of(CHOICES["quantity"], "quantity")] | None = None
    rows: Annotated[str, one_of(CHOICES["rows"], "orientation")] | None = None
    dt: Number | None = None
    dx: Number | None = None
    t0: Number = ReadOptions.t0
    x0: Number = ReadOptions.x0
    scale: Number = ReadOptions.scale
    speed_scale: Number = ReadOptions.speed_scale
    units: dict[str, StrictStr] | None = None
    to: dict[str, StrictStr] | None = None
    direction: Annotated[str, one_of(CHOICES["direction"], "direction")] | None = None
    missing: Codes | None = None
    columns: list[NameOrNumber] | dict[str, NameOrNumber] | None = None
    where: dict[str, object] | None = None
    stations: dict[NameOrNumber, Annotated[float, PlainValidator(_position)]] | None = None
    bins: tuple[WidthOrEdges, WidthOrEdges] | None = None
    sheet: NameOrNumber | None = None
    time_format: StrictStr | None = None
    decimal: StrictStr | None = None
    skip: tuple[StrictInt, StrictInt] | None = None
    blank: Annotated[str, one_of(CHOICES["blank"], "meaning")] | None = None
