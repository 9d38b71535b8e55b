"""What a sweep tells the runs inside its function, and what they tell it in return.

A traced run can neither raise nor try again. So it marks how it ended, and the sweep names the cause, or traces
the function again with shorter default steps.
"""

import copy
import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nlcl_jax.backend.marks import mark
from nlcl_jax.backend.tracing import is_traced
from nlcl_jax.model.functions import with_fields
from nlcl_jax.model.plane_kernels import supports
from nlcl_jax.numerics.planning.arguments import Plan
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.solution import Solution
from nlcl_jax.numerics.status import Code, Status

# How often each default step is halved in the function that a sweep is tracing; None outside a sweep.
halvings = jax.make_user_context(None)


class Mark(enum.IntEnum):
    STATUS = 0
    WANTS_SHORTER_STEP = 1
    KERNEL_CELLS = 2  # the width of a traced kernel, on which the cost of a batch depends


_UNSTABLE = Status(np.asarray(Code.UNSTABLE))


def shortened(policy: StepPolicy) -> StepPolicy:
    """The policy, after as many unstable runs as a sweep has had at the points that it is tracing for."""
    for _ in range(halvings.value or 0):
        policy.shrink(_UNSTABLE)
    return policy


def marked(solution: Solution, plan: Plan, policy: StepPolicy) -> Solution:
    """Inside a sweep, the solution with marks of what the sweep needs to know; elsewhere, as it is."""
    if halvings.value is None or not is_traced(code := solution.status.code):
        return solution
    zero, grids = mark(Mark.STATUS, code), plan.layout.grids
    if copy.copy(policy).shrink(_UNSTABLE):
        zero += mark(Mark.WANTS_SHORTER_STEP, code == Code.UNSTABLE.value)
    for kernel in filter(is_traced, plan.inputs.kernels):
        for (a, b), grid in zip(supports(kernel, len(grids)), grids, strict=True):
            zero += mark(Mark.KERNEL_CELLS, jnp.ceil(jax.lax.stop_gradient(b - a) / grid.h))
    carry = lambda leaf: leaf + zero.astype(leaf.dtype) if eqx.is_inexact_array(leaf) else leaf
    fields = ("rho", "recorded", "mass", "total_variation", "boundary_flux")
    return with_fields(solution, **{name: jax.tree.map(carry, getattr(solution, name)) for name in fields})
