"""Gauss–Legendre quadrature: on many intervals at once, and adaptively, for a kernel given as a function.

Every size and tolerance here is a share of the interval or of ∫|f|, so no answer depends on the units.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev, legendre

from nlcl_jax.backend.decisions import decided
from nlcl_jax.backend.tree import Tree
from nlcl_jax.model.checks import Numbers

Points = Float[Array, "*points"]
Elementwise = Callable[[Points], Points]

PANELS = 512  # of an adaptive quadrature. A quarter cover the interval evenly, and the rest go where needed.
_NODES = 16  # on each panel
_WORST_ERROR = 1e-3  # as a share of ∫|f|. A function that leaves more counts as not integrable.


def gauss_rule(points: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Nodes in [0, 1], and weights that sum to one."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def mean_over(
    fn: Callable[[Float[Array, " nodes *shape"]], Float[Array, " nodes *shape"]],
    lo: Float[Array, "*shape"],
    hi: Float[Array, "*shape"],
    points: int = 8,
) -> Float[Array, "*shape"]:
    """The mean of an elementwise `fn` on each [lo, hi]. `fn` gets the nodes along a new first axis."""
    shape = (points,) + (1,) * lo.ndim
    nodes, weights = (jnp.asarray(array, lo.dtype).reshape(shape) for array in gauss_rule(points))
    values = fn(lo[None] + nodes * (hi - lo)[None])
    return values[0] + jnp.sum(weights * (values - values[:1]), axis=0)  # exact on a constant


def normalisable(masses: Numbers) -> Bool[Array, ""] | np.bool_:
    """Whether they can be scaled to a sum of one, with none negative by more than rounding."""
    rounding = max(1e-12, 8 * float(jnp.finfo(masses.dtype).eps))
    return (masses.min() >= -rounding * masses.max()) & (masses.max() > 0)


def usable(masses: Numbers, normalize: bool) -> Bool[Array, ""]:
    return jnp.isfinite(masses).all() & (normalisable(masses) if normalize else True)


def mean_at_origin(rim: Callable[[Array], Array], axes: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The mean of f over a tiny interval or square with a corner at 0, where f may be singular; and its error.

    `rim(scales)` gives, along its first axis, the mean of f on the far sides of that region when it is scaled. If f
    goes like r^(−p), its mean inside is the mean on the rim times axes/(axes − p). No mesh could replace this: for
    p = 0.9 on the line, a fortieth of the mass lies within 1e-16 of zero. The power is measured at two scales, and
    the error is what they disagree by. It is infinite if f is not integrable.
    """
    values = rim(jnp.array([1.0, 0.5, 16.0, 8.0], dtype))
    outer, inner = values[::2], values[1::2]
    alike = jnp.sign(outer) * jnp.sign(inner) > 0
    power = jnp.log2(jnp.where(alike, inner, 1.0) / jnp.where(alike, outer, 1.0))
    means = values[:1] * axes / jnp.maximum(axes - power, 1e-3)
    return means[0], jnp.where(power[0] < axes - 1e-3, jnp.abs(means[0] - means[1]), jnp.inf)


