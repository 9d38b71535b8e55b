"""The pure one-step function, for people who write their own `lax.scan`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import PyTree

from nlcl_jax.backend.compiling import compiled
from nlcl_jax.backend.sharding import sharded_by_compiler
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.problem import Problem
from nlcl_jax.model.system import System
from nlcl_jax.numerics.mesh.grid import CellCounts, GivenReach
from nlcl_jax.numerics.methods.base import Method, Scheme
from nlcl_jax.numerics.methods.pickled import renewed
from nlcl_jax.numerics.planning.arguments import plan_run


class Stepper(eqx.Module):
    """`step(state, t)` is the state at t + dt. For all schemes but `Characteristics` the state is `rho`.

    For a `System` that is a dict by species, and so is what the other methods return. With a delay or a memory
    the state is a pair of `rho` and its past, and the steps must be taken in order.
    A pure function cannot raise, so a step that is unstable, or otherwise fails, returns NaN.
    """

    _method: Method

    @property
    def initial(self) -> PyTree:
        """The state that the problem's datum gives."""
        return self._method.shown(self._method.initial)

    @property
    def x(self) -> jax.Array:
        """The cell centres."""
        return self._centres(0)

    @property
    def y(self) -> jax.Array | None:
        """The cell centres along the second axis, in the plane."""
        return self._centres(1) if len(self._method.grids) > 1 else None

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(_method=renewed(state["_method"]))

    def __hash__(self) -> int:
        """By identity, as a function's is, so that `jax.jit` takes it."""
        return id(self)

    @compiled()
    def __call__(self, state: PyTree, t: Scalar = 0.0) -> PyTree:
        return sharded_by_compiler(Stepper._stepped, self, state, t)

    def _stepped(self, state: PyTree, t: Scalar) -> PyTree:
        method = self._method
        result = method.advance(self._checked(state), self._time(t), jnp.ones_like(method.dt))
        state, (cfl, _, fault) = result.state, result.stability()
        failed = (method.fault != 0) | method.unstable(sum(part.max() for part in cfl.values()))
        for code in (fault, method.review(state)):
            failed |= False if code is None else code != 0
        factor = jnp.where(failed, jnp.nan, 1.0)
        spoil = lambda leaf: leaf * factor if eqx.is_inexact_array(leaf) else leaf
        return eqx.combine(jax.tree.map(spoil, method.shown(method.undoable(state))), method.shown(state))

    @compiled()
    def density(self, state: PyTree) -> PyTree:
        """The cell averages of a state."""
        return self._method.equations.named(self._method.densities(self._checked(state)))

    @compiled()
    def speed(self, state: PyTree, t: Scalar = 0.0) -> PyTree:
        """v on the `cells + 1` faces. In the plane, a pair: its component across the faces of each axis.

        For a tuple of speeds there is a tuple of these.
        """
        lone = lambda items: items[0] if len(items) == 1 else tuple(items)
        speeds = self._method.face_speeds(self._checked(state), self._time(t))
        return self._method.equations.named([lone(list(map(lone, zip(*own, strict=True)))) for own in speeds])

    @compiled()
    def flow(self, state: PyTree, t: Scalar = 0.0) -> PyTree:
        """The scheme's flux at the cell centres, as the mean of the two faces; in the plane, indexed [ix, iy, axis]."""
        flows = self._method.flow(self._checked(state), self._time(t))
        return self._method.equations.named(
            [own[0] if len(own) == 1 else jnp.stack(own, -1) for own in flows]
        )

    def _centres(self, axis: int) -> jax.Array:
        return jnp.asarray(self._method.grids[axis].centres().astype(self._method.dt.dtype))

    def _time(self, t: Scalar) -> jax.Array:
        return jnp.asarray(t, self._method.dt.dtype)

    def _checked(self, state: PyTree) -> PyTree:
        given, wanted = (
            [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (state, self.initial)
        )
        if len(given) < len(wanted) and any(mean.reads_past for mean in self._method.equations.averages):
            raise ValueError(
                "with a delay or a memory the state is a pair of the densities and their past. Begin with "
                "step.initial, and read the densities with step.density(state)."
            )
        if given != wanted:
            raise ValueError(
                f"state must be shaped like step.initial, {wanted}, but is {given[:4]}. For a batch, use jax.vmap."
            )
        if isinstance(self.initial, dict) and (
            not isinstance(state, dict) or state.keys() != self.initial.keys()
        ):
            raise ValueError(
                f"state must be a dict with the species {list(self.initial)}, as step.initial is."
            )
        return self._method.taken(
            jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, self.initial)
        )


def stepper(
    problem: Problem | System,
    scheme: Scheme,
    *,
    cells: CellCounts,
    dt: float,
    reach: GivenReach = None,
    convolution: str = "auto",
    tolerance: float = 0.0,
    dtype: DTypeLike | None = None,
) -> Stepper:
    """The step that `solve` repeats, as a pure function. The arguments are those of `solve`.

    A step keeps no earlier convolutions to extrapolate, so `tolerance` only coarsens them in space.
    """
    plan = plan_run(problem, scheme, cells, reach, convolution, dtype, tolerance)
    return Stepper(plan.exact_in_time().sound_method(0.0, checks.time_step(dt)))
