"""A first-order step in the plane, against its own FFTs and against the same step in NumPy with SciPy's FFT."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from timing import agree, compiled, race, start

import nlcl_jax as nl
from nlcl_jax.numerics.planning.arguments import plan_run
from nlcl_jax.numerics.stepping.run import eager_run
from nlcl_jax.numerics.stepping.schedule import schedule_steps

RADIUS, WIND = 0.05, (1.0, 0.5)
CROWD = nl.Problem(
    flux=lambda t, x, rho: rho,
    speed=lambda r: (1 - r) * jnp.array(WIND),
    kernel=nl.Radial(lambda s: (1 - s * s) ** 3, RADIUS),
    initial=lambda x: 0.4 + 0.2 * jnp.sin(6 * x[0]) * jnp.cos(5 * x[1]),
    domain=((0, 1), (0, 1)),
)


def numpy_steps(
    rho: np.ndarray, weights: list[np.ndarray], before: int, size: tuple[int, int], lam: float, steps: int
) -> Callable[[], np.ndarray]:
    """Godunov's scheme, with the library's own weights and lengths of transform."""
    cells, spectra = len(rho), [scipy.fft.rfft2(w, size).conj() for w in weights]

    def march(u: np.ndarray = rho) -> np.ndarray:
        for _ in range(steps):
            padded = np.pad(u, [(before, n - cells - before) for n in size], "edge")
            transform, near = scipy.fft.rfft2(padded), padded[before - 1 :, before - 1 :]
            vx = WIND[0] * (1 - scipy.fft.irfft2(transform * spectra[0], size)[: cells + 1, :cells])
            vy = WIND[1] * (1 - scipy.fft.irfft2(transform * spectra[1], size)[:cells, : cells + 1])
            fx = vx * np.where(vx > 0, near[: cells + 1, 1 : cells + 1], near[1 : cells + 2, 1 : cells + 1])
            fy = vy * np.where(vy > 0, near[1 : cells + 1, : cells + 1], near[1 : cells + 1, 1 : cells + 2])
            u = u - lam * (np.diff(fx, axis=0) + np.diff(fy, axis=1))
        return u

    return march


def measure(cells: int, steps: int) -> float:
    dt = 0.4 / cells
    direct, method = (
        plan_run(CROWD, nl.Godunov(), (cells, cells), None, way, None).method(0.0, dt)
        for way in ("direct", "auto")
    )
    weights = [np.asarray(reading[0].operator) for reading in direct.rhs.fields[0].convolutions]
    (rho,), (bank,), times = method.initial.rho, method.rhs.fields, np.array([steps * dt])
    # In stretches of 16 steps, as a run of a few hundred has them: each stretch allocates its arrays afresh.
    schedule, clock = (
        schedule_steps(times, 0.0, dt, 2 * steps, eager_cells=1),
        (np.float64(0), np.float64(dt), times),
    )
    run = lambda: np.asarray(
        eager_run(method, None, schedule, clock, None)[0].rho[0]
    )  # `solve`, less its set-up

    def transforms(u: jax.Array) -> jax.Array:
        """One forward and two inverse, as in a step. The products keep XLA from merging the two."""
        once = lambda _, u: sum(jnp.fft.ifft2(k * jnp.fft.fft2(u)) for k in (0.4, 0.6))
        return jax.lax.fori_loop(0, steps, once, u)

    plain = numpy_steps(np.asarray(rho), weights, -bank.starts[0], bank.inputs, dt * cells, steps)
    agree("NumPy", np.abs(plain() - run()).max(), 1e-12)
    alone = compiled(transforms, bank.shared.operator)
    step, ffts, numpy = race([run, alone, plain], 5, budget=40) / steps
    print(f"{cells:>5}²{1e3 * step:10.2f}{step / ffts:15.2f}{step / numpy:12.2f}", flush=True)
    return step


def main() -> None:
    start()
    print(f"\nGodunov with one radial average of radius {RADIUS}, on the unit square")
    print(f"{'cells':>6}{'step ms':>10}{'over its FFTs':>15}{'over NumPy':>12}")
    small, large = measure(256, 128), measure(1024, 32)
    print(f"ten times the cells take {(large / small) ** (np.log(10) / np.log(16)):.1f} times as long")


if __name__ == "__main__":
    main()
