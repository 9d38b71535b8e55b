"""Checking TOML tables with pydantic, and saying what is wrong in the terms of the file."""

import functools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from nlcl_jax.io.scenario.evaluation import Formula
from nlcl_jax.io.scenario.formula import Scope, parse
from nlcl_jax.io.scenario.law import AVERAGES, DENSITIES, POINT
from nlcl_jax.io.spelling import choose, suggest
from nlcl_jax.model.checks import Domain

Toml = dict[str, Any]  # a table as it was read
Extent = float | Domain  # a checked bound on a kernel's support
Extents = Extent | Mapping[str, Extent]  # one for all kernels, or a dict by average

MAX_FAULTS_SHOWN = 5
_CAUSES = {
    "missing": "is missing. Add it.",
    "model_type": "must be a table.",
    "dict_type": "must be a table.",
    "list_type": "must be a list in square brackets.",
    "tuple_type": "must be a list in square brackets.",
}


class TomlTable(BaseModel):
    """A table whose unknown keys are refused with a suggestion. Check one with `validated`."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object, info: ValidationInfo) -> object:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                home = (info.context or {}).get("homes", {}).get(key)
                raise ValueError(
                    f"unknown key {key!r}. {f'It belongs {home}.' if home else suggest(key, known)}"
                )
        return data

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A table that an earlier release has pickled gets the defaults of the keys that came later."""
        fields = type(self).model_fields.items()
        defaults = {
            key: one.get_default(call_default_factory=True) for key, one in fields if not one.is_required()
        }
        given = state["__dict__"]
        super().__setstate__(
            state | {"__dict__": given | {k: v for k, v in defaults.items() if k not in given}}
        )

    def __repr_args__(self) -> Iterator[tuple[str, object]]:
        """Stored sweeps are filed by this text, so a new key has `repr=False`, and shows only where it is set."""
        fields = type(self).model_fields
        return ((key, item) for key, item in self if fields[key].repr or key in self.model_fields_set)


T = TypeVar("T", bound=BaseModel)


def _describe(fault: Mapping[str, Any], where: str) -> str:
    place = where
    for part in fault["loc"]:
        place += f", entry {part + 1}" if isinstance(part, int) else f".{part}"
    place = place.lstrip(".")
    if fault["type"] in _CAUSES:
        return f"{place} {_CAUSES[fault['type']]}"
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    else:
        cause = (
            fault["msg"]
            .replace("Input should", "must")
            .replace("Tuple", "List")
            .replace(" after validation", "")
        )
        cause += "." if fault["type"] in ("too_long", "too_short") else f", not {fault['input']!r:.40}."
    return f"{place}: {cause}" if place else cause


def validated(model: type[T], data: object, where: str = "", **context: object) -> T:
    """`data` as a `model`, or a `ValueError` naming each faulty key. `where` is the name of the table."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        faults = error.errors()[:MAX_FAULTS_SHOWN]
        raise ValueError("\n".join(_describe(fault, where) for fault in faults)) from None


adapter = functools.cache(TypeAdapter)  # for a value whose type depends on its form; making one is slow


def number(value: object) -> float:
    """A finite number, given as such or as a formula without names, such as "1/3"."""
    if isinstance(value, str):
        return parse(value)({})
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {value!r:.40}.")
    if not abs(value) < 2**1023:
        raise ValueError("must be a finite number.")
    return float(value)


def _positive(value: object) -> float:
    if (result := number(value)) <= 0:
        raise ValueError(f"must be greater than 0, not {value}.")
    return result


def count(most: int) -> PlainValidator:
    """Accepts a whole number from 1 to `most`."""

    def check(value: object) -> int:
        result = number(value)
        if not (result.is_integer() and 1 <= result <= most):
            raise ValueError(f"must be a whole number from 1 to {most:,}, not {value}.")
        return int(result)

    return PlainValidator(check)


def one_of(known: Collection[str], what: str) -> PlainValidator:
    """Accepts one of the `known` names."""
    return PlainValidator(lambda value: choose(value, known, what))


def scope_of(info: ValidationInfo) -> Scope:
    """The `scope` given to `validated`."""
    return (info.context or {}).get("scope") or Scope()


def read_formula(value: object, scope: Scope, *arguments: str, vector: bool | None = False) -> Formula:
    """A number, or a formula of the `arguments` of a `Law`.

    `vector` says whether it must be a vector in the plane; None takes either.
    """
    brought = {POINT: "xy" if scope.plane else "x", DENSITIES: scope.species, AVERAGES: scope.averages}
    variables = [name for argument in arguments for name in brought.get(argument, [argument])]
    for name in variables:
        if name in scope.parameters or name in scope.formulas:
            raise ValueError(f"{name} is this formula's variable. Rename the other {name} in the file.")
    if isinstance(value, list) and scope.plane and vector is not False:
        raise ValueError('write a vector within one formula, as in "[1 - r, 0]".')
    formula = parse(value, variables, scope) if isinstance(value, str) else Formula(number(value))
    if scope.plane and vector is not None and formula.vector != vector:
        raise ValueError(
            'must be a vector in the plane. Give it a direction, as in "(1 - r) * [1, 0]".'
            if vector
            else "must be a number, and is a vector. Take norm(...), dot(...), .x or .y of it."
        )
    return formula


def formula_of(*arguments: str, infinite: bool = False, vector: bool | None = False) -> PlainValidator:
    """Accepts what `read_formula` does, and with `infinite` the two infinities."""

    def check(value: object, info: ValidationInfo) -> Formula:
        if (
            infinite
            and isinstance(value, float | str)
            and value in (math.inf, -math.inf, "inf", "+inf", "-inf")
        ):
            return Formula(float(value))
        return read_formula(value, scope_of(info), *arguments, vector=vector)

    return PlainValidator(check)


def pair_of(form: str) -> BeforeValidator:
    """Says that a list of two must look like `form`."""

    def check(value: object) -> object:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise ValueError(f"must be {form}, not {value!r:.40}.")
        return value

    return BeforeValidator(check)


Number = Annotated[float, PlainValidator(number)]
Positive = Annotated[float, PlainValidator(_positive)]
Quantity = Annotated[Formula, formula_of()]
Interval = Annotated[tuple[Number, Number], pair_of("[left end, right end]")]
IntervalPair = Annotated[tuple[Interval, Interval], pair_of("[[left, right], [bottom, top]]")]


def is_plane(ends: object) -> bool:
    """Whether a domain or a reach, checked or not, is meant as a rectangle."""
    return isinstance(ends, list | tuple) and any(isinstance(axis, list | tuple) for axis in ends)


def extent(ends: object) -> Domain:
    """An interval or a rectangle."""
    return adapter(IntervalPair if is_plane(ends) else Interval).validate_python(ends)
