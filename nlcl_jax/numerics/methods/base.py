"""What the time loop asks of a scheme."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from nlcl_jax.backend.tree import Tree
from nlcl_jax.model.equations import Equations
from nlcl_jax.model.functions import Printed
from nlcl_jax.numerics.mesh.ghost_cells import Mask
from nlcl_jax.numerics.mesh.grid import Grid, Window
from nlcl_jax.numerics.mesh.reconstruction import Densities
from nlcl_jax.numerics.operators.history import Buffer


class Layout(NamedTuple):
    """The static choices of a run. A different layout is a different compilation."""

    grids: tuple[Grid, ...]
    windows: tuple[tuple[Window, ...], ...]  # [average][axis]
    dtype: DTypeLike
    convolution: str
    tolerance: float
    extrapolate: bool  # whether the tolerance may be spent in time too
    spread: int = 0  # the cells by which the scheme widens each window
    shown: tuple[str, ...] | None = None  # the names of the averages, if the run returns them
    buffers: tuple[Buffer | None, ...] = ()  # of each average, once the step is known, if any has a delay
    compensated: bool = False  # whether steps are added up by Kahan's summation even without diffusion


class Inputs(NamedTuple):
    """The numbers of a run, traced or not."""

    equations: Equations
    kernels: tuple[Any, ...]  # for each average a `Kernel`, or in the plane a `PlaneKernel`
    data: tuple[Any, ...]  # for each species a `Datum` or a `PlaneProfile`
    scheme: "Scheme"


class Norms(NamedTuple):
    """Suprema over the densities in the datum and the boundary data, the domain and the run's times."""

    df: float  # of |∂f/∂ρ|
    v: float  # of |v|
    coupling: float  # of |f|, times that of |∂v(J(ρ))/∂ρ|
    local: float  # of |∂(f·v)/∂ρ|, the wave speed of the local law
    material: float  # of |f·v|, over that of |ρ|: the speed of the material itself


class Scheme(Printed, Tree):
    """A numerical method, before it meets a problem."""

    order: ClassVar[int]  # of convergence, on smooth solutions
    limit: ClassVar[float]  # the largest CFL number that a run may reach

    @abc.abstractmethod
    def default_dt(self, norms: Norms, grid: Grid, local: bool) -> float:
        """The step that one axis allows, for `dt=None`. `local` says that the only kernel is `Dirac()`."""

    def room(self, axes: int) -> float:
        """The most that dt·(2ε/h² + |∂S/∂ρ|) may be, where nothing moves."""
        return 1.0

    @abc.abstractmethod
    def layout(self, equations: Equations, requested: Layout) -> Layout:
        """Settle the layout, or raise `ValueError` for a problem that the scheme cannot serve."""

    @abc.abstractmethod
    def working_numbers(self, equations: Equations, layout: Layout) -> int:
        """About how many numbers a forward run holds at once."""

    @abc.abstractmethod
    def discretise(self, inputs: Inputs, layout: Layout, start: Array, dt: Array) -> "Method":
        """Compute all that stays fixed through a run."""

    def valid(self) -> jax.Array:
        """The constructor's checks, for parameters that were traced when it ran."""
        return jnp.asarray(True)


class Stability(NamedTuple):
    """How near one step came to failing."""

    cfl: dict[
        str, Any
    ]  # parts of the CFL number of a whole step, at many points; it is the sum of their maxima
    growth: Any  # the logarithm of the factor by which it inflates an oscillation in each cell, if there can be one
    fault: Any  # a status code, if a step can meet a fault


class StepResult(NamedTuple):
    """What one step did."""

    state: PyTree
    crossed: Float[Array, "species sides"]  # the mass that passed each side
    produced: Float[Array, " species"] | None  # by the sources
    stability: Callable[[], Stability]  # it has a cost, and is not always asked for


class Method(Tree):
    """A scheme laid out for one problem and one time step."""

    faults_first: ClassVar[bool] = False  # whether a fault is named even if a step before it was unstable
    scheme: Scheme
    grids: tuple[Grid, ...] = eqx.field(static=True)
    dt: Float[Array, ""]
    initial: PyTree  # the state at the start
    fault: Int[Array, ""]  # a status code, for what is wrong before the first step
    solid: Mask
    content: Float[Array, "2 species"] | None  # the `integrals` of the datum
    shown_names: tuple[str, ...] | None = eqx.field(static=True)  # as `Layout.shown`

    @property
    @abc.abstractmethod
    def equations(self) -> Equations: ...

    @property
    @abc.abstractmethod
    def watched(self) -> Stability:
        """The shapes and the types of a step's `Stability`."""

    @property
    def gradual(self) -> bool:
        """Whether the CFL number changes only as the solution does, so that not every step needs a check."""
        return False

    @abc.abstractmethod
    def advance(self, state: PyTree, t: Array, fraction: Array) -> StepResult:
        """Go from t to t + fraction·dt; a fraction of 0 must change nothing."""

    @abc.abstractmethod
    def densities(self, state: PyTree) -> Densities:
        """The cell averages of a state."""

    @abc.abstractmethod
    def face_speeds(self, state: PyTree, t: Array) -> Sequence[Sequence[Sequence[Array]]]:
        """v on the faces of the grid, as [species][axis][term]."""

    @abc.abstractmethod
    def flow(self, state: PyTree, t: Array) -> Sequence[Sequence[Array]]:
        """The flux at the cell centres, as [species][axis]."""

    @abc.abstractmethod
    def averages(self, state: PyTree, t: Array) -> list[Array]:
        """Each average in each cell, if the layout has them `shown`."""

    def integrals(self, rho: Densities) -> Float[Array, "2 species"]:
        """∫ρ and ∫|ρ|."""
        sums = [[u.sum() for u in rho], [jnp.abs(jax.lax.stop_gradient(u)).sum() for u in rho]]
        return math.prod(grid.h for grid in self.grids) * jnp.array(sums)

    def undoable(self, state: PyTree) -> PyTree:
        """The state, with None for what need not be put back when a step is dropped, and is too large to copy."""
        return state

    def shown(self, state: PyTree) -> PyTree:
        """The state as a `stepper` gives it out."""
        return state

    def taken(self, shown: PyTree) -> PyTree:
        """The inverse of `shown`."""
        return shown

    def review(self, state: PyTree) -> Int[Array, ""] | None:
        """A status code, if a state can leave the range that the method was laid out for."""
        return None

    @property
    def jumps_ahead(self) -> bool:
        """Whether one step can change the CFL number by any factor, so that the last state needs a check too."""
        return False

    def final_cfl(self, state: PyTree, t: Array) -> Float[Array, ""]:
        """The CFL number of a state, for a method that `jumps_ahead`."""
        return jnp.zeros_like(self.dt)

    def audit(self, state: PyTree, t: Array) -> Int[ArrayLike, ""]:
        """A status code, for a fault that is so costly to look for that only the outputs are checked."""
        return 0

    @property
    def drops_small_changes(self) -> bool:
        """Whether it loses changes below the rounding of a density, which a `compensated` layout would keep."""
        return False

    def unstable(self, cfl: Float[Array, ""] | float) -> Bool[Array, ""] | bool:
        return cfl > self.scheme.limit * (1 + 1e-5)


def step_for(distance: float, speed: float) -> float:
    """The time to cover `distance`. Where nothing moves any step will do."""
    return distance / speed if speed else math.inf
