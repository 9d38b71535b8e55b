"""A fitted model as a scenario file, which runs the training window again and can be changed from there."""

import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tomlkit
from jaxtyping import Float

from nlcl_jax.calibration.fits.models import as_system
from nlcl_jax.calibration.fits.result import Fit
from nlcl_jax.calibration.fits.road import Road
from nlcl_jax.host.files import atomic_write, check_writable
from nlcl_jax.io.scenario.file import Scenario, parse_scenario
from nlcl_jax.io.scenario.numerics import SCHEME_KEYS

MAX_KNOTS = 200  # of a curve; one with more corners keeps those that matter most
TERMS_IN_A_FORMULA = 40

Document = Any  # tomlkit types each item as a union of all that TOML has


def _corners(x: Float[np.ndarray, " knots"], y: Float[np.ndarray, " knots"]) -> list[int]:
    """The indices of the points that a line must join to stay close to them all."""
    kept = [0, x.size - 1]
    while len(kept) < MAX_KNOTS:
        miss = np.abs(np.interp(x, x[kept], y[kept]) - y)
        if miss.max() <= 1e-9 * np.abs(y).max():
            break
        kept = sorted([*kept, int(miss.argmax())])
    return kept


def _define(document: Document, name: str, formula: str) -> str:
    """Add a named formula, and return the name that it got."""
    while re.search(
        rf"\b{name} *=|\.{name}\]", tomlkit.dumps({k: v for k, v in document.items() if k != "fit"})
    ):
        name += "_"
    document["formulas"][name] = formula
    return name


def _curve(
    document: Document,
    name: str,
    variable: str,
    x: Float[np.ndarray, " knots"],
    y: Float[np.ndarray, " knots"],
) -> str:
    """Define the broken line through these points, which is constant beyond them."""
    x, y = (values[_corners(x, y)] for values in (x, y))
    bends = np.diff(np.diff(y) / np.diff(x), prepend=0, append=0)
    terms = [f"{y[0]:.12g}"]
    terms += [f"{bend:+.12g}*max({variable}{-at:+.12g},0)" for at, bend in zip(x, bends, strict=True) if bend]
    pieces = ["".join(terms[k : k + TERMS_IN_A_FORMULA]) for k in range(0, len(terms), TERMS_IN_A_FORMULA)]
    if len(pieces) > 1:
        pieces = [_define(document, f"{name}_{k}", piece) for k, piece in enumerate(pieces, 1)]
    return _define(document, name, " + ".join(pieces))


def _as_system(document: Document) -> None:
    """Only the average of a system can sense the position."""
    problem = document["problem"]
    average = {"kernel": document.pop("kernel").unwrap(), "sensed": problem.pop("sensed", "rho")}
    document["species"] = {"rho": {key: problem.pop(key) for key in list(problem) if key != "domain"}}
    document["averages"] = {"r": average}


def _widen(document: Document, own: dict[str, str], road: Road) -> None:
    """Make every formula act on the density per lane, as `models.widened` does."""
    if "species" not in document:
        _as_system(document)
    ((name, species),) = document["species"].items()
    lanes = _curve(document, "lanes", "x", np.asarray(road.x), np.asarray(road.lanes))
    per_lane = lambda formula: re.sub(rf"\b(rho|{name})\b", rf"(\1 / {lanes})", str(formula))
    whole = lambda formula: formula if formula in ("rho", name) else f"{lanes} * ({per_lane(formula)})"
    own |= {key: per_lane(formula) for key, formula in own.items()}
    for key in {"flux", "source"} & species.keys():
        species[key] = (
            list(map(whole, species[key])) if isinstance(species[key], list) else whole(species[key])
        )
    for average in document.get("averages", {}).values():
        average["sensed"] = per_lane(average.get("sensed", name))


