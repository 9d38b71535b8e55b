"""The module paths of earlier releases, kept alive for programs that import them and for pickles that name them."""

import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType

# A module of a release, and the one that now holds its names. Both are inside `nlcl_jax`.
MOVED = {
    "backend.jaxprs": "backend.formulas.functions",
    "backend.program": "backend.formulas.program",
    "backend.coarse": "backend.convolution.coarse",
    "backend.convolutions": "backend.convolution.line",
    "backend.plane_convolutions": "backend.convolution.plane",
    "numerics.grid": "numerics.mesh.grid",
    "numerics.profiles": "numerics.mesh.reconstruction",
    "numerics.transport": "numerics.operators.transport",
    "model.diagrams": "model.presets.diagrams",
    "studies.fits.measurements": "calibration.measurements",
    "studies.fits.doubts": "calibration.fits.doubts",
    "studies.fits.models": "calibration.fits.models",
    "studies.fits.predictor": "calibration.fits.predictor",
    "studies.fits.result": "calibration.fits.result",
    "studies.fits.road": "calibration.fits.road",
    "studies.fits.scores": "calibration.fits.scores",
    "studies.fits.site": "calibration.fits.site",
    "studies.fits.smoothing": "calibration.fits.smoothing",
    "studies.fits.window": "calibration.fits.window",
    "studies.theory.estimates": "studies.theory.a_priori",
    "numerics.schemes.base": "numerics.methods.base",
}
# A name in a module of a release, and where it is now, if it did not simply move with its module.
RENAMED: dict[str, str] = {
    "model.equations.Balance": "model.equations.BalanceLaw",
    "model.equations.Mean": "model.equations.NonlocalTerm",
    "plotting.fits.plot_fit": "calibration.fits.result.Fit.plot",
    "plotting.fits.plot_score": "calibration.fits.scores.Score.plot",
    "studies.theory.estimates.Bounds": "studies.theory.a_priori.APrioriBounds",
    "studies.theory.sampling.Norms": "studies.theory.suprema.Suprema",
    "numerics.averaging.Bank": "numerics.operators.averages.FieldAverages",
    "numerics.averaging.Plan": "numerics.operators.averages.ConvolutionPlan",
    "numerics.averaging.Reading": "numerics.operators.averages.AverageEntry",
    "numerics.cells.State": "numerics.methods.pickled.FormerState",
    "numerics.frame.Frame": "numerics.mesh.ghost_cells.Mesh",
    "numerics.schemes.characteristics.State": "numerics.methods.particles.ParticleState",
}
_REBUILT = "cells.Cells", "guard.Guard", "laws.Laws", "riemann.Turns", "stage.Stage", "transport.Transport"
RENAMED |= {f"numerics.{name}": "numerics.methods.pickled.Former" for name in _REBUILT}


class _Former(ModuleType):
    """A module that no longer exists. It imports its successor when a name is asked of it, and no sooner."""

    def __getattr__(self, name: str) -> object:
        path = self.__name__.removeprefix("nlcl_jax.")
        now = RENAMED.get(f"{path}.{name}") or (path in MOVED and f"{MOVED[path]}.{name}")
        if not now or (name.startswith("__") and name != "__all__"):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return resolve_name(f"nlcl_jax.{now}")

    def __dir__(self) -> list[str]:
        now = MOVED.get(self.__name__.removeprefix("nlcl_jax."))
        return dir(resolve_name(f"nlcl_jax.{now}")) if now else []


def _former(name: str) -> ModuleType:
    if name not in sys.modules:
        parent, _, own = name.rpartition(".")
        sys.modules[name] = module = _Former(name)
        module.__path__ = []
        if parent != "nlcl_jax.plotting":  # which is real, and is not imported until a picture is wanted
            setattr(_former(parent), own, module)
    return sys.modules[name]


def install() -> None:
    """Call it once the packages that still exist, and that held a former module, have been imported."""
    for path in (*MOVED, *(name.rpartition(".")[0] for name in RENAMED)):
        if not isinstance(module := _former(f"nlcl_jax.{path}"), _Former):  # it lives on, without some names
            vars(module)["__getattr__"] = partial(_Former.__getattr__, module)  # type: ignore[arg-type]
