"""The step that a run tries first when it is given none."""

import math

import jax
import jax.numpy as jnp

from nlcl_jax.backend.compiling import compiled
from nlcl_jax.backend.tracing import concretised, eagerly, is_traced
from nlcl_jax.model.equations import TIME
from nlcl_jax.numerics.mesh.grid import cell_count
from nlcl_jax.numerics.methods.base import Norms
from nlcl_jax.numerics.methods.finite_volume import FiniteVolumeMethod
from nlcl_jax.numerics.operators.diffusion import diffusion_rate
from nlcl_jax.numerics.planning.arguments import Plan
from nlcl_jax.numerics.planning.norms import Slopes, sample_norms
from nlcl_jax.numerics.planning.resolution import Resolution
from nlcl_jax.numerics.status import Code

_SHARE = 0.8  # of a scheme's room, that sources and diffusion get
_FEED_SAMPLES = 64
_BY_SOURCES = 0.2  # dt·|∂S/∂ρ|, above which the sources count as setting the step
_SOURCE_ERROR = (
    0.01  # that the step then aims at, while the run has at most so many steps, and cells times steps:
)
_CHEAP_STEPS, _CHEAP_WORK = 2048, 2**24
_STEEPENING = 1.5  # by how much the gradient of an average is expected to grow


@compiled()
def _gradients(method: FiniteVolumeMethod, t: jax.Array) -> dict[tuple[int, int], Slopes]:
    stage, found = method.rhs, {}
    peaks, gains = (
        [value for field in stage.fields for value in getattr(field, name)] for name in ("peaks", "gains")
    )
    for entry, c, peak, gain in zip(
        stage.entries, method.convolved(method.initial.rho, t), peaks, gains, strict=True
    ):
        if method.equations.averages[entry.average].gradient:
            found[entry[:2]] = Slopes(_STEEPENING * jnp.abs(c).max(), peak, gain)
    zero = jnp.zeros_like(t)
    means = enumerate(method.equations.averages)
    return {
        (k, e): found.get((k, e), Slopes(zero, zero, zero))
        for k, m in means
        if m.gradient
        for e in range(m.entries)
    }


def _require_concrete(plan: Plan) -> None:
    equations = plan.inputs.equations
    parts = [*equations.functions(), ("initial", plan.inputs.data), ("obstacles", equations.obstacles)]
    parts += [
        pair for one in equations.species for pair in (("boundary", one.sides), ("diffusion", one.diffusion))
    ]
    if any(mean.gradient for mean in equations.averages):
        parts.append(("the kernels, through the gradient of an average", plan.inputs.kernels))
    if traced := list(dict.fromkeys(name for name, part in parts if is_traced(part))):
        raise ValueError(
            f"the stable time step depends on {' and '.join(traced)}, which jit, vmap or grad is tracing. "
            "Pass dt=; nl.default_dt gives a suitable one for typical values."
        )


def first_step(plan: Plan, resolution: Resolution) -> float:
    """The scheme's own step. Unless an average is a gradient it ignores the kernels, so a batch and one run agree."""
    plan = plan._replace(inputs=concretised(plan.inputs))
    (equations, _, data, scheme), grids = plan.inputs, plan.layout.grids
    if is_traced(plan.inputs):
        _require_concrete(plan)
    gradients = {}
    if any(mean.gradient for mean in equations.averages):
        with eagerly():
            method = plan.method(resolution.start, 1.0)
            gradients = _gradients(method, jnp.asarray(resolution.start, method.dt.dtype))
            if (
                int(method.fault) == Code.INVALID_PARAMETER
            ):  # the run will name it; no law is to blame for a NaN
                gradients = jax.tree.map(jnp.zeros_like, gradients)
    norms, stiffness, diffusivities = sample_norms(equations, data, grids, *resolution.samples(), gradients)
    local = all(mean.dirac for mean in equations.averages)
    # Each axis takes its part of the CFL number, and so do the sources and the diffusion.
    steps = [
        min(
            (scheme.default_dt(own[axis], grid, local) for own in norms if any(own[axis][1:])),
            default=math.inf,
        )
        for axis, grid in enumerate(grids)
    ]
    if min(steps) == math.inf:
        # Nothing moves yet. The one speed that has the problem's units is that which crosses the domain in the run.
        speeds = [(grid.hi - grid.lo) / (resolution.end - resolution.start or 1.0) for grid in grids]
        steps = [
            scheme.default_dt(Norms(0, v, 0, v, v), grid, local)
            for v, grid in zip(speeds, grids, strict=True)
        ]
    if rate := stiffness + float(diffusion_rate(equations, grids, True, diffusivities) or 0.0):
        steps.append(_SHARE * scheme.room(len(grids)) / rate)
    dt = steps[0] if len(steps) == 1 else 1 / sum(1 / step for step in steps)
    fed = equations.has_source or any(
        name == "boundary" and fn.degree(TIME) for name, fn in resolution.varying
    )
    span = resolution.end - resolution.start
    # Where the sources set the step, one that is merely stable is far from accurate, and more cells would not help.
    # A shorter one would only add to the viscosity of LaxFriedrichs.
    if stiffness * dt > _BY_SOURCES and getattr(scheme, "riemann", False):
        affordable = span / min(_CHEAP_STEPS, _CHEAP_WORK / cell_count(grids))
        dt = min(dt, max(_SOURCE_ERROR ** (1 / min(scheme.order, 3)) / stiffness, affordable))
    if fed and 0 < span < 4 * dt:
        # Data that are almost at rest allow one long step, which would read a feed only before it has begun.
        dt = min(dt, span / _FEED_SAMPLES)
    return resolution.seeing(dt)
