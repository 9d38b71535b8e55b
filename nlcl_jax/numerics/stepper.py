"""The pure one-step function, for people who write their own `lax.scan`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from nlcl_jax.model import checks
from nlcl_jax.model.problem import Problem
from nlcl_jax.numerics.schemes.base import Method, Scheme
from nlcl_jax.numerics.setup import set_up


class Stepper(eqx.Module):
    """`step(state, t)` is the state at t + dt. For all schemes but `Characteristics` the state is `rho`.

    A pure function cannot raise, so a step that is unstable, or otherwise fails, returns NaN.
    """

    _method: Method

    @property
    def initial(self) -> Any:
        """The state that the problem's datum gives."""
        return self._method.initial

    @property
    def x(self) -> jax.Array:
        """The cell centres."""
        return jnp.asarray(self._method.grid.centres().astype(self._method.dt.dtype))

    @jax.jit
    def __call__(self, state: Any, t: Any = 0.0) -> Any:
        method = self._method
        state, _, cfl = method.advance(self._checked(state), self._time(t), jnp.ones_like(method.dt))
        failed = (method.fault != 0) | (method.state_fault(state) != 0) | method.unstable(cfl).any()
        factor = jnp.where(failed, jnp.nan, 1.0)
        return jax.tree.map(lambda leaf: leaf * factor if eqx.is_inexact_array(leaf) else leaf, state)

    @jax.jit
    def density(self, state: Any) -> jax.Array:
        """The cell averages of a state."""
        return self._method.density(self._checked(state))

    @jax.jit
    def speed(self, state: Any, t: Any = 0.0) -> jax.Array:
        """v(J(ρ) ∗ η) on the `cells + 1` faces."""
        return self._method.face_speeds(self._checked(state), self._time(t))

    def _time(self, t: Any) -> jax.Array:
        return jnp.asarray(t, self._method.dt.dtype)

    def _checked(self, state: Any) -> Any:
        given, wanted = (
            [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (state, self.initial)
        )
        if given != wanted:
            raise ValueError(
                f"state must be shaped like step.initial, {wanted}, but is {given[:4]}. For a batch, use jax.vmap."
            )
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, self.initial)


def stepper(
    problem: Problem,
    scheme: Scheme,
    *,
    cells: int,
    dt: float,
    reach: float | tuple[float, float] | None = None,
    convolution: str = "auto",
    tolerance: float = 0.0,
    dtype: Any = None,
) -> Stepper:
    """The step that `solve` repeats, as a pure function. The arguments are those of `solve`."""
    setup = set_up(problem, scheme, cells, reach, convolution, dtype, tolerance)
    return Stepper(setup.sound_method(checks.time_step(dt)))
