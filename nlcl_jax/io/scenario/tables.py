"""The tables of a scenario file, version 1."""

from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

import nlcl_jax as nl
from nlcl_jax.io.scenario.checks import Number, Positive, Quantity, Table, count, formula_of, one_of
from nlcl_jax.io.scenario.formula import Formula
from nlcl_jax.io.scenario.parts import KERNELS, MAX_ENTRIES, SIDES, Law, Outflow, Part, Values, typed
from nlcl_jax.numerics.solve import MAX_STEPS

MAX_TIMES = 100_000
MAX_CELLS = 100_000_000
SCHEMES = {
    "lax-friedrichs": "LaxFriedrichs",
    "godunov": "Godunov",
    "muscl": "Muscl",
    "weno5": "Weno5",
    "characteristics": "Characteristics",
}
SCHEME_KEYS = {"blend": "lax-friedrichs", "particles": "characteristics"}


class BoundaryTable(Table):
    left: Annotated[Part, typed(SIDES, "boundary")] = Field(default_factory=Outflow)
    right: Annotated[Part, typed(SIDES, "boundary")] = Field(default_factory=Outflow)


def _interval(ends: Any) -> Any:
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(f"must be [left end, right end], not {ends!r:.40}.")
    return ends


def _step(row: Any) -> Any:
    if not isinstance(row, list) or len(row) != 3:
        raise ValueError(f"each step is a list [from, to, height] of its own, not {row!r:.40}.")
    return row


def _formula_or_steps(value: Any, steps: ValidatorFunctionWrapHandler, info: ValidationInfo) -> Any:
    profile: Any = formula_of("x").func
    return steps(value) if isinstance(value, list) else profile(value, info)


End = Annotated[Formula, formula_of(infinite=True)]
Step = Annotated[tuple[End, End, Quantity], BeforeValidator(_step)]
Datum = Annotated[list[Step], Field(min_length=1, max_length=MAX_ENTRIES), WrapValidator(_formula_or_steps)]
Interval = Annotated[tuple[Number, Number], BeforeValidator(_interval)]


class ProblemTable(Table):
    flux: Annotated[Formula, formula_of("t", "x", "rho")]
    speed: Annotated[Formula, formula_of("r")]
    sensed: Annotated[Formula, formula_of("rho")] | None = None
    domain: Interval | None = None
    initial: Datum | None = None

    def datum(self, values: Values) -> Any:
        if isinstance(self.initial, Formula):
            return Law(self.initial, values, "x")
        return nl.Steps(*(tuple(entry(values) for entry in step) for step in self.initial or ()))


TimeCount = Annotated[int, count(MAX_TIMES)]


class EvenTimes(Table):
    end: Number
    count: TimeCount = 101


def _even_or_listed(value: Any, listed: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, dict):
        return EvenTimes.model_validate(value)
    if not isinstance(value, list):
        raise ValueError("must be a list such as [0, 0.5, 1], or a table such as { end = 1, count = 101 }.")
    return listed(value)


def _reach(value: Any) -> Any:
    return TypeAdapter(Interval if isinstance(value, list | tuple) else Positive).validate_python(value)


Times = Annotated[list[Number], Field(min_length=1, max_length=MAX_TIMES), WrapValidator(_even_or_listed)]


class NumericsTable(Table):
    scheme: Annotated[str, one_of(SCHEMES, "scheme")]
    blend: Number | None = None
    particles: Annotated[int, count(MAX_CELLS)] | None = None
    cells: Annotated[int, count(MAX_CELLS)] | None = None
    dt: Positive | None = None
    start: Number = 0.0
    times: Times | None = None
    reach: Annotated[Any, PlainValidator(_reach)] = None
    convolution: str = "auto"
    max_steps: Annotated[int, count(2**31 - 1)] = MAX_STEPS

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

    def build(self) -> Any:
        return getattr(nl, SCHEMES[self.scheme])(
            **self.model_dump(include=set(SCHEME_KEYS), exclude_none=True)
        )


class File(Table):
    version: int
    parameters: dict[str, Number] = Field(default_factory=dict)
    problem: ProblemTable
    kernel: Annotated[Part, typed(KERNELS, "kernel")]
    boundary: BoundaryTable = Field(default_factory=BoundaryTable)
    numerics: NumericsTable
    fit: dict[str, Any] | None = None


# Where a key belongs, for the message when it turns up somewhere else.
HOMES = {
    **dict.fromkeys(ProblemTable.model_fields, "under [problem]"),
    **dict.fromkeys(NumericsTable.model_fields, "under [numerics]"),
    **dict.fromkeys(BoundaryTable.model_fields, "under [boundary]"),
    **{name: f"in a table of its own, [{name}]" for name in ("parameters", "kernel", "boundary", "fit")},
}
