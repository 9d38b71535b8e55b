"""What a run notes on its way, so that it can be judged: how stable its steps were, and the faults that it met."""

from functools import partial, reduce
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from nlcl_jax.backend.conditional import conditional_update
from nlcl_jax.backend.views import larger
from nlcl_jax.model.boundaries import Periodic
from nlcl_jax.numerics.mesh.reconstruction import Values
from nlcl_jax.numerics.methods.base import Method, StepResult
from nlcl_jax.numerics.operators.laws import outgrows

LONGEST_WAIT = 16  # steps between two checks, where the CFL number can change only gradually


class Checks(NamedTuple):
    """When a `gradual` method is checked. Steps are counted from the start."""

    last: Int[Array, ""]
    next: Int[Array, ""]
    cfl: Float[Array, ""]  # at the last check
    longest: Int[Array, ""]  # wait

    def after(self, step: Array, final: Array, cfl: Array, limit: float) -> "Checks":
        """The wait at most doubles, and ends before the CFL number has gone a quarter of the way to its limit."""
        gap = jnp.maximum(step - self.last, 1)
        safe = gap.astype(cfl.dtype) * (limit * (1 + 1e-5) - cfl) / (4 * jnp.abs(cfl - self.cfl))
        most = jnp.minimum(2 * gap, self.longest)
        wait = jnp.where(cfl <= limit * (1 + 1e-5), jnp.clip(safe, 1, LONGEST_WAIT).astype(gap.dtype), most)
        return Checks(step, jnp.minimum(step + jnp.minimum(wait, most), final), cfl, self.longest)


class Monitor(NamedTuple):
    # The largest so far at each point, of each part of the CFL number. A maximum over the points in every step
    # would be a slow reduction; this is one more elementwise pass.
    cfl: dict[str, Values]
    checks: Checks | None
    fault: Int[Array, ""] | None  # the first that a step met. From then on `cfl` is left as it was.
    growth: (
        Values | None
    )  # the logarithm of the factor by which the steps have inflated an oscillation of the sources
    # These are brought up to date after each segment of steps.
    inflated: Float[Array, ""]  # the greatest `growth` so far
    final_cfl: Float[Array, ""]  # that of the last state, which no step has met
    late_fault: Int[Array, ""]
    largest: Float[Array, " species"]  # ∫|ρ|, if a source or a boundary can make it rise and fall

    @classmethod
    def blank(cls, method: Method, xp: ModuleType, longest_wait: int) -> "Monitor":
        cfl, growth, fault = jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), method.watched)
        number, count = (lambda dtype=dtype: xp.zeros((), dtype) for dtype in (method.dt.dtype, xp.int32))
        checks = Checks(count(), count(), number(), xp.asarray(longest_wait, xp.int32))
        largest = xp.zeros(len(method.equations.species), method.dt.dtype)
        return cls(
            cfl, checks if method.gradual else None, fault, growth, number(), number(), count(), largest
        )

    def after_step(
        self, method: Method, result: StepResult, step: Array, final: Array, fraction: Array
    ) -> "Monitor":
        """After the step with this number, or −1 if it was empty. Only a whole step, of `fraction` 1, is kept."""

        def noted(old: Monitor) -> Monitor:
            whole = steps = jnp.floor(fraction)
            now, checks = jax.lax.stop_gradient(result.stability()), old.checks
            if checks is not None:

                def paced(checks: Checks) -> tuple[Checks, Array]:
                    total = reduce(
                        jnp.add, (larger(jnp.zeros_like(part), part).max() for part in now.cfl.values())
                    )
                    return checks.after(step, final, total, method.scheme.limit), (step - checks.last).astype(
                        whole.dtype
                    )

                checks, steps = jax.lax.platform_dependent(
                    checks, cpu=paced, default=lambda same: (same, whole)
                )
            cfl, fault = jax.tree.map(larger, old.cfl, now.cfl), old.fault
            if fault is not None:
                cfl = jax.tree.map(partial(jnp.where, fault == 0), cfl, old.cfl)
                fault = jnp.where((fault == 0) & (step >= 0), now.fault, fault)
            growth = None if old.growth is None else old.growth + steps * now.growth
            return old._replace(cfl=cfl, checks=checks, fault=fault, growth=growth)

        if self.checks is None:
            return noted(self)
        return conditional_update(step >= self.checks.next, noted, self, differentiable=False)

    def after_segment(self, method: Method, state: PyTree, steps: Array) -> "Monitor":
        state = jax.lax.stop_gradient(state)
        changes: dict[str, Any] = {}
        if self.growth is not None:
            changes["inflated"] = larger(self.inflated, self.growth.max())
            # Where the ends are open, what oscillates is carried out of the domain in time.
            sides = [
                [one.sides[axis] for one in method.equations.species] for axis in range(len(method.grids))
            ]
            leaves = lambda pairs: any(
                not (s.closed or isinstance(s, Periodic)) for pair in pairs for s in pair
            )
            rate = sum(
                self.cfl[f"flux {k}"].max() / method.grids[k].cells
                for k, own in enumerate(sides)
                if leaves(own)
            )
            changes["growth"] = self.growth * jnp.exp(-rate * steps.astype(self.growth.dtype))
        if (fault := method.review(state)) is not None:
            changes["late_fault"] = jnp.maximum(self.late_fault, fault)
        if outgrows(method.equations) or method.equations.local_systems:  # a momentum can come and go
            changes["largest"] = larger(self.largest, method.integrals(method.densities(state))[1])
        return self._replace(**jax.lax.stop_gradient(changes))
