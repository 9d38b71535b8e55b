"""Nonlinear diffusion, delay and memory, each beside a plain JAX loop that is written for it alone."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import agree, compiled, race, start

import nlcl_jax as nl

CELLS, STEPS, TAPS = 4000, 2000, 8  # drivers look TAPS cells ahead on a ring
H = 1 / CELLS
DT = 0.4 * H
TAU = 200.5 * DT
DATUM = 0.5 + 0.2 * np.sin(2 * np.pi * H * (np.arange(CELLS) + 0.5))
POROUS = lambda t, x, rho: 0.5 * H * rho**2
COMPRESSIVE = lambda t, x, rho: jnp.where(rho > 0.5, 0.25 * H, 0.0)


def ahead(rho: jax.Array) -> jax.Array:
    """The average on the face before each cell."""
    padded = jnp.concatenate([rho, rho[:TAPS]])
    return sum(padded[k : k + CELLS] for k in range(TAPS)) / TAPS


def upwind(rho: jax.Array, c: jax.Array, diffusive: jax.Array | float = 0.0) -> jax.Array:
    flux = jnp.where(c < 1, jnp.roll(rho, 1), rho) * (1 - c) + diffusive
    return rho + DT / H * (flux - jnp.roll(flux, -1))


def plain_diffusion(diffusivity: Callable, rho: jax.Array) -> jax.Array:
    """With the mean of D between two cells, by three Gauss points."""
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def step(_: int, rho: jax.Array) -> jax.Array:
        rise = rho - jnp.roll(rho, 1)
        mean = sum(
            w / 2 * diffusivity(0, 0, rho - (1 + s) / 2 * rise) for s, w in zip(nodes, weights, strict=True)
        )
        return upwind(rho, ahead(rho), -mean * rise / H)

    return jax.lax.fori_loop(0, STEPS, step, rho)


def plain_delay(rho: jax.Array) -> jax.Array:
    whole, part = int(TAU / DT), TAU / DT % 1
    rows = whole + 2

    def step(n: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rho, past = state
        past = past.at[n % rows].set(ahead(rho))
        return upwind(rho, (1 - part) * past[(n - whole) % rows] + part * past[(n - whole - 1) % rows]), past

    return jax.lax.fori_loop(0, STEPS, step, (rho, jnp.tile(ahead(rho), (rows, 1))))[0]


def plain_memory(rho: jax.Array) -> jax.Array:
    def step(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rho, mean = state
        return upwind(rho, mean), mean - np.expm1(-DT / TAU) * (ahead(rho) - mean)

    return jax.lax.fori_loop(0, STEPS, step, (rho, ahead(rho)))[0]


CASES = {
    "D = ρ²": ({"diffusion": POROUS}, partial(plain_diffusion, POROUS)),
    "D with a jump": ({"diffusion": COMPRESSIVE}, partial(plain_diffusion, COMPRESSIVE)),
    "delay": ({"delay": TAU}, plain_delay),
    "memory": ({"memory": TAU}, plain_memory),
}


def library(**feature: object) -> Callable[[], np.ndarray]:
    kernel = nl.LookAhead(TAPS * H)
    problem = nl.Problem(
        lambda t, x, rho: rho, lambda r: 1 - r, kernel, DATUM, (0, 1), nl.Periodic(), **feature
    )
    return lambda: np.asarray(nl.solve(problem, nl.Godunov(), [STEPS * DT], cells=CELLS, dt=DT).rho)[0]


def main() -> None:
    start()
    print(f"\nGodunov on {CELLS} cells, {STEPS} steps; ns for each cell and step.")
    print(f"{'':15}{'nlcl_jax':>9}{'plain JAX':>11}{'ratio':>7}{'L1 difference':>15}")
    for name, (feature, plain) in CASES.items():
        calls = [library(**feature), compiled(plain, jnp.asarray(DATUM))]
        agree(f"the plain loop for {name}", difference := H * np.abs(calls[0]() - calls[1]()).sum(), 1e-3)
        ours, theirs = race(calls, 7) / (CELLS * STEPS) * 1e9
        print(f"{name:15}{ours:9.2f}{theirs:11.2f}{ours / theirs:7.2f}{difference:15.0e}", flush=True)


if __name__ == "__main__":
    main()
