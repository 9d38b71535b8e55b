"""The kernels and boundaries of a scenario file, and the objects of the library that they stand for."""

from collections.abc import Mapping
from functools import partial
from types import ModuleType
from typing import Annotated, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import Field, PlainValidator, StrictBool, ValidationInfo

from nlcl_jax.io.scenario.checks import (
    Quantity,
    TomlTable,
    formula_of,
    one_of,
    pair_of,
    read_formula,
    scope_of,
)
from nlcl_jax.io.scenario.evaluation import Formula
from nlcl_jax.io.scenario.law import POINT, Law, Parameters
from nlcl_jax.io.spelling import choose
from nlcl_jax.model import boundaries, kernels, plane_kernels
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.varying_kernel import Varying

MAX_ENTRIES = 10_000


class Part(TomlTable):
    """A kernel or a boundary. Its keys are the arguments of the class of the same name in the module `home`."""

    home: ClassVar[ModuleType] = kernels

    def arguments(self, values: Parameters) -> dict[str, object]:
        return {key: item(values) if isinstance(item, Formula) else item for key, item in self}

    def build(self, values: Parameters) -> Any:
        return getattr(self.home, type(self).__name__)(**self.arguments(values))


def _read(data: object, kinds: Mapping[str, type[Part]], what: str, info: ValidationInfo) -> Part:
    keys = dict(data) if isinstance(data, dict) else {"type": data}
    if "type" not in keys:
        raise ValueError(f"the key 'type' is missing. The choices are: {', '.join(kinds)}.")
    kind = choose(keys.pop("type"), kinds, what)
    if not isinstance(data, dict) and kind in _NOT_ALONE:
        raise ValueError(_NOT_ALONE[kind])
    return kinds[kind].model_validate(keys, context=info.context)


_NOT_ALONE = {
    "prescribed": 'give the density too: { type = "prescribed", value = 0.5 }.',
    "inflow": 'give the rate too: { type = "inflow", rate = 0.5 }.',
}


def _extent(value: object, info: ValidationInfo) -> Formula:
    scope = scope_of(info)
    return read_formula(value, scope, *(() if scope.plane else _OBSERVER))


_OBSERVER = "t", "x"
Measure = Annotated[
    Formula, PlainValidator(_extent)
]  # a number of a kernel; on the line it may depend on t and x


class LineKernel(Part):
    def fixed(self, values: Parameters) -> kernels.Kernel:
        return super().build(values)

    @property
    def varies(self) -> bool:
        """Whether one of its numbers depends on t or x."""
        given = (item for key, item in self if key != "formula")  # whose x is the kernel's own argument
        formulas = [one for item in given for one in (item if isinstance(item, list) else [item])]
        return any(one.names.intersection(_OBSERVER) for one in formulas if isinstance(one, Formula))

    def build(self, values: Parameters) -> Any:
        if not self.varies:
            return self.fixed(values)
        return Varying(jax.tree_util.Partial(partial(_seen_from, self), dict(values)))


def _seen_from(table: LineKernel, values: Parameters, t: Scalar, x: Scalar) -> kernels.Kernel:
    return table.fixed({**values, "t": t, "x": x})


class Bump(LineKernel):
    a: Measure
    b: Measure


class Box(Bump):
    pass


class Gaussian(LineKernel):
    sigma: Measure
    center: Measure = Formula(0.0)


class LookAhead(LineKernel):
    length: Measure
    shape: Annotated[str, one_of(kernels.LOOK_AHEAD, "shape")] = "constant"


class Tabulated(Bump):
    values: list[Measure] = Field(min_length=1, max_length=MAX_ENTRIES, fail_fast=True)
    normalize: StrictBool = True

    def arguments(self, values: Parameters) -> dict[str, object]:
        heights = [height(values) for height in self.values]
        xp = np if all(isinstance(height, float) for height in heights) else jnp
        return super().arguments(values) | {"values": xp.asarray(heights)}