def _error_rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes of the 8-point Gauss and 9-point Lobatto rules, in order, and the weights of each rule on them.

    Both are of degree 15. Lobatto's has nodes at the ends, so their difference sees a jump anywhere in a panel.
    """
    degree_8 = legendre.Legendre.basis(8)
    lobatto = np.r_[-1, degree_8.deriv().roots(), 1]
    nodes, gauss_weights, lobatto_weights = np.zeros((3, 17))
    nodes[1::2], gauss_weights[1::2] = gauss_rule(8)
    nodes[::2], lobatto_weights[::2] = (lobatto + 1) / 2, 1 / (72 * degree_8(lobatto) ** 2)
    return nodes, gauss_weights, lobatto_weights


def _finest(lo: Points, hi: Points, scale: Array) -> Bool[Array, "*points"]:
    """Whether a panel is as narrow as rounding allows. Near zero that is narrower."""
    size = jnp.maximum(jnp.maximum(jnp.abs(lo), jnp.abs(hi)), scale / 1024)
    return hi - lo < 64 * float(jnp.finfo(lo.dtype).eps) * size


def _nodes(lo: Points, hi: Points, nodes: np.ndarray, a: Array, b: Array) -> Float[Array, "nodes panels"]:
    """Points of each panel, clear of its edges by rounding. At a, b and 0, where f may be undefined, by more."""
    eps = float(jnp.finfo(lo.dtype).eps)
    wide = jnp.minimum(16 * eps * jnp.maximum(-a, b), (hi - lo) / 256)
    margin = lambda edge: jax.lax.stop_gradient(
        jnp.maximum(jnp.where((edge == a) | (edge == b) | (edge == 0), wide, 0.0), 2 * eps * jnp.abs(edge))
    )
    x = lo[None] + np.asarray(nodes, lo.dtype)[:, None] * (hi - lo)[None]
    return jnp.clip(x, (lo + margin(lo))[None], (hi - margin(hi))[None])


def _adapted(
    fn: Elementwise, switches: Callable[[Points], list[Points]], a: Array, b: Array, panels: int
) -> tuple[Float[Array, " edges"], Float[Array, ""]]:
    """The edges of panels on each of which `fn` is a polynomial to rounding, and the error that remains.

    Zero is an edge. The worst panels are halved, a few at a time, until all are good or none is left to spend. So are
    those in which one of the `switches` inside the formula changes sign: a peak or a box may hide there.
    """
    scale, floats, batch = jnp.maximum(-a, b), jnp.finfo(a.dtype), panels // 16
    nodes, gauss, lobatto = (rule.astype(a.dtype) for rule in _error_rule())
    # A column for each panel, in no order: its two ends, ∫|f|, the error, and how much it needs halving.
    zero, index, blank = jnp.clip(0.0, a, b), np.arange(panels), jnp.zeros(panels, a.dtype)
    lo, hi = jnp.where(index == 0, a, jnp.where(index == 1, zero, b)), jnp.where(index == 0, zero, b)
    table = jnp.stack([lo, hi, blank, blank, jnp.where(hi > lo, jnp.inf, blank)])
    good_enough = lambda size: max(4 * float(floats.eps), 1e-14) * size.sum()

    def unfinished(state: tuple[Array, Array]) -> Bool[Array, ""]:
        (_, _, size, _, need), used = state
        return (used < panels) & (need.max() > good_enough(size))

    def halved(state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used = state
        lo, hi, size, _, need = table
        need, worst = jax.lax.top_k(need, batch)
        free = used + np.arange(batch, dtype=np.int32)
        taken = (need > good_enough(size)) & (free < panels)
        middle = (lo[worst] + hi[worst]) / 2
        lo, hi = jnp.concatenate([lo[worst], middle]), jnp.concatenate([middle, hi[worst]])
        x = _nodes(lo, hi, nodes, a, b)
        values = fn(x)
        values = jnp.where(jnp.isfinite(values), values, 0.0)  # the final rule reports what is not finite
        size = (gauss[:, None] * jnp.abs(values)).sum(axis=0) * (hi - lo)
        need = error = jnp.abs(((gauss - lobatto)[:, None] * values).sum(axis=0)) * (hi - lo)
        for switch in switches(x):
            turns = jnp.sign(switch[0]) != jnp.sign(switch[-1])
            need = jnp.where(turns & (hi - lo > (b - a) * 2.0**-24), floats.max, need)
        need = jnp.where(
            hi - lo > (b - a) * (4 * 2**0.5 / panels), jnp.inf, need
        )  # the even cover comes first
        new = jnp.stack([lo, hi, size, error, jnp.where(_finest(lo, hi, scale), 0.0, need)])
        slots = jnp.where(jnp.tile(taken, 2), jnp.concatenate([worst, free]), panels)
        return table.at[:, slots].set(new, mode="drop"), used + taken.sum(dtype=jnp.int32)

    lo, hi, size, error, _ = jax.lax.while_loop(unfinished, halved, (table, jnp.int32(2)))[0]
    # The errors of different panels have different signs. That of the last panel at zero is found otherwise.
    at_zero = ((lo == 0) | (hi == 0)) & _finest(lo, hi, scale)
    shares = jnp.where(at_zero | (error == 0), 0.0, error / size.sum())
    return jnp.append(jnp.sort(lo), b), jnp.sqrt(jnp.sum(shares**2))


class Antiderivative(Tree):
    """The integral of a function from a to x, as a polynomial on each panel. It is differentiable in all three.

    The function may be narrow, may jump, and may be singular at zero. It is not called at a, at b or at zero. Without
    `switches`, which `TracedFunction` explains, it is taken to be a polynomial, and the panels are equal.
    """

    edges: Float[Array, " edges"]  # unused panels are empty, and lie at an end
    masses: Float[Array, " panels"]
    series: Float[Array, "terms panels"]  # Chebyshev's, of the integral from a
    converged: Bool[Array, ""]

    def __init__(
        self,
        fn: Elementwise,
        a: Array,
        b: Array,
        switches: Callable[[Points], list[Points]] | None,
        panels: int = PANELS,
    ) -> None:
        a, b = decided(jnp.stack([a, b]))  # edges are compared with them, so they must be rounded one way
        left, right = jax.lax.stop_gradient((a, b))
        scale = jnp.maximum(-left, right)
        if switches is None:
            edges, error = jnp.linspace(left, right, panels // 8 + 1), jnp.zeros_like(left)
        else:
            fixed = lambda function: lambda x: jax.lax.stop_gradient(function(x))
            edges, error = _adapted(fixed(fn), fixed(switches), left, right, panels)
        # Only the outer edges move with a and b. The others stay on the function's own jumps and peaks.
        self.edges = jnp.where(edges == left, a, jnp.where(edges == right, b, edges))
        lo, hi, widths = self.edges[:-1], self.edges[1:], jnp.diff(self.edges)
        nodes, weights = gauss_rule(_NODES)
        x = _nodes(lo, hi, nodes, left, right)
        x = jnp.where(widths[None] > 0, x, x[_NODES // 2, jnp.argmax(widths)])
        values = fn(x)
        if switches is not None:
            ends = jnp.stack([hi == 0, lo == 0]) & (_finest(lo, hi, scale) & (widths > 0))[None]
            reaches = jax.lax.stop_gradient(jnp.where(ends, jnp.stack([lo, hi]), 0.0).sum(axis=1))[None]
            rim = lambda scales: fn(
                jnp.where(reaches == 0, x[0, 0], jnp.clip(scales[:, None] * reaches, x.min(), x.max()))
            )
            means, errors = mean_at_origin(rim, 1, a.dtype)
            values = jnp.where(ends[:1], means[0], jnp.where(ends[1:], means[1], values))
            doubt = jnp.where(reaches[0] == 0, 0.0, errors * jnp.abs(reaches[0])).sum()
            error += jnp.where(doubt == 0, 0.0, doubt / (jnp.abs(values).mean(axis=0) * widths).sum())
        self.converged = jnp.isfinite(values).all() & (error <= _WORST_ERROR)
        values = (
            jnp.where(self.converged, values, 0.0) * widths[None]
        )  # finite weights let a run name its fault
        integrate = chebyshev.chebint(np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, _NODES - 1)), lbnd=-1)
        rules = jnp.asarray(np.vstack([weights, integrate / 2]), a.dtype)
        found = jnp.matmul(rules, values, precision="highest")
        self.masses = found[0]
        self.series = found[1:].at[0].add(jnp.cumsum(self.masses) - self.masses)

    def __call__(self, x: Points) -> Points:
        x, edges = jnp.clip(x, self.edges[0], self.edges[-1]), jax.lax.stop_gradient(self.edges)
        last = jnp.sum(edges < edges[-1]) - 1
        above = jnp.searchsorted(edges, jax.lax.stop_gradient(x), side="right").astype(last.dtype)
        panel = decided(jnp.clip(above - 1, 0, last))
        lo, hi, series = self.edges[panel], self.edges[panel + 1], self.series[:, panel]
        u = 2 * (x - lo) / jnp.where(hi > lo, hi - lo, 1.0) - 1
        total, previous = series[-1], jnp.zeros_like(u)
        for term in series[-2:0:-1]:  # Clenshaw's recurrence
            total, previous = term + 2 * u * total - previous, total
        return series[0] + (u * total - previous)
