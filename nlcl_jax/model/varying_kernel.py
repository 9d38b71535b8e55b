"""A kernel of the line that depends on its observer's time and place: c(t, x) = ∫ J(ξ) η_{t,x}(x − ξ) dξ."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from nlcl_jax.backend.formulas.functions import TracedFunction, trace
from nlcl_jax.backend.tracing import eagerly
from nlcl_jax.model import checks
from nlcl_jax.model.checks import Interval, Scalar
from nlcl_jax.model.functions import Function, as_pytree, trace_pointwise, watch_jumps, with_fields
from nlcl_jax.model.kernels import Dirac, Kernel, Shaped
from nlcl_jax.model.quadrature import Points

_TIME, _PLACE = range(2)
_NOT_ONE = (
    "the kernel is a function of (t, x), so it has no single support or shape. Only solve, stepper and the studies "
    "that call them take such a kernel. Here, use the kernel of one time and place, as in kernel(0.0, 0.0)."
)


class Varying(Kernel):
    """What `kernel=lambda t, x: LookAhead(0.1 + 0.05 * x)` becomes. Call it for the kernel of one time and place."""

    fn: Function
    reach: tuple[Scalar, Scalar] | None  # within which its support must stay, once a run has said

    def __init__(self, fn: Function) -> None:
        self.fn, self.reach = as_pytree(fn, "kernel"), None

    def __call__(self, t: Scalar, x: Scalar) -> Kernel:
        return self.fn(t, x)

    def support(self) -> tuple[Scalar, Scalar]:
        if self.reach is None:
            raise TypeError(_NOT_ONE)
        return self.reach

    def cdf(self, x: Points) -> Points:
        raise TypeError(_NOT_ONE)

    def valid(self) -> jax.Array:
        return jnp.asarray(True)  # each kernel that it gives is checked where it is used

    def within(self, reach: Interval) -> Self:
        return with_fields(self, reach=reach)

    def hull(self, t: float, domain: Interval) -> Interval:
        """The least interval that holds its supports at one time, by samples across the domain."""
        kernel = self.traced()
        with eagerly():
            a, b = jax.vmap(lambda x: kernel(jnp.asarray(t, float), x).support())(jnp.linspace(*domain, 1025))
            return checks.concrete(jnp.nanmin(a), "the kernel"), checks.concrete(jnp.nanmax(b), "the kernel")

    def _numbers(self, t: jax.Array, x: jax.Array) -> Kernel:
        """The kernel as a tree of arrays. A `Shaped` function may close over t and x, which tracing it lifts out."""
        kernel = self.fn(t, x)
        if not isinstance(kernel, Kernel) or kernel.planar or isinstance(kernel, Dirac | Varying):
            raise TypeError(
                "it must return a kernel of the line with some width, such as LookAhead(0.1 + 0.05 * x), but it "
                f"returned {'a number' if isinstance(kernel, jax.Array | float) else type(kernel).__name__}."
            )
        if isinstance(kernel, Shaped):
            kernel = with_fields(kernel, fn=trace_pointwise(kernel.fn, "the kernel's fn(x)", t.dtype))
        is_formula = lambda node: isinstance(node, TracedFunction)
        widened = lambda node: node if is_formula(node) else jnp.asarray(node, float)
        return jax.tree.map(widened, kernel.traced(), is_leaf=is_formula)

    def traced(self) -> Self:
        if isinstance(self.fn, TracedFunction):
            return self
        number, name = jax.ShapeDtypeStruct((), jnp.result_type(float)), "kernel(t, x)"
        fn = trace(self._numbers, name, number, number)
        return with_fields(self, fn=watch_jumps(fn, name, _TIME, _PLACE))

    def at(self, t: jax.Array, x: jax.Array) -> Kernel:
        """As a call, once it is traced, with a warning for a derivative that moves a jump of a `Shaped` function."""
        kernel: Any = self.fn(t, x)
        if isinstance(kernel, Shaped):
            return with_fields(kernel, fn=watch_jumps(kernel.fn, "the kernel's fn(x)", 0))  # type: ignore[arg-type]
        return kernel

    @property
    def moves(self) -> bool:
        """Whether it depends on the time."""
        fn: Any = self.traced().fn
        return bool(fn.degree(_TIME))
