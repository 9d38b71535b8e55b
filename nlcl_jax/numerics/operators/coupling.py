"""How fast species act on each other, in measures that do not depend on the units of any of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nlcl_jax.model.checks import Scalar
from nlcl_jax.model.equations import AVERAGES, STATE, Equations
from nlcl_jax.numerics.mesh.ghost_cells import Point
from nlcl_jax.numerics.mesh.reconstruction import Densities, Values
from nlcl_jax.numerics.operators.laws import Averages, Laws, finite, with_entry

Matrix = Sequence[Sequence[Values | None]]  # [i][j]: how species i answers to species j; None if it does not
Gains = Mapping[tuple[int, int], Values | float]  # ∫|η|, for each entry of an average that the sources read


def mutual(pulls: Matrix, i: int) -> Values | float:
    """Σ √(Aᵢⱼ·Aⱼᵢ) over the other species: the rate at which i swings with them."""
    pairs = [(pulls[i][j], row[i]) for j, row in enumerate(pulls) if j != i]
    return sum(
        (jnp.sqrt(jax.lax.stop_gradient(a * b)) for a, b in pairs if a is not None and b is not None), 0.0
    )


def _has_cycle(links: np.ndarray) -> bool:
    return any(np.linalg.matrix_power(links, length).diagonal().any() for length in range(3, len(links) + 1))


def cyclic(pulls: Matrix) -> Float[Array, ""] | None:
    """The greatest geometric mean of the strongest pulls round a cycle of three or more species, if there is one."""
    count = len(pulls)
    links = np.array(
        [[i != j and pull is not None for j, pull in enumerate(row)] for i, row in enumerate(pulls)]
    )
    if not _has_cycle(links):
        return None
    known = {(i, j): pulls[i][j] for i, j in np.argwhere(links).tolist()}
    logs = jnp.log(jnp.stack([jnp.max(pull) for pull in known.values()]))  # type: ignore[arg-type]
    step = jnp.full((count, count), -jnp.inf, logs.dtype).at[tuple(np.array(list(known)).T)].set(logs)
    walks, means = step, []
    for length in range(2, count + 1):  # the heaviest walk of each length between any two species
        walks = (walks[:, :, None] + step[None]).max(axis=1)
        means.append(walks.diagonal().max() / length)
    return jnp.exp(reduce(jnp.maximum, means[1:]))


def _links(equations: Equations) -> np.ndarray:
    """[i, j]: whether the source of species i reads another species j."""

    def reads(i: int, j: int) -> bool:
        fields = [(k, equations.fields[mean.field]) for k, mean in enumerate(equations.averages)]
        through = [(AVERAGES, k) for k, field in fields if field is None or field.degree((STATE, j))]
        return (fn := equations.species[i].source) is not None and fn.degree((STATE, j), *through) > 0

    species = range(len(equations.species))
    return np.array([[i != j and reads(i, j) for j in species] for i in species])


def _linear_cycle(equations: Equations) -> bool:
    """Whether three or more species read each other in a cycle, by sources that are affine in them."""
    affine = all(one.source.degree(STATE, AVERAGES) <= 1 for one in equations.species if one.source)
    return affine and _has_cycle(_links(equations))


def can_swing(equations: Equations) -> bool:
    """Whether the sources may oscillate in a way that `false_growth` can measure."""
    links = _links(equations)
    return bool((links & links.T).any()) or _linear_cycle(equations)


def _excess_growth(z: Float[Array, "n n"], stages: int) -> Float[Array, ""]:
    """The logarithm of the factor by which a Runge–Kutta step for ρ′ = Aρ outgrows exp(z), where z = dt·A.

    The spectral radii come from repeated squaring, which, unlike eigenvalues, JAX has on every device.
    """
    product, terms = partial(jnp.matmul, precision="highest"), [jnp.eye(len(z), dtype=z.dtype)]
    for order in range(1, 13):
        terms.append(product(terms[-1], z) / order)

    def squared(powers: Array, weight: Array) -> tuple[Array, Array]:
        size = jnp.abs(powers).max(axis=(1, 2), keepdims=True)
        return product(powers / size, powers / size), weight * jnp.log(size.ravel())

    steps = jnp.stack([reduce(jnp.add, terms[: stages + 1]), reduce(jnp.add, terms)])
    taken, exact = jax.lax.scan(squared, steps, jnp.asarray(0.5 ** np.arange(32), z.dtype))[1].sum(axis=0)
    rounding = 8 * float(jnp.finfo(z.dtype).eps) + 1e-8
    return finite(taken - jnp.maximum(exact, 0) - rounding)


class SourceJacobian:
    """∂Sᵢ/∂ρⱼ at some points, both directly and through the averages.

    Attributes:
        signed: for a disturbance that is wider than the kernels.
        bound: the most that its size can be, for any disturbance.
    """

    def __init__(self, laws: Laws, t: Scalar, x: Point, rho: Densities, c: Averages, gains: Gains) -> None:
        equations, species = laws.equations, range(len(rho))

        def varied(rho: Densities, read: dict[tuple[int, int], Values]) -> list[Values]:
            own = reduce(lambda c, entry: with_entry(c, entry[0], entry[1], read[entry]), read, c)
            return [laws.source(i, t, x, rho, own) for i in species]

        point = rho, {(k, e): c[k][e] for k, e in gains}
        linear = jax.linearize(varied, *point)[1]
        leaves, structure = jax.tree.flatten(point)
        unit = lambda n: jax.tree.unflatten(
            structure, [jnp.full_like(u, k == n) for k, u in enumerate(leaves)]
        )
        slopes = [list(map(finite, linear(*unit(n)))) for n in range(len(leaves))]

        def parts(i: int, j: int) -> list[Values]:
            if (fn := equations.species[i].source) is None:
                return []
            found = [slopes[j][i]] if fn.degree((STATE, j)) else []
            for n, (k, e) in enumerate(sorted(gains), len(rho)):
                if fn.degree((AVERAGES, k, e)) and laws.senses(field := equations.averages[k].field, j):
                    found.append(gains[k, e] * slopes[n][i] * laws.sensitivity(field, j, t, x, rho))
            return found

        each = [[parts(i, j) for j in species] for i in species]
        total = lambda change: [[reduce(jnp.add, map(change, p)) if p else None for p in row] for row in each]
        self.signed: Matrix = total(lambda part: part)
        self.bound: Matrix = total(jnp.abs)
        self._zero, self._equations = jnp.zeros_like(rho[0]), equations

    def stiffness(self, counted: Callable[[int, Values], Values] = lambda _, pull: pull) -> Values:
        """How fast the sources can change a disturbance. `counted` may change the pulls of a species, by number."""
        pulls = [[p if p is None else counted(j, p) for j, p in enumerate(row)] for row in self.bound]
        cycle, rates = cyclic(pulls), []
        for i, row in enumerate(pulls):
            others = mutual(pulls, i) if cycle is None else jnp.maximum(mutual(pulls, i), cycle)
            rates.append(others + (0.0 if (own := row[i]) is None else own))
        return reduce(jnp.maximum, rates, self._zero)

    def false_growth(self, dt: Array, stages: int) -> Values:
        """The logarithm of the factor by which one step inflates an oscillation of two species, or of a cycle.

        An explicit step is stable for a decay that it resolves, but an undamped oscillation grows under Euler's
        method however short the step. So this is no matter of a limit on each step: it is the sum that counts.
        """
        rates, found = self.signed, []
        for i, j in combinations(range(len(rates)), 2):
            if (forth := rates[i][j]) is None or (back := rates[j][i]) is None:
                continue
            first, second = (self._zero if (own := rates[k][k]) is None else dt * own for k in (i, j))
            # The pair's eigenvalues, times dt, are a ± ib.
            a, b2 = (first + second) / 2, -(dt * forth) * (dt * back) - (first - second) ** 2 / 4
            real, imaginary = self._zero, self._zero  # R(a + ib) − 1 = real + ib·imaginary, by Horner's rule
            for order in range(stages, 0, -1):
                real += 1 / math.factorial(order)
                real, imaginary = a * real - b2 * imaginary, real + a * imaginary
            rise = real * (2 + real) + b2 * imaginary**2  # |R|² − 1
            found.append(jnp.where(b2 > 0, rise / (2 + rise) - jnp.maximum(a, 0), 0.0))
        if _linear_cycle(self._equations):  # it is measured where the sources are steepest
            where = jnp.argmax(reduce(jnp.add, map(jnp.abs, jax.tree.leaves(rates)), self._zero))
            at = lambda rate: (self._zero if rate is None else self._zero + dt * rate).ravel()[where]
            found.append(_excess_growth(jnp.array([list(map(at, row)) for row in rates]), stages))
        return reduce(jnp.maximum, found, self._zero)
