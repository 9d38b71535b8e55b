"""Solutions of every shape, filled with random numbers, for tests of files and pictures that need no solver."""

import numpy as np

import nlcl_jax as nl
from nlcl_jax.numerics.status import Status


def made_up(species=(), plane=False, seed=0, averages=False):
    """Three times on 6 cells of (0, 3), or on 6 × 4 of (0, 3) × (−1, 1). A system has one solid cell.

    With `averages` a system has "near" and the gradient "g".
    """
    rng, grid = np.random.default_rng(seed), (6, 4) if plane else (6,)
    field = lambda *shape: {name: rng.random((3, *shape)) for name in species} or rng.random((3, *shape))
    solid = np.zeros(grid, bool)
    solid[(4, 1) if plane else 4] = True
    named = lambda: {"g": rng.random((3, *grid, 2) if plane else (3, *grid)), "near": rng.random((3, *grid))}
    return nl.Solution(
        t=np.array([0, 0.5, 1]),
        x=np.arange(0.25, 3, 0.5),
        y=np.arange(-0.75, 1, 0.5) if plane else None,
        rho=field(*grid),
        dt=np.float64(0.1),
        cfl=np.float64(0.4),
        status=Status(np.int32(0)),
        mass=field(),
        total_variation=field(),
        boundary_flux=field(2 * len(grid)),
        source=field(),
        solid=solid if species else None,
        averages=(named() if species else field(*grid)) if averages else None,
    )
