"""A formula as a function that a `Problem` or a `System` can hold."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nlcl_jax.io.scenario.evaluation import Formula
from nlcl_jax.model.checks import Scalar

Parameters = Mapping[str, Scalar]
# Arguments that bring several names: a point of the plane, and the dicts of densities and of averages.
POINT, DENSITIES, AVERAGES = "[x, y]", "{densities}", "{averages}"


class Law(eqx.Module):
    """A formula as a function of `arguments`. The parameters that it uses are leaves.

    `own` is the species for which `rho` stands.
    """

    formula: Formula = eqx.field(static=True)
    arguments: tuple[str, ...] = eqx.field(static=True)
    own: str | None = eqx.field(static=True)
    parameters: dict[str, Scalar]

    def __init__(self, formula: Formula, values: Parameters, *arguments: str, own: str | None = None) -> None:
        self.formula, self.arguments, self.own = formula, arguments, own
        self.parameters = {name: values[name] for name in sorted(formula.names & values.keys())}

    def __call__(self, *given: Any) -> Float[Array, "..."]:
        alone, by_name = {}, {}
        for argument, value in zip(self.arguments, given, strict=True):
            if argument in (DENSITIES, AVERAGES):
                by_name.update(value)
            elif argument == POINT:
                alone["x"], alone["y"] = jnp.moveaxis(jnp.asarray(value), -1, 0)
            else:
                alone[argument] = value
        arrays = jnp.broadcast_arrays(*alone.values())
        known = self.parameters | by_name | dict(zip(alone, arrays, strict=True))
        if self.own is not None:
            known.setdefault("rho", known[self.own])
        result = self.formula(known)
        parts = jnp.broadcast_arrays(arrays[0], *(result if self.formula.vector else [result]))[1:]
        return jnp.stack(parts, axis=-1) if self.formula.vector else parts[0]


class Union(eqx.Module):
    """The points at which any of the `parts` is above zero."""

    parts: list[Law]

    def __call__(self, x: Float[Array, "..."]) -> Bool[Array, "..."]:
        return functools.reduce(jnp.logical_or, (part(x) > 0 for part in self.parts))
