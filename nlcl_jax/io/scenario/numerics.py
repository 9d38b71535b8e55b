"""The [numerics] table of a scenario file."""

from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import (
    Field,
    PlainValidator,
    StrictBool,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from nlcl_jax.io.scenario.checks import (
    Extent,
    Extents,
    Number,
    Positive,
    TomlTable,
    adapter,
    count,
    extent,
    number,
    one_of,
    pair_of,
)
from nlcl_jax.numerics.mesh.grid import CellCounts
from nlcl_jax.numerics.methods.base import Scheme
from nlcl_jax.numerics.schemes.characteristics import Characteristics
from nlcl_jax.numerics.schemes.godunov import Godunov
from nlcl_jax.numerics.schemes.lax_friedrichs import LaxFriedrichs
from nlcl_jax.numerics.schemes.muscl import Muscl
from nlcl_jax.numerics.schemes.weno5 import Weno5
from nlcl_jax.numerics.solve import MAX_STEPS

MAX_TIMES = 100_000
MAX_CELLS = 100_000_000
SCHEMES = {
    "lax-friedrichs": LaxFriedrichs,
    "godunov": Godunov,
    "muscl": Muscl,
    "weno5": Weno5,
    "characteristics": Characteristics,
}
SCHEME_KEYS = {"blend": "lax-friedrichs", "particles": "characteristics"}

CellCount = Annotated[int, count(MAX_CELLS)]
CellPair = Annotated[tuple[CellCount, CellCount], pair_of("[nx, ny]")]
TimeCount = Annotated[int, count(MAX_TIMES)]


class EvenTimes(TomlTable):
    end: Number
    count: TimeCount = 101


def _even_or_listed(value: object, listed: ValidatorFunctionWrapHandler) -> EvenTimes | list[float]:
    if isinstance(value, dict):
        return EvenTimes.model_validate(value)
    if not isinstance(value, list):
        raise ValueError("must be a list such as [0, 0.5, 1], or a table such as { end = 1, count = 101 }.")
    return listed(value)


def _cells(value: object) -> CellCounts:
    if not isinstance(value, list | tuple):
        return adapter(CellCount).validate_python(value)
    nx, ny = adapter(CellPair).validate_python(value)
    if nx * ny > MAX_CELLS:
        raise ValueError(f"these are {nx * ny:,} cells; the limit is {MAX_CELLS:,}.")
    return nx, ny


def _one_reach(value: object) -> Extent:
    return extent(value) if isinstance(value, list | tuple) else adapter(Positive).validate_python(value)


ReachByAverage = dict[str, Annotated[Extent, PlainValidator(_one_reach)]]


def _reach(value: object) -> Extents:
    if isinstance(value, dict):
        return adapter(ReachByAverage).validate_python(value)
    return _one_reach(value)


def _tolerance(value: object) -> float:
    if (result := number(value)) < 0:
        raise ValueError(f"must be 0 or more, not {value}.")
    return result


TimesEntry = Annotated[
    list[Number], Field(min_length=1, max_length=MAX_TIMES, fail_fast=True), WrapValidator(_even_or_listed)
]


class NumericsTable(TomlTable):
    scheme: Annotated[str, one_of(SCHEMES, "scheme")]
    blend: Number | None = None
    particles: CellCount | None = None
    cells: Annotated[CellCounts | None, PlainValidator(_cells)] = None
    dt: Positive | None = None
    start: Number = 0.0
    times: TimesEntry | None = None
    reach: Annotated[Extents | None, PlainValidator(_reach)] = None
    convolution: str = "auto"
    max_steps: Annotated[int, count(2**31 - 1)] = MAX_STEPS
    tolerance: Annotated[float, PlainValidator(_tolerance)] = Field(default=0.0, repr=False)
    averages: StrictBool = Field(default=False, repr=False)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, scheme in SCHEME_KEYS.items():
            if getattr(self, key) is not None and self.scheme != scheme:
                raise ValueError(
                    f"{key} belongs to the scheme {scheme!r}, not to {self.scheme!r}. Remove it."
                )
        times = self.output_times()
        if times and (times[0] < self.start or any(b <= a for a, b in pairwise(times))):
            raise ValueError(f"times must increase, from start = {self.start:g} or later.")
        return self

    def output_times(self) -> tuple[float, ...] | None:
        if isinstance(self.times, EvenTimes):
            first = self.start if self.times.count > 1 else self.times.end
            return tuple(np.linspace(first, self.times.end, self.times.count).tolist())
        return None if self.times is None else tuple(self.times)

    def build(self) -> Scheme:
        return SCHEMES[self.scheme](**self.model_dump(include=set(SCHEME_KEYS), exclude_none=True))
