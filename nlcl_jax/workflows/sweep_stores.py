"""The folder of `nlcl sweep`, which holds one store for each scenario, set of values and time step."""

import hashlib
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import jax
import jax.numpy as jnp

from nlcl_jax.io.scenario.file import Scenario
from nlcl_jax.studies.sweeps.identity import versions
from nlcl_jax.studies.sweeps.manifest import Manifest, layout_hash, read_manifest
from nlcl_jax.studies.sweeps.parameters import Parameters


def _hashed(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _rounded(dt: float) -> str:
    """Hosts may differ in the last bits of a default step."""
    return f"{dt:.3e} in {jnp.result_type(float)}"


def origin_of(manifest: Manifest) -> Parameters:
    """The parameters with which a store began. It keeps its name and its time step when it grows."""
    parameters = manifest.layout.parameters
    return parameters.first(manifest.earlier[0]) if manifest.earlier else parameters


@dataclass
class SweepStores:
    """Each computation has a subfolder of its own, so that a changed sweep starts afresh."""

    folder: Path
    scenario: Scenario
    derivatives: bool
    used: set[Path] = field(default_factory=set)

    def identity(self, dt: float) -> str:
        """All that decides the value at a point. The reach does not, so a store can grow to wider kernels."""
        return _hashed(self.scenario.tables, self.derivatives, _rounded(dt))

    def path(self, origin: Parameters, dt: float) -> Path:
        """The store that began with `origin`. Version 0.1 named it by the exact step."""
        values = layout_hash(origin, {}) if origin.points else {k: list(v) for k, v in origin.axes.items()}
        exact, rounded = (
            self.folder / _hashed(self.scenario.tables, values, self.derivatives, step)
            for step in (dt, _rounded(dt))
        )
        return exact if exact.exists() and jax.enable_x64.value else rounded

    def within(self, parameters: Parameters) -> dict[Path, Manifest]:
        """The stores whose points `parameters` begins with, largest first. They may hold other scenarios."""
        found = {}
        for path in sorted(self.folder.glob("*/")):
            with suppress(OSError, ValueError):
                if not parameters.mismatch((manifest := read_manifest(path)).layout.parameters):
                    found[path] = manifest
        return dict(sorted(found.items(), key=lambda item: -item[1].layout.parameters.size))

    def from_other_versions(self, parameters: Parameters, grow: bool) -> Iterator[tuple[Path, Manifest]]:
        """Another version may spell a scenario otherwise, so only the values of these tell what they hold."""
        for path, manifest in self.within(parameters).items():
            fits = grow or manifest.layout.parameters.size == parameters.size
            if fits and not manifest.maker.environment.startswith(versions()):
                yield path, manifest

    def discard(self) -> None:
        """Remove the stores that were used, and the folder if it is then empty."""
        for path in self.used:
            shutil.rmtree(path, ignore_errors=True)
        with suppress(OSError):
            self.folder.rmdir()
