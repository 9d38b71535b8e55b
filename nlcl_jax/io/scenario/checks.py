"""Checking TOML tables with pydantic, and saying what is wrong in the terms of the file."""

import math
from collections.abc import Collection, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, ValidationInfo, model_validator

from nlcl_jax.io.scenario.formula import Formula, parse
from nlcl_jax.io.spelling import choose, suggest

MAX_FAULTS_SHOWN = 5
_CAUSES = {
    "missing": "is missing. Add it.",
    "model_type": "must be a table.",
    "dict_type": "must be a table.",
    "list_type": "must be a list in square brackets.",
    "tuple_type": "must be a list in square brackets.",
}


class Table(BaseModel):
    """A table whose unknown keys are refused with a suggestion. Check one with `validated`."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any, info: ValidationInfo) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data if isinstance(data, dict) else ():
            if key not in known:
                home = (info.context or {}).get("homes", {}).get(key)
                raise ValueError(
                    f"unknown key {key!r}. {f'It belongs {home}.' if home else suggest(key, known)}"
                )
        return data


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


def validated(model: type[T], data: Any, where: str = "", **context: Any) -> T:
    """`data` as a `model`, or a `ValueError` naming each faulty key. `where` is the name of the table."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as error:
        faults = error.errors()[:MAX_FAULTS_SHOWN]
        raise ValueError("\n".join(_describe(fault, where) for fault in faults)) from None


def number(value: Any) -> float:
    """A finite number, given as such or as a formula without names, such as "1/3"."""
    if isinstance(value, str):
        return parse(value)({})
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, not {value!r:.40}.")
    if not abs(value) < 2**1023:
        raise ValueError("must be a finite number.")
    return float(value)


def _positive(value: Any) -> float:
    if (result := number(value)) <= 0:
        raise ValueError(f"must be greater than 0, not {value}.")
    return result


def count(most: int) -> PlainValidator:
    """Accepts a whole number from 1 to `most`."""

    def check(value: Any) -> int:
        result = number(value)
        if not (result.is_integer() and 1 <= result <= most):
            raise ValueError(f"must be a whole number from 1 to {most:,}, not {value}.")
        return int(result)

    return PlainValidator(check)


def one_of(known: Collection[str], what: str) -> PlainValidator:
    """Accepts one of the `known` names."""
    return PlainValidator(lambda value: choose(value, known, what))


def formula_of(*variables: str, infinite: bool = False) -> PlainValidator:
    """Accepts a number, or a formula of `variables` and the `parameters` given to `validated`."""

    def check(value: Any, info: ValidationInfo) -> Formula:
        if infinite and value in (math.inf, -math.inf, "inf", "+inf", "-inf"):
            return Formula(float(value))
        if isinstance(value, str):
            return parse(value, [*variables, *(info.context or {}).get("parameters", ())])
        return Formula(number(value))

    return PlainValidator(check)


Number = Annotated[float, PlainValidator(number)]
Positive = Annotated[float, PlainValidator(_positive)]
Quantity = Annotated[Formula, formula_of()]
