"""The tables of a scenario file, version 1."""

from typing import Annotated, Self, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    StrictBool,
    StrictStr,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from nlcl_jax.io.cf import unit_symbol
from nlcl_jax.io.scenario.checks import (
    Number,
    Quantity,
    Toml,
    TomlTable,
    extent,
    formula_of,
    read_formula,
    scope_of,
)
from nlcl_jax.io.scenario.evaluation import Formula
from nlcl_jax.io.scenario.law import AVERAGES, DENSITIES, POINT
from nlcl_jax.io.scenario.numerics import NumericsTable
from nlcl_jax.io.scenario.parts import MAX_ENTRIES, AnyKernel, AnySide, Outflow, Side
from nlcl_jax.io.spelling import suggest
from nlcl_jax.model.checks import Domain

MAX_TERMS = 100


class BoundaryTable(TomlTable):
    left: AnySide = Field(default_factory=Outflow)
    right: AnySide = Field(default_factory=Outflow)
    bottom: AnySide = Field(default_factory=Outflow, repr=False)
    top: AnySide = Field(default_factory=Outflow, repr=False)
    all: AnySide = Field(default_factory=Outflow, repr=False)

    @model_validator(mode="after")
    def _has_such_sides(self, info: ValidationInfo) -> Self:
        if self.model_fields_set & {"bottom", "top"} and not scope_of(info).plane:
            raise ValueError(
                "a line has no bottom or top. They need domain = [[left, right], [bottom, top]]."
            )
        return self

    def side(self, name: str) -> Side | None:
        """What the table says of a side, if anything."""
        return next((getattr(self, key) for key in (name, "all") if key in self.model_fields_set), None)


def _block(row: object) -> list[object]:
    if not isinstance(row, list) or len(row) != 3:
        raise ValueError(f"each step is a list [from, to, height] of its own, not {row!r:.40}.")
    return row