class Shaped(LineKernel):
    formula: Annotated[Formula, formula_of("x")]
    a: Measure
    b: Measure
    normalize: StrictBool = True

    def fixed(self, values: Parameters) -> kernels.Shaped:
        shape = Law(self.formula, values, "x")
        return kernels.Shaped(shape, self.a(values), self.b(values), normalize=self.normalize)


class Dirac(Part):
    pass


LINE_KERNELS: dict[str, type[Part]] = {
    "bump": Bump,
    "box": Box,
    "gaussian": Gaussian,
    "look-ahead": LookAhead,
    "tabulated": Tabulated,
    "shaped": Shaped,
    "dirac": Dirac,
}
Factor = Annotated[Part, PlainValidator(lambda data, info: _read(data, LINE_KERNELS, "kernel", info))]


Pair = Annotated[tuple[Quantity, Quantity], pair_of("[x, y]")]


class Radial(Part):
    profile: Annotated[Formula, formula_of("s")]
    radius: Quantity
    center: Pair = (Formula(0.0), Formula(0.0))
    normalize: StrictBool = True

    def build(self, values: Parameters) -> plane_kernels.Radial:
        center = tuple(component(values) for component in self.center)
        return plane_kernels.Radial(
            Law(self.profile, values, "s"), self.radius(values), center, self.normalize
        )


class ShapedInPlane(Part):
    formula: Annotated[Formula, formula_of(POINT)]
    a: Pair
    b: Pair
    normalize: StrictBool = True

    def build(self, values: Parameters) -> kernels.Shaped:
        a, b = ([component(values) for component in corner] for corner in (self.a, self.b))
        return kernels.Shaped(Law(self.formula, values, POINT), a, b, normalize=self.normalize)


class Product(Part):
    x: Factor
    y: Factor

    def build(self, values: Parameters) -> plane_kernels.Product:
        return plane_kernels.Product(self.x.build(values), self.y.build(values))


PLANE_KERNELS: dict[str, type[Part]] = {
    "radial": Radial,
    "product": Product,
    "shaped": ShapedInPlane,
    "dirac": Dirac,
}


def _kernel(data: object, info: ValidationInfo) -> Part:
    plane = scope_of(info).plane
    kernel = _read(data, LINE_KERNELS | PLANE_KERNELS | ({} if plane else LINE_KERNELS), "kernel", info)
    if type(kernel) not in (PLANE_KERNELS if plane else LINE_KERNELS).values():
        raise ValueError(
            'this is a kernel of the line. In the plane, use "radial", "shaped", or a "product" of two such kernels.'
            if plane
            else "this is a kernel of the plane, which needs domain = [[left, right], [bottom, top]]."
        )
    return kernel


class Side(Part):
    home: ClassVar[ModuleType] = boundaries

    def on(self, values: Parameters, place: str) -> boundaries.Boundary:
        """The boundary, where `place` is the argument that a position is."""
        return self.build(values)


class Outflow(Side):
    pass


class Periodic(Side):
    pass


class Wall(Side):
    beyond: Quantity = Formula(0.0)


def _number_or_law(formula: Formula, values: Parameters, *arguments: str) -> Scalar | Law:
    return formula(values) if formula.names <= values.keys() else Law(formula, values, *arguments)


class Prescribed(Side):
    value: Annotated[Formula, formula_of("t", POINT)]

    def on(self, values: Parameters, place: str) -> boundaries.Boundary:
        return boundaries.Prescribed(_number_or_law(self.value, values, "t", place))


class Inflow(Side):
    rate: Annotated[Formula, formula_of("t")]
    beyond: Quantity = Formula(0.0)

    def build(self, values: Parameters) -> boundaries.Inflow:
        return boundaries.Inflow(_number_or_law(self.rate, values, "t"), self.beyond(values))


SIDES: dict[str, type[Part]] = {
    "outflow": Outflow,
    "periodic": Periodic,
    "prescribed": Prescribed,
    "wall": Wall,
    "inflow": Inflow,
}
AnyKernel = Annotated[Part, PlainValidator(_kernel)]
AnySide = Annotated[Side, PlainValidator(lambda data, info: _read(data, SIDES, "boundary", info))]
