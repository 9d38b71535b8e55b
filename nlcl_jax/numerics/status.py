"""How a run ended, and the exceptions that report it."""

import enum
from types import ModuleType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from nlcl_jax.backend.tracing import is_traced

if TYPE_CHECKING:
    from nlcl_jax.numerics.solution import Solution


class Code(enum.IntEnum):
    """Result files store these numbers, so they never change."""

    OK = 0
    INVALID_PARAMETER = 1
    KERNEL_PAST_REACH = 2
    UNSTABLE = 3
    NON_FINITE = 4
    PARTICLES_CROSSED = 5
    INFLOW_EXHAUSTED = 6
    FLUX_NOT_LINEAR = 7
    TOLERANCE_MISSED = 8
    MASS_IMBALANCE = 9
    CELL_EMPTIED = 10
    FLUX_TOO_WAVY = 11
    INFLOW_OVER_CAPACITY = 12
    NEGATIVE_DIFFUSION = 13
    NOT_HYPERBOLIC = 14
    WALL_NOT_A_MIRROR = 15


ADVICE = {
    Code.OK: "the run succeeded.",
    Code.INVALID_PARAMETER: (
        "a parameter of the kernel, the datum or the scheme is invalid. Intervals need a < b, widths must be "
        "positive, values finite, diffusion, delay and memory not negative, delay at most max_delay, "
        "and a kernel non-negative with some mass unless "
        "normalize=False. A kernel given as a function must be integrable, singular at most at 0, and in the plane "
        "fill a fair part of its box."
    ),
    Code.KERNEL_PAST_REACH: (
        "the kernel extends past its reach. Pass a larger reach=; left out, it is the length of the domain "
        "for a traced kernel."
    ),
    Code.UNSTABLE: (
        "the step passed the scheme's stability (CFL) limit, which counts any source and diffusion too. Pass a "
        "smaller dt=."
    ),
    Code.NON_FINITE: (
        "a value became NaN or infinite. Check that the datum is finite, and that flux, speed, sensed, source, "
        "diffusion and boundary data are defined wherever the solution goes, for example by writing "
        "jnp.maximum(1 - r, 0) ** 1.5."
    ),
    Code.PARTICLES_CROSSED: (
        "particles crossed, or came closer than rounding can tell. Pass a smaller dt=; if that does not "
        "help, the density has a spike too thin to follow: use a wider kernel, an earlier time or Muscl()."
    ),
    Code.INFLOW_EXHAUSTED: (
        "Characteristics has no particles for what flows in: more than one domain length came in, or the "
        "flow turned round at an end. Use a longer domain, an earlier time or Muscl()."
    ),
    Code.FLUX_NOT_LINEAR: "Characteristics needs a flux linear in rho, with f(t, x, 0) = 0. Use Muscl().",
    Code.TOLERANCE_MISSED: (
        "the kernel is too rough, or too narrow for its reach, to be coarsened within the tolerance; or an average "
        "changed too suddenly to be extrapolated. Pass a tighter reach=, or leave tolerance= out."
    ),
    Code.MASS_IMBALANCE: (
        "the mass did not change by what crossed the boundary and what the source added, so rounding has spoilt "
        "the run. Use float64, or a longer dt= if each step changes the density by less than rounding."
    ),
    Code.CELL_EMPTIED: (
        "an Inflow with a negative rate drew more mass than its end cell held. Draw at a lower rate or for a "
        "shorter time, or use Outflow() or Prescribed(0.0), which let out only what arrives."
    ),
    Code.FLUX_TOO_WAVY: (
        "the flux has more than four maxima and minima among the densities of the run. Write it as a sum of "
        "simpler products, with tuples for the flux and the speed of a Species, or use LaxFriedrichs()."
    ),
    Code.INFLOW_OVER_CAPACITY: (
        "an Inflow feeds more than the domain can take in, so the rest piles up in the end cell, past a jam. Lower "
        "the rate, or use Prescribed(density), which lets in only what there is room for."
    ),
    Code.NEGATIVE_DIFFUSION: (
        "diffusion(t, x, rho) is negative for a density that the run met, and that equation has no stable solution. "
        "Write it as jnp.maximum(D, 0)."
    ),
    Code.NOT_HYPERBOLIC: (
        "the species that read each other through Dirac() have complex wave speeds in some cell, so short waves grow "
        "without bound and no grid converges. Check the sign of any pressure, keep the data where the system is "
        "hyperbolic, give every species a constant diffusion=, or use a kernel with some width."
    ),
    Code.WALL_NOT_A_MIRROR: (
        "a species of a local system has a flux where its own density is zero, as a momentum has a pressure, and it "
        "meets a Wall, an Inflow or an obstacle that cannot reflect it. Reflection needs a Wall or an obstacle, and "
        "equations that keep their form when x and the momentum change sign. Write the flux of a density as "
        "flux=rho times a speed, or use Prescribed(value) or Outflow() at that end."
    ),
}


def first_fault(*checks: tuple[ArrayLike, ArrayLike]) -> Int[Array, ""]:
    """The code of the first (failed, code) pair that failed, or OK. NumPy arguments give a NumPy result."""
    xp: ModuleType = jnp if is_traced(checks) else np
    result = xp.asarray(Code.OK, np.int32)
    for failed, code in reversed(checks):
        result = xp.where(failed, xp.asarray(code, np.int32), result)
    return result


class Status(eqx.Module):
    """The end of a run, or of each run in a batch. Print it for the cause and the cure.

    It compares with a name, as in `status == "unstable"`, and indexes like its `code`, which is 0 for success.
    """

    code: Any

    @property
    def name(self) -> Any:
        """A word such as "ok" or "unstable"; an array of them for a batch."""
        names = np.array([code.name.lower() for code in Code])[np.asarray(self.code)]
        return names if names.ndim else str(names)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __int__(self) -> int:
        return int(self.code)

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            if other.upper() not in Code.__members__:
                raise ValueError(f"{other!r} is no status; they are {', '.join(Code.__members__).lower()}.")
            other = Code[other.upper()].value
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    def __str__(self) -> str:
        if is_traced(self.code):
            return "traced"
        codes, counts = np.unique(self.code, return_counts=True)
        lines = [f"{Code(code).name.lower()}: {ADVICE[Code(code)]}" for code in codes]
        if np.ndim(self.code):
            lines = [f"{n} of {counts.sum()} {line}" for n, line in zip(counts, lines, strict=True)]
        return "\n".join(lines)


class SolveError(RuntimeError):
    """An eager run failed. `status` names the cause. From `limit_table`, `table` holds the rows that are left."""

    table: Any = None

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped an eager run. `solution` holds the output times already reached, or is None."""

    def __init__(self, solution: "Solution | None" = None) -> None:
        super().__init__()
        self.solution = solution
