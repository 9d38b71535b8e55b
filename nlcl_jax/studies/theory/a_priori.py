"""The a priori bounds on the paper's scheme, with the constants that docs/theory.md derives."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval
from nlcl_jax.model.problem import Problem
from nlcl_jax.studies.inputs import length
from nlcl_jax.studies.theory.conditions import report_on
from nlcl_jax.studies.theory.suprema import Suprema, initial_cells, sample

# Without one of these nothing is proved. Without smoothness a constant is infinite, which is still true.
_NEEDED = ("vacuum", "flux", "integrable", "mesh", "cfl")

OverTime = Float[np.ndarray, "*times"]


@dataclass(frozen=True)
class APrioriBounds:
    """What `LaxFriedrichs` satisfies while its solution stays in `norms.rho_range` and away from open ends.

    Each method takes a time or an array of times. A bound too large for a float is infinite; `log=True` gives
    its natural logarithm, which is not.
    """

    L: float
    K1: float
    K2: float
    l1_norm: float  # of the datum, and a bound on that of the solution
    norms: Suprema
    _sup: float
    _variation: float
    _drift: float  # C(t) = _drift + _speed · TV(t)
    _speed: float

    def sup_norm(self, t: ArrayLike, *, log: bool = False) -> OverTime:
        """max |ρ(t)| ≤ max |ρ(0)| · exp(L·t)."""
        return _shown(_grown(_log(self._sup), self.L, self._times(t)), log)

    def total_variation(self, t: ArrayLike, *, log: bool = False) -> OverTime:
        """TV(ρ(t)) ≤ (K2·t + TV(ρ(0))) · exp(K1·t)."""
        t = self._times(t)
        source = np.where(t > 0, _log(self.K2) + _log(np.where(t > 0, t, 1.0)), -np.inf)
        return _shown(_grown(np.logaddexp(source, _log(self._variation)), self.K1, t), log)

    def time_lipschitz(self, t: ArrayLike, *, log: bool = False) -> OverTime:
        """C(t), with ‖ρ(r) − ρ(s)‖₁ ≤ C(t)·|r − s| for r, s ≤ t."""
        return _shown(
            np.logaddexp(_log(self._drift), _log(self._speed) + self.total_variation(t, log=True)), log
        )

    def _times(self, t: ArrayLike) -> OverTime:
        t = np.asarray(t, float)
        if not (np.isfinite(t) & (t >= 0)).all():
            raise ValueError("t must be finite and not negative: the datum is at time 0.")
        if (t > self.norms.end * (1 + 1e-12)).any():
            raise ValueError(f"The flux was sampled only up to t = {self.norms.end:g}. Pass a later end=.")
        return t

    def __str__(self) -> str:
        lo, hi = self.norms.rho_range
        return (
            f"While rho stays in [{lo:.6g}, {hi:.6g}], with L = {self.L:.6g}, K1 = {self.K1:.6g}, K2 = {self.K2:.6g}:\n"
            f"  L1 norm          <= {self.l1_norm:.6g}\n"
            f"  sup norm         <= {self._sup:.6g} exp(L t)\n"
            f"  total variation  <= TV(t) = (K2 t + {self._variation:.6g}) exp(K1 t)\n"
            f"  L1 speed in time <= C(t) = {self._drift:.6g} + {self._speed:.6g} TV(t)"
        )

    __repr__ = __str__


def bounds(
    problem: Problem, *, cells: int, dt: float, rho_range: Interval | None = None, end: float | None = None
) -> APrioriBounds:
    """The constants L, K1, K2 and C(t), and the bounds they give. The arguments are those of `hypotheses`.

    `rho_range` must hold the solution, and may be left out only if the datum's range is invariant.
    """
    dt, datum = checks.time_step(dt), initial_cells(problem, cells)
    norms = sample(problem, datum, rho_range, end)
    report = report_on(problem, datum, dt, norms)
    if failed := [name for name in _NEEDED if name in report.failed]:
        raise ValueError(f"The bounds are not proved here: mend {' and '.join(failed)}.\n{report}")
    if rho_range is None and not report.invariant:
        raise ValueError(
            f"The solution may leave the datum's range {norms.rho_range}, at whose ends f is not zero. Pass "
            "rho_range=: two zeros of f, or a range that a run is seen to stay in."
        )

    h = length(problem) / cells
    m = h * float(np.abs(datum).sum())
    F, C, G, (V0, V1, V2) = norms.f_rho, norms.C, norms.f_x_rho, norms.v
    c1, c2 = (_product(norms.sensed, m, eta) for eta in norms.eta)  # bound the derivatives of c in x
    W1, W2 = _product(V1, c1), _product(V2, c1, c1) + _product(V1, c2)  # and those of v(c)
    return APrioriBounds(
        L=C * V0 + _product(F, W1),
        K1=_product(G, V0) + _product(F, W1),
        K2=_product(m, C * V0 + _product(2 * C, W1) + _product(F, W2)),
        l1_norm=m,
        norms=norms,
        _sup=float(np.abs(datum).max()),
        _variation=float(np.abs(np.diff(datum, append=datum[:1] if problem.periodic else datum[-1:])).sum()),
        _drift=_product(m, C * V0 + _product(2 * F, W1)),
        _speed=F * V0 + h / (3 * dt),
    )


def _product(*factors: float) -> float:
    """A term with a zero factor is absent, even if another factor is unbounded."""
    return math.prod(factors) if all(factors) else 0.0


def _log(value: ArrayLike) -> OverTime:
    with np.errstate(divide="ignore"):
        return np.log(value)


def _grown(log_start: OverTime, rate: float, t: OverTime) -> OverTime:
    """The logarithm of start·exp(rate·t)."""
    with np.errstate(over="ignore"):
        return log_start + np.where((t > 0) & (log_start > -np.inf), rate, 0.0) * t


def _shown(logarithm: OverTime, log: bool) -> OverTime:
    with np.errstate(over="ignore"):
        return logarithm if log else np.exp(logarithm)