def _feed(document: Document, law: Document, road: Road) -> None:
    """Add the ramps to the source, as `Road.inflow` has them."""
    terms = [f"({law['source']})"] if "source" in law else []
    for k, (first, last, rate) in enumerate(road.ramps):
        right, left = (f"clip(x{side * road.cell / 2:+.12g}, {first:.12g}, {last:.12g})" for side in (1, -1))
        supply = f" * min(rho / {road.scarce:.12g}, 1)" if rate < 0 else ""
        share = f"({right} - {left}) / {road.cell * (last - first):.12g}"
        terms.append(_define(document, f"ramp_{k}", f"{rate:.12g} * {share}{supply}"))
    law["source"] = " + ".join(terms)


def _pose(document: Document, law: Document, fit: Fit) -> None:
    """Write the domain, the datum, the boundary data and the times of the training window."""
    if fit.problem is None:
        raise ValueError("a saved report does not hold the training window. Fit again to write a scenario.")
    system, _, species = as_system(fit.problem)
    document.setdefault("problem", {})
    first, last = document["problem"]["domain"] = np.ravel(system.domain).tolist()
    faces = np.linspace(first, last, fit.cells + 1).tolist()
    law["initial"] = tomlkit.item(
        list(zip(faces, faces[1:], np.asarray(species.initial).tolist(), strict=False))
    )
    law["initial"].multiline(True)
    law.pop("boundary", None)
    document["boundary"] = tomlkit.table()
    for side, end in zip(("left", "right"), jax.device_get(system.boundary), strict=True):
        t, rho = np.asarray(end.value.t, float), np.asarray(end.value.rho, float)
        document["boundary"][side] = tomlkit.inline_table()
        document["boundary"][side].update(
            type="prescribed", value=_curve(document, f"{side}_end", "t", t, rho[:, 0])
        )
    document["numerics"].update(cells=fit.cells, start=float(t[0]), times=t.tolist())


def fitted_text(scenario: Scenario, fit: Fit) -> str:
    """The scenario's text, with its comments, and with all that the fit found written into it."""
    document: Document = tomlkit.parse(scenario.text)
    for name, value in (scenario.parameters | fit.parameters).items():
        document["parameters"][name] = value
    scheme, numerics = scenario.tables.numerics.scheme, document["numerics"]
    numerics.update({"scheme": scheme} | ({"dt": scenario.dt} if scenario.dt else {}))
    for key in [key for key, owner in SCHEME_KEYS.items() if owner != scheme]:
        numerics.pop(key, None)
    if fit.kernel is not None:
        (owner,) = document["averages"].values() if "species" in document else [document]
        owner["kernel"]["values"] = np.asarray(fit.kernel.values).tolist()

    # The file's own formulas go last, since they may come to use the lanes.
    own = dict(document.get("formulas", {}))
    document["formulas"] = dict.fromkeys(own, "0")
    if fit.road.lanes is not None:
        _widen(document, own, fit.road)
    (law,) = document["species"].values() if "species" in document else [document["problem"]]
    if fit.road.ramps:
        _feed(document, law, fit.road)
    _pose(document, law, fit)
    document["formulas"] = {key: text for key, text in document["formulas"].items() if key not in own} | own
    if units := {key: unit for key, unit in fit.setup.units.items() if key in ("t", "x", "density")}:
        document.setdefault("units", {}).update(units)  # the measurements' numbers are now the scenario's
    for key in ("lanes", "ramps"):  # they are now part of the law
        document.get("fit", {}).pop(key, None)
    return f"# Fitted. {' '.join(fit.verdict.split())}\n{tomlkit.dumps(document)}"


def check_fitted(path: str | os.PathLike[str]) -> None:
    """Raise what `save_fitted` would raise for this path."""
    if Path(path).suffix.lower() != ".toml":
        raise ValueError(f"cannot write {path}: a scenario is TOML. Give a name that ends in .toml.")
    check_writable(path)


def save_fitted(scenario: Scenario, fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the fitted scenario, whole or not at all, once it is known to read back."""
    check_fitted(path)
    text = fitted_text(scenario, fit)
    parse_scenario(text, f"cannot write {path}")
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
