"""The hypotheses of the paper's lemmas: (2.1) and (2.2) on the equation, (2.3) and (2.4) on the mesh."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nlcl_jax.model import checks
from nlcl_jax.model.boundaries import Outflow
from nlcl_jax.model.checks import Interval
from nlcl_jax.model.problem import Problem
from nlcl_jax.studies.inputs import length
from nlcl_jax.studies.theory.suprema import Suprema, initial_cells, sample


class Hypothesis(NamedTuple):
    statement: str
    holds: bool
    evidence: str


@dataclass(frozen=True)
class Report:
    """Which hypotheses a problem meets. Print it, or index it by a name such as "cfl".

    `invariant` says that f vanishes at both ends of the range of ρ, which the scheme then never leaves.
    """

    checks: dict[str, Hypothesis]
    invariant: bool
    norms: Suprema

    @property
    def failed(self) -> list[str]:
        return [name for name, check in self.checks.items() if not check.holds]

    @property
    def ok(self) -> bool:
        return not self.failed

    def __getitem__(self, name: str) -> Hypothesis:
        return self.checks[name]

    def __str__(self) -> str:
        (lo, hi), (least, most) = self.norms.rho_range, np.round(self.norms.c_range, 8) + 0.0
        lines = [
            f"Sampled for rho in [{lo:.6g}, {hi:.6g}], where the convolution is in [{least:.6g}, {most:.6g}]:"
        ]
        for name, (statement, holds, evidence) in self.checks.items():
            lines.append(f"  {'holds' if holds else 'FAILS'}  {name:<12}{statement:<37}{evidence}")
        if self.invariant:
            return "\n".join([*lines, "f vanishes at both ends of that range, so it is invariant."])
        return "\n".join(
            [*lines, "f does not vanish at both ends of that range, so the solution may leave it."]
        )

    __repr__ = __str__


def hypotheses(
    problem: Problem,
    *,
    cells: int,
    dt: float | None = None,
    rho_range: Interval | None = None,
    end: float | None = None,
) -> Report:
    """Check the paper's hypotheses by sampling, which can miss a feature narrower than its samples.

    Args:
        problem: the equation and its data, in concrete numbers.
        cells: how many equal cells divide the domain.
        dt: the time step. Left out, the report gives the largest that the CFL condition allows.
        rho_range: the densities (least, most) to sample, always widened to hold 0. Left out, those of the data.
        end: the last time to sample. It is needed if the flux depends on t.
    """
    dt = None if dt is None else checks.time_step(dt)
    datum = initial_cells(problem, cells)
    return report_on(problem, datum, dt, sample(problem, datum, rho_range, end))


def max_dt(
    problem: Problem, *, cells: int, rho_range: Interval | None = None, end: float | None = None
) -> float:
    """The largest step with λ·(1 + 2‖∂f/∂ρ‖)·‖v‖ ≤ 1/6. The arguments are those of `hypotheses`."""
    norms = sample(problem, initial_cells(problem, cells), rho_range, end)
    if math.isinf(norms.f_rho + norms.v[0]):
        raise ValueError(
            f"No step meets the CFL condition: df/drho or v is unbounded or undefined for rho in "
            f"{norms.rho_range}. Print theory.hypotheses(...) to see which."
        )
    return _largest_dt(norms, length(problem) / cells)


def min_cells(problem: Problem, *, rho_range: Interval | None = None, end: float | None = None) -> int:
    """The fewest cells with h < 1/C. The arguments are those of `hypotheses`."""
    cells = math.prod(getattr(getattr(problem, "initial", None), "shape", [4096]))
    norms = sample(problem, initial_cells(problem, cells), rho_range, end)
    if math.isinf(norms.C):
        raise ValueError(
            "No mesh has h < 1/C: the flux has a jump or a kink in x, so C is infinite. Smooth it, for "
            "example with jnp.tanh."
        )
    return math.floor(length(problem) * norms.C) + 1


def _largest_dt(norms: Suprema, h: float) -> float:
    # The samples stop just short of the range's ends; the last factor makes up for that.
    return h / 6 / ((1 + 2 * norms.f_rho) * norms.v[0]) * (1 - 1e-9) if norms.v[0] else math.inf


def report_on(
    problem: Problem, datum: Float[np.ndarray, " cells"], dt: float | None, norms: Suprema
) -> Report:
    """The report for a datum's cell averages and norms already sampled."""
    h = length(problem) / datum.size
    largest = _largest_dt(norms, h)
    whole_line = all(isinstance(side, Outflow) for side in problem.boundary)
    at_ends = max(abs(datum[0]), abs(datum[-1]))
    rounding = 1e-12 * np.abs(datum).max()

    def bounded(statement: str, **values: float) -> Hypothesis:
        evidence = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        return Hypothesis(statement, math.isfinite(sum(values.values())), evidence)

    checks = {
        "vacuum": Hypothesis(
            "f(t, x, 0) = 0", norms.vanishes(norms.f_at_zero), f"|f| = {norms.f_at_zero:.4g}"
        ),
        "flux": bounded("df/drho is bounded", F=norms.f_rho),
        "flux_in_x": bounded("|df/dx|, |d2f/dx2| <= C |rho|", C=norms.C, G=norms.f_x_rho),
        "speed": bounded("v, v' and v'' are bounded", V0=norms.v[0], V1=norms.v[1], V2=norms.v[2]),
        "kernel": bounded("eta' and eta'' are bounded", E1=norms.eta[0], E2=norms.eta[1]),
        "sensed": bounded("J' is bounded", J1=norms.sensed),
        "sign": Hypothesis(
            "the datum is not negative", bool(datum.min() >= -rounding), f"min = {datum.min():.4g}"
        ),
        "integrable": Hypothesis(
            "a ring, or vacuum at two open ends",
            problem.periodic or (whole_line and bool(at_ends <= rounding)),
            f"|rho| = {at_ends:.4g} there"
            if whole_line
            else ", ".join(type(end).__name__ for end in problem.boundary),
        ),
        "mesh": Hypothesis("h < 1/C", h * norms.C < 1, f"h C = {h * norms.C:.4g}"),
        "cfl": Hypothesis(
            "(dt/h) (1 + 2 F) V0 <= 1/6",
            largest > 0 and (dt is None or dt <= largest * (1 + 1e-8)),
            f"for dt <= {largest:.6g}" + ("" if dt is None else f"; dt = {dt:.6g}"),
        ),
    }
    if problem.sensed is None:
        del checks["sensed"]
    return Report(checks, norms.vanishes(norms.f_at_ends), norms)
