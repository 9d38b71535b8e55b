"""The report of a fit as a JSON file. A report may lack the keys that release 0.1.0 did not write."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from nlcl_jax.calibration.fits.predictor import Local, Setup
from nlcl_jax.calibration.fits.road import Ramp, Road
from nlcl_jax.calibration.fits.scores import RIVALS, Baselines, Score
from nlcl_jax.calibration.fits.smoothing import Smoothing
from nlcl_jax.host.files import atomic_write, check_writable
from nlcl_jax.io.text import read_text
from nlcl_jax.model.kernels import Tabulated
from nlcl_jax.version import __version__

FORMAT, FORMAT_VERSION = "nlcl fit", 1
MAX_BYTES = 50_000_000

Json = dict[str, Any]
_ALWAYS = ("parameters", "converged", "message", "on_bound", "evaluations", "failed_runs", "cells", "dt")
_PROVENANCE = ("data", "speed", "flow", "scenario", "overrides")


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _score(score: Score) -> Json:
    entry = {"times": score.times, "values": score.values, "rmse": _finite(score.rmse)}
    entry |= {name: getattr(score, name) for name in (*RIVALS, "failure")}
    return entry | ({"speed": _score(score.speed)} if score.speed else {})


def _read_score(entry: Json, quantity: str = "density") -> Score:
    return Score(
        measured=None,
        modelled=None,
        rmse=math.nan if entry["rmse"] is None else float(entry["rmse"]),
        failure=entry["failure"],
        times=tuple(entry["times"]),
        values=entry["values"],
        quantity=quantity,
        speed=_read_score(entry["speed"], "speed") if "speed" in entry else None,
        **{name: entry.get(name) for name in RIVALS},
    )


def _kernel(kernel: Tabulated) -> Json:
    a, b = map(float, kernel.support())
    return {"a": a, "b": b, "values": np.asarray(kernel.values).tolist(), "normalize": kernel.normalize}


def _road(road: Road) -> Json:
    return {
        "lanes": None if road.x is None else np.column_stack([road.x, np.asarray(road.lanes)]).tolist(),
        "ramps": [list(map(float, ramp)) for ramp in road.ramps],
        "cell": road.cell,
        "scarce": road.scarce,
    }


def _read_road(entry: Json) -> Road:
    x, lanes = (None, None) if entry["lanes"] is None else np.array(entry["lanes"], float).T
    return Road(x, lanes, tuple(Ramp(*ramp) for ramp in entry["ramps"]), entry["cell"], entry["scarce"])


def check_report(path: str | os.PathLike[str]) -> None:
    """Raise what `save_report` would raise for this path."""
    if Path(path).suffix.lower() != ".json":
        raise ValueError(f"cannot write {path}: the report of a fit is JSON. Give a name that ends in .json.")
    check_writable(path)


def _write(path: str | os.PathLike[str], kind: str, entries: Json) -> None:
    check_report(path)
    report = {"format": kind, "format_version": FORMAT_VERSION, "library_version": __version__} | entries
    with atomic_write(path) as scratch:
        scratch.write_text(json.dumps(report, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def save_prediction(score: Score, path: str | os.PathLike[str], **provenance: object) -> None:
    """Write the errors of a prediction, with any further keys that say where it came from."""
    _write(path, "nlcl prediction", _score(score) | provenance)


def save_report(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write the report of a `Fit`."""
    plain = (*_ALWAYS, "undetermined", "verdict", "doubts", "trade_offs", "starts", "agreeing", "learned")
    entries = {key: getattr(fit, key) for key in plain} | {
        "kernel": fit.kernel and _kernel(fit.kernel),
        "intervals": {name: list(map(_finite, span)) for name, span in fit.intervals.items()},
        "train": _score(fit.train),
        "test": fit.test and _score(fit.test),
        "road": _road(fit.road),
        "local": fit.local and vars(fit.local) | {"road": _road(fit.local.road)},
        "setup": asdict(fit.setup),
        "baselines": asdict(fit.baselines),
    }
    _write(path, FORMAT, entries | fit.provenance)


def fit_fields(report: Json) -> dict[str, Any]:
    """The arguments of the `Fit` that wrote the report."""
    local, baselines = report.get("local"), report.get("baselines", {"means": {}, "tuned": {}})
    pairs: Callable[[Json], Json] = lambda entry: {
        key: tuple(item) if isinstance(item, list) else item for key, item in entry.items()
    }
    return dict(
        **{key: report[key] for key in _ALWAYS},
        **{key: report[key] for key in ("starts", "agreeing", "learned") if key in report},
        kernel=report["kernel"] and Tabulated(**report["kernel"]),
        undetermined=tuple(report["undetermined"]),
        train=_read_score(report["train"]),
        test=report["test"] and _read_score(report["test"]),
        problem=None,
        doubts=tuple(report.get("doubts", ())),
        intervals={
            name: (-math.inf if lower is None else lower, math.inf if upper is None else upper)
            for name, (lower, upper) in report.get("intervals", {}).items()
        },
        trade_offs=tuple(map(tuple, report.get("trade_offs", ()))),
        road=_read_road(report["road"]) if "road" in report else Road(),
        local=local and Local(**local | {"road": _read_road(local["road"])}),
        provenance={key: report[key] for key in _PROVENANCE if key in report},
        setup=Setup(**pairs(report.get("setup", {}))),
        baselines=Baselines(baselines["means"], {q: Smoothing(**s) for q, s in baselines["tuned"].items()}),
    )


def load_report(path: str | os.PathLike[str]) -> Json:
    try:
        report = json.loads(read_text(path, MAX_BYTES), parse_constant=str)  # NaN is no number here
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON, or is cut short: {error}. Give a report of a fit.") from None
    if not isinstance(report, dict) or report.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not the report of a fit. Give a file from `nlcl fit --out` or `Fit.save`."
        )
    if (version := report.get("format_version")) != FORMAT_VERSION:
        raise ValueError(
            f"{path} is a report of version {version!r}; this release reads version {FORMAT_VERSION}. Upgrade nlcl-jax."
        )
    return report
