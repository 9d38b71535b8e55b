"""Singular, conical and varying kernels, each against a plain JAX loop written for it alone.

The loops take first-order upwind steps, as `Godunov` does for the flux ρ. Those with a fixed kernel are given its
weights for free. The target is a ratio of at most 2.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from timing import agree, compiled, race, start

import nlcl_jax as nl

Contest = tuple[
    Callable[[], jax.Array], Callable[[], jax.Array], float
]  # the library, the loop, their difference


def solved(problem, cells, dt, steps, reach=None):
    run = lambda: nl.solve(problem, nl.Godunov(), [steps * dt], cells=cells, dt=dt, reach=reach).rho
    return lambda: np.asarray(jax.tree.leaves(run())[0][0])


def looped(step, rho, dt, steps):
    return compiled(lambda rho: jax.lax.fori_loop(0, steps, lambda n, rho: step(rho, n * dt), rho), rho)


def outflow(rho, v, axis=0):
    """On a ring, with v on the face before each cell."""
    flux = v * jnp.where(v > 0, jnp.roll(rho, 1, axis), rho)
    return jnp.roll(flux, -1, axis) - flux


def fog(drift: float | None, cells: int = 1000, steps: int = 400) -> Contest:
    h, taps = 2 / cells, cells // 10
    x, dt = -1 + h * np.arange(cells), 0.4 * h
    rho = 0.5 + 0.4 * np.sin(np.pi * x)
    length = lambda t, x: 0.15 + 0.05 * jnp.cos(jnp.pi * (x if drift is None else x - drift * t))
    ahead = (np.arange(cells)[:, None] + np.arange(taps)) % cells

    def step(rho, t):
        u = jnp.minimum(h * jnp.arange(taps + 1) / length(t, x)[:, None], 1)
        return rho - dt / h * outflow(rho, 1 - (jnp.diff(u * (2 - u)) * rho[ahead]).sum(axis=1))

    problem = nl.presets.look_ahead().replace(
        kernel=lambda t, x: nl.LookAhead(length(t, x), "linear"), initial=rho
    )
    return solved(problem, cells, dt, steps, (-0.2, 0)), looped(step, rho, dt, steps), 1e-12


def newtonian(cells: int = 1000, steps: int = 4000) -> Contest:
    h = 2 / cells
    x, dt = -1 + h * np.arange(cells), 0.1 * h
    rho = 0.5 + 0.4 * np.sin(np.pi * x)
    # The slope on a face is the difference of the averages at the centres beside it.
    z = np.clip(x + h * np.array([[0.5], [-0.5], [-1.5]]), -0.5, 0.5)
    below = z * np.log(2 * np.abs(z) + 1e-300) - z  # the antiderivative of log 2|z|
    weights = np.fft.rfft(np.fft.ifftshift(below[0] - 2 * below[1] + below[2])) / h

    def step(rho, t):
        return rho - dt / h * outflow(rho, jnp.fft.irfft(jnp.fft.rfft(rho) * weights, cells))

    kernel = nl.Shaped(lambda z: jnp.log(2 * jnp.abs(z)), -0.5, 0.5, normalize=False)
    species = nl.Species(lambda t, x, rho: rho, lambda t, x, c: c["g"], rho)
    system = nl.System({"u": species}, {"g": nl.Average(kernel, gradient=True)}, (-1, 1), nl.Periodic())
    return solved(system, cells, dt, steps), looped(step, rho, dt, steps), 1e-9


def cone(cells: int = 128, steps: int = 1000) -> Contest:
    h = 1 / cells
    x, dt = h * np.arange(cells), 0.2 * h
    rho = 0.5 + 0.3 * np.outer(np.sin(2 * np.pi * x), np.cos(2 * np.pi * x))
    seen = lambda x, y: (x * x + y * y < 0.09) & (-x > 3**0.5 * abs(y))

    def transform(offset):
        """Of the weights for a point so many cells past a corner, by 8² samples in each cell."""
        z = [(x[:, None] + h * (o - (np.arange(8) + 0.5) / 8) + 0.5) % 1 - 0.5 for o in offset]
        weights = seen(z[0][:, :, None, None], z[1][None, None]).mean(axis=(1, 3))
        return np.fft.rfft2(weights / weights.sum())

    transforms = transform((0, 0.5)), transform((0.5, 0))

    def step(rho, t):
        spectrum = jnp.fft.rfft2(rho)
        speeds = (
            share * (1 - jnp.fft.irfft2(spectrum * w)) for share, w in zip((1, 0.5), transforms, strict=True)
        )
        return rho - dt / h * sum(outflow(rho, v, axis) for axis, v in enumerate(speeds))

    kernel = nl.Shaped(lambda z: jnp.where(seen(z[0], z[1]), 1.0, 0.0), (-0.3, -0.15), (0, 0.15))
    speed = lambda r: (1 - r) * jnp.array([1, 0.5])
    problem = nl.Problem(lambda t, x, rho: rho, speed, kernel, rho, ((0, 1), (0, 1)), nl.Periodic())
    return solved(problem, (cells, cells), dt, steps), looped(step, rho, dt, steps), 2e-3


if __name__ == "__main__":
    start()
    print(f"{'kernel':<24}{'library, s':>12}{'loop, s':>10}{'ratio':>8}")
    contests = {
        "of x": lambda: fog(None),
        "of t and x": lambda: fog(0.2),
        "singular, a gradient": newtonian,
        "a cone in the plane": cone,
    }
    for name, contest in contests.items():
        library, loop, allowed = contest()
        agree(f"the loop for a kernel {name}", np.abs(library() - loop()).max(), allowed)
        ours, theirs = race([library, loop], 3)
        print(f"{name:<24}{ours:12.3f}{theirs:10.3f}{ours / theirs:8.2f}", flush=True)
