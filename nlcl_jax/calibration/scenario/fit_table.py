"""The [fit] table of a scenario, and the model that the scenario hands to a fit."""

from functools import partial
from typing import Annotated

from pydantic import Field, PlainValidator, StrictBool, StrictInt, TypeAdapter

from nlcl_jax.calibration.fits.fit import BOUNDARIES, MATCHES, MAX_EVALUATIONS, STARTS
from nlcl_jax.calibration.fits.models import check_model
from nlcl_jax.calibration.fits.predictor import Solver
from nlcl_jax.calibration.fits.road import LaneCounts, Ramps
from nlcl_jax.calibration.scenario.data_table import DataTable
from nlcl_jax.io.scenario.checks import Number, Positive, TomlTable, count, is_plane, one_of, validated
from nlcl_jax.io.scenario.file import Scenario
from nlcl_jax.io.scenario.formula import parse
from nlcl_jax.model.boundaries import Outflow
from nlcl_jax.model.initial import Steps

MAX_PIECES = 1000  # starts, knots or ramps

Pair = tuple[Number, Number]


def _lanes(value: object) -> LaneCounts:
    if isinstance(value, list):
        return TypeAdapter(list[tuple[Number, Positive]]).validate_python(value)
    if isinstance(value, str) and value != "mean":
        formula = parse(value, ["x"])
        return lambda x: formula({"x": x})
    if isinstance(value, str) or (type(value) is int and value <= MAX_PIECES):
        return value
    raise ValueError('must be "mean", a whole number of knots, a formula of x, or rows [position, lanes].')


def _ramps(value: object) -> Ramps:
    if type(value) is int and value <= MAX_PIECES:
        return value
    return TypeAdapter(list[list[Number]]).validate_python(value)


class FitTable(TomlTable):
    """The arguments of `fit`, and the `positions` and `data` that say what to read."""

    bounds: dict[str, Pair] = Field(default_factory=dict)
    starts: Annotated[int, count(MAX_PIECES)] = STARTS
    kernel: StrictBool = False
    smoothing: Number = 0.0
    lanes: Annotated[LaneCounts | None, PlainValidator(_lanes)] = None
    ramps: Annotated[Ramps, PlainValidator(_ramps)] = ()
    match: Annotated[str, one_of(MATCHES, "quantity")] = "density"
    boundary: Annotated[str, one_of(BOUNDARIES, "quantity")] = "density"
    train: Pair | None = None
    test: Pair | None = None
    ends: tuple[StrictInt, StrictInt] = (1, 1)
    local: StrictBool = True
    refine: StrictBool = True
    max_evaluations: Annotated[int, count(1_000_000)] = MAX_EVALUATIONS
    positions: Pair | None = None
    data: DataTable = Field(default_factory=DataTable)


def fit_table(scenario: Scenario) -> FitTable:
    homes = dict.fromkeys(DataTable.model_fields, "under [fit.data]")
    homes |= dict.fromkeys(FitTable.model_fields, "under [fit]")
    homes |= dict.fromkeys(scenario.parameters, "under [fit.bounds]")
    try:
        return validated(FitTable, scenario.fit or {}, "fit", homes=homes)
    except ValueError as error:
        raise ValueError(f"{scenario.name}: {error}") from None


def solver(scenario: Scenario) -> Solver:
    """The scenario's model as a function of its parameters, with its scheme and numerics."""
    if is_plane(scenario.domain):
        check_model(scenario.problem(initial=0.0))
    # The fit replaces the datum, the domain and the boundary, so the file may leave them out.
    model = partial(scenario.problem, initial=Steps((0, 1, 0)), domain=(0.0, 1.0), boundary=Outflow())
    numerics = {key: getattr(scenario, key) for key in ("convolution", "tolerance", "max_steps")}
    return Solver(model, scenario.scheme, numerics)
