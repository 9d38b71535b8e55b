"""The functions, kernels and boundaries of a scenario file, and the objects of the library that they stand for."""

from collections.abc import Mapping
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from pydantic import (
    Field,
    PlainValidator,
    StrictBool,
    ValidationInfo,
)

import nlcl_jax as nl
from nlcl_jax.io.scenario.checks import Quantity, Table, formula_of, one_of
from nlcl_jax.io.scenario.formula import Formula
from nlcl_jax.io.spelling import choose
from nlcl_jax.model.kernels import LOOK_AHEAD

MAX_ENTRIES = 10_000
Values = Mapping[str, Any]


class Law(eqx.Module):
    """A formula as a function of its variables. The parameters that it uses are leaves."""

    formula: Formula = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    parameters: dict[str, Any]

    def __init__(self, formula: Formula, values: Values, *variables: str) -> None:
        self.formula, self.variables = formula, variables
        self.parameters = {name: values[name] for name in formula.names - set(variables)}

    def __call__(self, *arguments: Any) -> jax.Array:
        arrays = jnp.broadcast_arrays(*arguments)
        result = self.formula(self.parameters | dict(zip(self.variables, arrays, strict=True)))
        return jnp.broadcast_to(result, arrays[0].shape)


class Part(Table):
    """A kernel or a boundary. Its keys are the arguments of the library's class of the same name."""

    def arguments(self, values: Values) -> dict[str, Any]:
        return {key: item(values) if isinstance(item, Formula) else item for key, item in self}

    def build(self, values: Values) -> Any:
        return getattr(nl, type(self).__name__)(**self.arguments(values))


class Bump(Part):
    a: Quantity
    b: Quantity


class Box(Bump):
    pass


class Gaussian(Part):
    sigma: Quantity
    center: Quantity = Formula(0.0)


class LookAhead(Part):
    length: Quantity
    shape: Annotated[str, one_of(LOOK_AHEAD, "shape")]


class Tabulated(Bump):
    values: list[Quantity] = Field(min_length=1, max_length=MAX_ENTRIES)
    normalize: StrictBool = True

    def arguments(self, values: Values) -> dict[str, Any]:
        heights = [height(values) for height in self.values]
        xp = np if all(isinstance(height, float) for height in heights) else jnp
        return super().arguments(values) | {"values": xp.asarray(heights)}


class Shaped(Part):
    formula: Annotated[Formula, formula_of("x")]
    a: Quantity
    b: Quantity
    normalize: StrictBool = True

    def build(self, values: Values) -> Any:
        return nl.Shaped(
            Law(self.formula, values, "x"), self.a(values), self.b(values), normalize=self.normalize
        )


class Dirac(Part):
    pass


class Outflow(Part):
    pass


class Periodic(Part):
    pass


class Wall(Part):
    beyond: Quantity = Formula(0.0)


class Prescribed(Part):
    value: Annotated[Formula, formula_of("t", "x")]

    def build(self, values: Values) -> Any:
        varies = self.value.names & {"t", "x"}
        return nl.Prescribed(Law(self.value, values, "t", "x") if varies else self.value(values))


def typed(kinds: Mapping[str, type[Part]], what: str) -> PlainValidator:
    """Accepts a table whose `type` names one of `kinds`, or that name alone."""

    def check(data: Any, info: ValidationInfo) -> Part:
        keys = dict(data) if isinstance(data, dict) else {"type": data}
        if "type" not in keys:
            raise ValueError(f"the key 'type' is missing. The choices are: {', '.join(kinds)}.")
        kind = choose(keys.pop("type"), kinds, what)
        if not isinstance(data, dict) and kind == "prescribed":
            raise ValueError('give the density too: { type = "prescribed", value = 0.5 }.')
        return kinds[kind].model_validate(keys, context=info.context)

    return PlainValidator(check)


KERNELS: dict[str, type[Part]] = {
    "bump": Bump,
    "box": Box,
    "gaussian": Gaussian,
    "look-ahead": LookAhead,
    "tabulated": Tabulated,
    "shaped": Shaped,
    "dirac": Dirac,
}
SIDES: dict[str, type[Part]] = {
    "outflow": Outflow,
    "periodic": Periodic,
    "prescribed": Prescribed,
    "wall": Wall,
}
