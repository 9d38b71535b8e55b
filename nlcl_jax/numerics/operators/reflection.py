"""What a wall does to a local system: it stops mass, and it pushes back on a momentum.

No flux at all through a wall would drop the pressure there, and a lake at rest would start to move. A wall is a
mirror: beyond it lies the same state with the momentum reversed. The user does not say which species that is, so it is
read off the flux. A momentum has a flux even where it is zero itself, the pressure, and its flux is the same whichever
way it points. Whether the mirror image is then a solution too is checked, not assumed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nlcl_jax.model.boundaries import Boundary, Inflow, Wall
from nlcl_jax.model.equations import STATE
from nlcl_jax.numerics.operators.local_system import LocalSystem


class Mirror(NamedTuple):
    """Which members of a local system are reversed by the closed faces across one axis; None where there are none."""

    ends: tuple[Bool[Array, " members"] | None, ...]
    obstacles: Bool[Array, " members"] | None
    unknown: Bool[Array, ""]  # whether a pressure meets a closed face that is no mirror for it


def _typical_state(system: LocalSystem) -> Float[Array, " members"]:
    """Of the size of the data, with no species zero and no two alike."""
    sizes = jnp.abs(system.laws.densities[np.array(system.members)]).max(axis=1)
    shares = np.linspace(0.83, 0.61, len(sizes), dtype=sizes.dtype)
    return shares * jnp.where(sizes > 0, sizes, jnp.where(sizes.max() > 0, sizes.max() / 8, 1.0))


def mirror(system: LocalSystem) -> Mirror | None:
    """The mirror for a system that is given at one point; None if no face across its axis is closed."""
    equations, n = system.laws.equations, len(system.members)
    ends = [[equations.species[i].sides[system.axis][end] for i in system.members] for end in (0, 1)]
    if equations.obstacles is None and not any(side.closed for sides in ends for side in sides):
        return None
    u = _typical_state(system)
    fluxes = lambda states: jax.lax.stop_gradient(jnp.stack(system.flux(list(states.T)), -1))
    same = lambda a, b: jnp.abs(a - b) <= 16 * float(jnp.finfo(u.dtype).eps) * jnp.abs(a)
    own = np.eye(n, dtype=u.dtype)
    found = fluxes(u[None] * np.concatenate([np.ones((1, n), u.dtype), 1 - own, 1 - 2 * own]))
    flux, without, opposite = found[0], found[1 : n + 1].diagonal(), found[n + 1 :].diagonal()
    # A guard reads a root a little above zero. Without one any flux counts, however small the user's units make it.
    rooted = [not all(term.flux.tame(STATE) for term in system.terms(i)) for i in system.members]
    slack = (np.logical_or(rooted, system.divisors) * np.finfo(u.dtype).eps ** 0.9).astype(u.dtype)
    pushed = jnp.abs(without) > slack * jnp.abs(flux)
    momentum = pushed & same(flux, opposite) & ~np.array(system.divisors)

    unknown = [jnp.asarray(False)]

    def reversed_by(sides: Sequence[Boundary]) -> Bool[Array, " members"] | None:
        if not any(side.closed for side in sides):
            return None
        fed = np.array([isinstance(side, Inflow) for side in sides])
        walled = np.array([side.closed for side in sides]) & ~fed
        signs = jnp.where(odd := momentum & walled, -1, 1).astype(u.dtype)
        symmetric = odd.any() & same(flux, -signs * fluxes((signs * u)[None])[0]).all()
        unknown.append(((pushed & walled) | (momentum & fed)).any() & ~symmetric)
        return odd

    obstacles = None if equations.obstacles is None else reversed_by([Wall()] * n)
    return Mirror(tuple(map(reversed_by, ends)), obstacles, jnp.stack(unknown).any())