def _formula_or_steps(
    value: object, steps: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> Formula | list[tuple[Formula, ...]]:
    if not isinstance(value, list):
        return read_formula(value, scope_of(info), POINT)
    if scope_of(info).plane:
        raise ValueError(
            'steps are for the line. Write a formula, such as "0.6 * (0 < x < 1) * (abs(y) < 0.5)".'
        )
    return steps(value)


def _one_or_more(value: object, listed: ValidatorFunctionWrapHandler) -> list[Formula]:
    try:
        return listed(value if isinstance(value, list) else [value])
    except ValidationError as error:
        if isinstance(value, list):
            raise
        raise error.errors()[0]["ctx"]["error"] from None  # a lone formula is not "entry 1"


End = Annotated[Formula, formula_of(infinite=True)]
Block = Annotated[tuple[End, End, Quantity], BeforeValidator(_block)]
InitialEntry = Annotated[
    list[Block], Field(min_length=1, max_length=MAX_ENTRIES, fail_fast=True), WrapValidator(_formula_or_steps)
]
T = TypeVar("T")
OneOrMore = Annotated[
    list[T], Field(min_length=1, max_length=MAX_TERMS, fail_fast=True), WrapValidator(_one_or_more)
]
FluxFormula = Annotated[Formula, formula_of("t", POINT, "rho", DENSITIES, vector=None)]
SpeedFormula = Annotated[Formula, formula_of("t", POINT, AVERAGES, vector=True)]
Region = Annotated[Formula, formula_of(POINT)]


class PastKeys(TomlTable):
    """Those by which an average reads the past."""

    delay: Quantity = Field(default=Formula(0.0), repr=False)
    memory: Quantity = Field(default=Formula(0.0), repr=False)
    max_delay: Quantity | None = Field(default=None, repr=False)


class ProblemTable(PastKeys):
    """For a system it holds the domain alone."""

    flux: Annotated[Formula, formula_of("t", POINT, "rho", vector=None)] | None = None
    speed: Annotated[Formula, formula_of("r", vector=True)] | None = None
    sensed: Annotated[Formula, formula_of("rho")] | None = None
    domain: Annotated[Domain | None, PlainValidator(extent)] = None
    initial: InitialEntry | None = None
    source: Annotated[Formula, formula_of("t", POINT, "rho", "r")] | None = Field(default=None, repr=False)
    diffusion: Annotated[Formula, formula_of("t", POINT, "rho")] = Field(default=Formula(0.0), repr=False)


class SpeciesTable(TomlTable):
    flux: OneOrMore[FluxFormula]
    speed: OneOrMore[SpeedFormula]
    initial: InitialEntry | None = None
    source: Annotated[Formula, formula_of("t", POINT, "rho", DENSITIES, AVERAGES)] | None = None
    diffusion: Annotated[Formula, formula_of("t", POINT, "rho", DENSITIES)] = Formula(0.0)
    boundary: BoundaryTable | None = None

    @model_validator(mode="after")
    def _products(self) -> Self:
        if len(self.flux) != len(self.speed):
            raise ValueError(
                f"there are {len(self.flux)} flux(es) and {len(self.speed)} speed(s). Lists stand for a sum of "
                "products, so give as many of each."
            )
        return self


class AverageTable(PastKeys):
    kernel: AnyKernel
    sensed: Annotated[Formula, formula_of("t", POINT, DENSITIES)] | None = None
    gradient: StrictBool = False


class ObstaclesTable(TomlTable):
    inside: OneOrMore[Region]
    beyond: Quantity = Formula(0.0)


UnitText = Annotated[StrictStr, AfterValidator(unit_symbol)]


class UnitsTable(TomlTable):
    t: UnitText | None = None
    x: UnitText | None = None
    density: UnitText | None = None
    mass: UnitText | None = None
    parameters: dict[str, UnitText] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _of_parameters(self, info: ValidationInfo) -> Self:
        known = scope_of(info).parameters
        for name in self.parameters.keys() - known:
            raise ValueError(f"there is no parameter {name!r}. {suggest(name, known)}")
        return self


class File(TomlTable):
    version: int
    parameters: dict[str, Number] = Field(default_factory=dict)
    problem: ProblemTable = Field(default_factory=ProblemTable)
    kernel: AnyKernel | None = None
    boundary: BoundaryTable = Field(default_factory=BoundaryTable)
    numerics: NumericsTable
    fit: Toml | None = None
    formulas: Toml = Field(default_factory=dict, repr=False)  # checked when the scope is read
    species: dict[str, SpeciesTable] = Field(default_factory=dict, repr=False)
    averages: dict[str, AverageTable] = Field(default_factory=dict, repr=False)
    obstacles: ObstaclesTable | None = Field(default=None, repr=False)
    units: UnitsTable = Field(default_factory=UnitsTable, repr=False)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self._check_system() if self.species else self._check_problem()
        return self

    def _check_problem(self) -> None:
        for key in ("averages", "obstacles"):
            if getattr(self, key):
                raise ValueError(
                    f"[{key}] is for a system. Move flux, speed and initial to a table [species.NAME], and the "
                    "kernel to a table [averages.NAME]."
                )
        needed = {
            "problem.flux": self.problem.flux,
            "problem.speed": self.problem.speed,
            "kernel": self.kernel,
        }
        if missing := [f"{key} is missing. Add it." for key, item in needed.items() if item is None]:
            raise ValueError("\n".join(missing))

    def _check_system(self) -> None:
        for key in sorted(self.problem.model_fields_set - {"domain"}):
            home = "averages" if key in AverageTable.model_fields else "species"
            raise ValueError(f"problem.{key}: in a system it belongs under [{home}.NAME].")
        if self.kernel is not None:
            raise ValueError(
                "[kernel]: in a system each average has its own. Move it to [averages.NAME.kernel]."
            )
        for name, species in self.species.items():
            others = self.species.keys() - {name}
            for other in sorted(others & species.diffusion.names):
                raise ValueError(
                    f"species.{name}.diffusion uses the species {other}, but it has only its own density, {name}. "
                    "For cross-diffusion, let the speed depend on the gradient of an average of the other."
                )
            for other in sorted(others & {used for flux in species.flux for used in flux.names}):
                raise ValueError(
                    f"species.{name}.flux uses the species {other}, but a flux has only its own density, {name}. "
                    "Let the speed depend on an average of the other."
                )


# Where a key belongs, for the message when it turns up somewhere else.
HOMES = {
    **dict.fromkeys(AverageTable.model_fields, "under [averages.NAME]"),
    **dict.fromkeys(ProblemTable.model_fields, "under [problem]"),
    **dict.fromkeys(NumericsTable.model_fields, "under [numerics]"),
    **dict.fromkeys(BoundaryTable.model_fields, "under [boundary]"),
    **{
        name: f"in a table of its own, [{name}]"
        for name in ("parameters", "kernel", "boundary", "fit", "formulas", "obstacles", "units")
    },
}
SYSTEM_HOMES = HOMES | {
    **dict.fromkeys(SpeciesTable.model_fields.keys() - {"boundary"}, "under [species.NAME]"),
    **dict.fromkeys(AverageTable.model_fields, "under [averages.NAME]"),
}
