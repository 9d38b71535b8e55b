"""Deciding whether stored values come from the computation at hand."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Shaped

from nlcl_jax.backend.device import default_device
from nlcl_jax.studies.sweeps.function import Fn, PointFunction
from nlcl_jax.studies.sweeps.parameters import Numbers
from nlcl_jax.studies.sweeps.values import Chunk, SweepValues
from nlcl_jax.version import __version__

SAMPLE = 32  # stored points that are computed again where fingerprints cannot decide


@dataclass(frozen=True)
class Maker:
    """What computed some values. Fingerprints can be compared only within one environment."""

    fingerprint: str
    environment: str


class OtherSweep(ValueError):
    """A store holds another sweep than the one at hand."""

    def __init__(
        self, folder: Path, made_for: str, cure: str = "Choose another folder for this sweep."
    ) -> None:
        super().__init__(
            f"store {folder} was made for {made_for}. It is unchanged, and nl.read_store reads it. {cure}"
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ValueError, (str(self),)


@cache
def versions() -> str:
    """The code that computes a point."""
    package = Path(__file__).parents[2]
    sources = sorted(
        path for part in ("backend", "model", "numerics") for path in (package / part).rglob("*.py")
    )
    solver = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
    return f"nlcl_jax {__version__}+{solver}, jax {jax.__version__},"


@cache
def _software() -> str:
    """All that may change the trace of an unchanged function, down to the last bit of a constant."""
    vectors = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found") or ["baseline"]
    return f"{versions()} numpy {np.__version__} ({vectors[-1]})"


@dataclass(frozen=True)
class Identified:
    """A sweep's function whose author knows it better than its trace does: equal `identity` means equal values."""

    fn: Fn
    identity: str

    def __call__(self, **point: Any) -> Any:
        return self.fn(**point)


def maker_of(function: PointFunction) -> Maker:
    fn = function.fn
    fingerprint = (
        f"{fn.identity} by {versions()[:-1]}" if isinstance(fn, Identified) else function.fingerprint
    )
    return Maker(fingerprint, f"{_software()}, {default_device().device_kind}")


def _largest(values: Shaped[np.ndarray, "..."]) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0)) if values.dtype.kind in "fc" else 0.0


def _agree(
    fresh: Shaped[np.ndarray, "points ..."], stored: Shaped[np.ndarray, "points ..."], overall: float
) -> Bool[np.ndarray, " points"]:
    """For each point, whether half the digits agree, measured against the largest stored value.

    An output such as the slope of a conserved mass is all rounding. It is measured against `overall`,
    the largest value of any output.
    """
    if stored.dtype.kind in "fc":
        eps = float(np.finfo(stored.dtype).eps)
        tolerance = max(eps**0.5 * _largest(stored), 1000 * eps * overall)
        same = np.isclose(fresh, stored, rtol=0, atol=tolerance, equal_nan=True)
    else:
        same = fresh == stored
    return same.all(axis=tuple(range(1, same.ndim)))


@dataclass
class Verifier:
    """Checks the `values` that were read from the store in `folder` against `function`.

    Within one environment the fingerprint decides. An upgrade changes every fingerprint, and none sees into a
    host callback: there `compute` gives a sample of the stored points again, and they are compared.
    """

    folder: Path
    values: SweepValues
    function: PointFunction
    compute: Callable[[Numbers], Iterable[Chunk]]

    def _compare_sample(self, numbers: Numbers) -> int:
        """Refuse points that now come out differently. Failures that no longer occur are forgotten."""
        values = self.values
        # Seeded draws, since evenly spaced points could all share one value of an axis.
        shuffled = np.random.default_rng(0).permutation(numbers)
        good, failed = shuffled[~values.failed[shuffled]], shuffled[values.failed[shuffled]]
        sample = np.concatenate([good[:SAMPLE], failed[: SAMPLE // 4]])
        overall = max(_largest(stored[sample]) for stored in values.outputs.values())
        chunks = list(self.compute(sample))
        order = np.concatenate([chunk.numbers for chunk in chunks])
        cured = values.failed[order] & ~np.concatenate([chunk.failed() for chunk in chunks])
        for name, stored in values.outputs.items():
            fresh = np.concatenate([chunk.outputs[name] for chunk in chunks])
            differs = ~_agree(fresh, stored[order], overall) & ~values.failed[order]
            if differs.any():
                where = values.parameters.describe(order[differs].min())
                raise OtherSweep(self.folder, f"another computation: {name!r} differs at {where}")
        if cured.any():
            values.forget(failed)
        return len(sample)

    def verify(self, makers: Mapping[Maker, list[Numbers]]) -> list[str]:
        """Refuse the points of these makers unless the function would give the same. Returns warnings."""
        maker, notes = maker_of(self.function), []
        if any(other != maker and other.environment == maker.environment for other in makers):
            raise OtherSweep(
                self.folder, "another computation: a formula, a constant, an array or the precision differs"
            )
        for other, parts in makers.items():
            if parts and (other.fingerprint != maker.fingerprint or self.function.calls_python()):
                numbers = np.unique(np.concatenate(parts))
                count = self._compare_sample(numbers)
                why = (
                    "fn calls back into Python"
                    if other == maker
                    else f"they were made with {other.environment}"
                )
                notes.append(
                    f"{len(numbers)} points in store {self.folder} cannot be matched to fn exactly, as {why}. "
                    f"They are used, since {count} of them were computed again and agree."
                )
        return notes
