"""The plane, against exact solutions and against the line."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import nlcl_jax as nl
from nlcl_jax.numerics.mesh.grid import Window
from nlcl_jax.numerics.mesh.kernel_weights import moments

PI = np.pi
TORUS, BOX = ((0.0, 1.0), (0.0, 1.0)), ((-1.0, 1.0), (-1.0, 1.0))


def bell(power, radius, center=(0.0, 0.0)):
    return nl.Radial(lambda s: (1 - s * s) ** power, radius, center)


def transform(k, radius=0.25):
    """Of bell(4, radius)."""
    z = np.hypot(*k) * radius
    return 120 * (2 / z) ** 5 * scipy.special.jv(5, z)


def test_a_disc_has_the_areas_of_its_cells_and_their_differences_for_a_gradient():
    disc, h, windows = nl.Radial(lambda s: 1.0, 1.0), (0.5, 0.25), (Window(3, 4), Window(5, 5))
    both = lambda: [moments(disc, h, windows, 0, np.array([[0.3, 0.5]]), k)[0, 0, 0] for k in (None, [0])]
    weights, slopes = jax.jit(both)()
    x, y = (
        (np.arange(-w.left, w.right + 1) - offset) * step
        for w, offset, step in zip(windows, (0.3, 0.5), h, strict=True)
    )

    def areas(shift):
        at = np.linspace(x[:-1] - shift, x[1:] - shift, 40_001)
        rim = np.sqrt(np.maximum(1 - at**2, 0))[..., None]
        return np.trapezoid(np.diff(np.clip(y, -rim, rim)), at[..., None], axis=0) / PI

    np.testing.assert_allclose(weights, areas(0), rtol=0, atol=1e-7)
    np.testing.assert_allclose(slopes, (areas(0.25) - areas(-0.25)) / 0.5, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("scheme", "axis"), [(nl.LaxFriedrichs(), 0), (nl.Muscl(), 1)], ids=str)
def test_every_row_of_a_problem_that_varies_along_one_axis_is_the_run_on_the_line(scheme, axis):
    ends, ahead = (nl.Prescribed(0.3), nl.Wall(0.8)), nl.LookAhead(0.25, "linear")
    datum = lambda x: 0.5 + 0.2 * jnp.sin(2 * PI * x)
    line = nl.Problem(lambda t, x, rho: rho * (1 - rho), lambda r: 1 - r, ahead, datum, (0, 1), ends)
    order = slice(None, None, 1 - 2 * axis)
    plane = line.replace(
        speed=lambda r: (1 - r, 0.0)[order],
        kernel=nl.Product(*(ahead, nl.Box(-0.25, 0.25))[order]),
        initial=lambda x: datum(x[axis]),
        domain=((0, 1), (0, 0.5))[order],
        boundary=(ends, (nl.Periodic(), nl.Periodic()))[order],
    )
    row = nl.solve(line, scheme, [0.3], cells=24, dt=0.01)
    run = nl.solve(plane, scheme, [0.3], cells=(24, 5)[order], dt=0.01)
    np.testing.assert_allclose(np.moveaxis(run.rho[0], axis, 1), np.tile(row.rho, (5, 1)), rtol=0, atol=1e-12)
    np.testing.assert_allclose(
        run.boundary_flux[0, 2 * axis : 2 * axis + 2], row.boundary_flux[0] / 2, atol=1e-12
    )
    assert run.total_variation[0] == pytest.approx(row.total_variation[0] / 2)


K = 2 * PI * np.array([1.0, 1.0])


def manufactured_source(t, x, rho, r):
    """Makes ρ = 0.5 + 0.2 sin(K·x − 3t) a solution. The last two terms are zero on it."""
    theta, gain = K @ x - 3 * t, transform(K)
    exact, c = 0.5 + 0.2 * jnp.sin(theta), 0.5 + 0.2 * gain * jnp.sin(theta)
    transport = -3 + K @ np.array([1, 0.5]) * ((1 - 2 * exact) * (1 - c) - gain * exact * (1 - exact))
    return (
        0.2 * jnp.cos(theta) * transport
        + 0.2 * 0.002 * K @ K * jnp.sin(theta)
        + (exact**2 - rho**2)
        + (r - c)
    )


@pytest.mark.parametrize(
    ("scheme", "cells", "order"),
    [(nl.Godunov(), 32, 0.85), (nl.Muscl(), 32, 1.8), (nl.Weno5(), 16, 4.5)],
    ids=str,
)
def test_each_scheme_has_its_order_on_a_manufactured_solution(scheme, cells, order):
    """Halving all lengths and times on one grid is the same as taking half as many cells, and compiles nothing."""
    errors, (nx, ny) = [], (2 * cells, cells * 3 // 2)
    for m in (2.0, 1.0):
        problem = nl.Problem(
            flux=lambda t, x, rho: rho * (1 - rho),
            speed=lambda r: (1 - r) * jnp.array([1, 0.5]),
            kernel=bell(4, 0.25 / m),
            initial=lambda x, m=m: 0.5 + 0.2 * jnp.sin(m * K @ x),
            domain=TORUS,
            boundary=nl.Periodic(),
            source=lambda t, x, rho, r, m=m: m * manufactured_source(m * t, m * x, rho, r),
            diffusion=0.002 / m,
        )
        run = nl.solve(problem, scheme, [0.1 / m], cells=(nx, ny), dt=0.1 / nx, reach=0.25)
        theta = m * (K[0] * np.asarray(run.x)[:, None] + K[1] * np.asarray(run.y)) - 0.3
        errors.append(
            np.abs(run.rho[0] - 0.5 - 0.2 * np.sin(theta) * np.sinc(m / nx) * np.sinc(m / ny)).mean()
        )
    assert np.log2(errors[0] / errors[1]) > order


def test_aggregation_contracts_at_its_exact_rate():
    datum = lambda x, xp=jnp: 10 * xp.maximum(1 - 4 * (x[0] ** 2 + x[1] ** 2), 0) ** 4
    swarm = nl.Species(lambda t, x, rho: rho, lambda t, x, c: c["g"], datum)
    system = nl.System({"rho": swarm}, {"g": nl.Average(bell(1, 1.25), gradient=True)}, BOX, nl.Wall())
    run = nl.solve(system, nl.Muscl(), [0.5], cells=(64, 64))
    x, grown = np.meshgrid(*[(np.arange(512) + 0.5) / 256 - 1] * 2, indexing="ij"), np.exp(0.8192 * 0.5)
    exact = (grown**2 * datum(grown * np.array(x), np)).reshape(64, 8, 64, 8).mean(axis=(1, 3))
    assert np.abs(run.rho["rho"][0] - exact).sum() / exact.sum() < 8e-3  # an independent program has 6.9e-3
    assert run.mass["rho"][0] == pytest.approx(PI / 2, rel=1e-6)


def hall(radius=0.3, rate=0.2):
    """Walkers enter on the left, pass a pillar and leave at the right and the top. The pillar touches the entrance."""
    walkers = nl.Species(
        flux=lambda t, x, rho: rho,
        speed=lambda t, x, c: jnp.array([1.0, 0.3]) * (1 - c["near"]),
        initial=lambda x: 0.2 + 0.1 * x[1],
        diffusion=0.01,
    )
    return nl.System(
        species={"walkers": walkers},
        averages={"near": nl.Average(bell(2, radius, (-0.1, 0.0)))},
        domain=((0.0, 2.0), (0.0, 1.0)),
        boundary=((nl.Inflow(rate), nl.Outflow()), (nl.Wall(0.5), nl.Prescribed(lambda t, x: 0.1 * x[0]))),
        obstacles=nl.Obstacles(lambda x: (x[0] < 0.5) & (jnp.abs(x[1] - 0.5) < 0.125), beyond=0.5),
    )


def test_obstacles_hold_nothing_and_the_mass_balances_side_by_side():
    run = nl.solve(hall(), nl.Godunov(), [0, 0.5], cells=(12, 8))
    rho, (left, right, bottom, top) = np.asarray(run.rho["walkers"]), run.boundary_flux["walkers"][1]
    assert np.argwhere(run.solid).tolist() == [[i, j] for i in range(3) for j in (3, 4)]
    assert not rho[:, np.asarray(run.solid)].any()
    assert [left, bottom] == pytest.approx([0.2 * 0.5 * 0.75, 0])
    assert abs(np.diff(run.mass["walkers"])[0] - (left - right + bottom - top)) < 1e-15
    direct = nl.solve(hall(), nl.Godunov(), [0, 0.5], cells=(12, 8), convolution="direct")
    np.testing.assert_allclose(direct.rho["walkers"], rho, rtol=0, atol=1e-14)


def test_a_batch_of_gradients_in_the_radius_matches_differences():
    def left_behind(p):
        run = nl.solve(hall(*p), nl.Godunov(), [0.3], cells=(12, 8), dt=0.02, reach=0.5)
        return jnp.sum(run.rho["walkers"] ** 2), run.status

    point = np.array([0.31, 0.2])
    points = np.r_[[point], point + 1e-6 * np.eye(2), point - 1e-6 * np.eye(2), [[0.45, 0.2]]]
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(left_behind, has_aux=True)))(points)
    np.testing.assert_allclose(slopes[0], (values[1:3] - values[3:5]) / 2e-6, rtol=1e-5, equal_nan=False)
    assert status.name[-1] == "kernel_past_reach"


def test_a_grid_sharded_over_devices_gives_the_same_answer():
    program = """
import jax, numpy as np, nlcl_jax as nl
problem = nl.Problem(lambda t, x, rho: rho, lambda r: (1 - r, r), nl.Product(nl.Box(-0.3, 0), nl.Box(0, 0.4)),
                     0.0, ((0, 1), (0, 1)), nl.Wall())
run = jax.jit(lambda rho: nl.solve(problem.replace(initial=rho), nl.Godunov(), [0.1], cells=(16, 12), dt=0.01).rho)
datum = np.random.default_rng(0).uniform(size=(16, 12))
mesh = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
sharded = run(jax.device_put(datum, jax.NamedSharding(mesh, jax.P("x"))))
print(len(sharded.devices()), float(np.abs(np.asarray(sharded) - np.asarray(run(datum))).max()) < 1e-14)
"""
    env = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    env["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    result = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | env, capture_output=True, text=True
    )
    assert result.stdout.split() == ["2", "True"], result.stderr[-1000:]


FLAT = nl.Problem(lambda t, x, rho: rho, lambda r: (1.0, r), nl.Dirac(), 0.5, TORUS)


@pytest.mark.parametrize(
    ("changes", "options", "error", "words"),
    [
        ({"kernel": nl.Box(0, 1)}, {}, TypeError, "Radial.*Product"),
        ({"speed": lambda r: r}, {}, TypeError, "vector of two"),
        ({"initial": nl.Steps((0, 1, 1))}, {}, TypeError, "Steps is for the line"),
        ({"initial": np.ones((4, 5))}, {}, ValueError, r"shape \(4, 5\), but cells = \(5, 4\)"),
        ({"boundary": (nl.Wall(), nl.Outflow())}, {}, TypeError, "bottom, top"),
        ({}, {"cells": 5}, TypeError, r"pair \(nx, ny\)"),
        ({}, {"cells": (10**6, 10**6)}, ValueError, "GB of memory"),
        ({}, {"scheme": nl.Characteristics()}, ValueError, "the plane.*Muscl"),
    ],
)
def test_what_cannot_work_in_the_plane_is_refused(changes, options, error, words):
    with pytest.raises(error, match=words):
        nl.solve(
            FLAT.replace(**changes), **{"scheme": nl.Godunov(), "times": [0.1], "cells": (5, 4)} | options
        )


def torus(**parts):
    return nl.Problem(domain=TORUS, boundary=nl.Periodic(), **parts)


def test_a_wave_along_the_diagonal_converges_at_second_order():
    gain, errors = transform(K), []
    for m in (2.0, 1.0):  # waves on each side: two on 64 cells are one on 32
        wave = torus(
            flux=lambda t, x, rho: rho,
            speed=lambda r: jnp.full(2, 0.5) * (1 - 0.1 / (0.5 + (r - 0.5) / gain)),
            kernel=bell(4, 0.25 / m),
            initial=lambda x, m=m: 0.5 + 0.2 * jnp.sin(m * K @ x),
        )
        run = nl.solve(wave, nl.Muscl(), [1.0 / m], cells=(64, 64), reach=0.25)
        theta = 2 * PI * m * (np.asarray(run.x)[:, None] + np.asarray(run.y)[None])
        errors.append(np.abs(run.rho[0] - 0.5 - 0.2 * np.sin(theta) * np.sinc(m / 64) ** 2).mean())
    assert np.log2(errors[0] / errors[1]) > 1.8


def test_a_ripple_follows_its_dispersion_relation():
    """The kernel is off centre, so a mirrored one would give another rate."""
    k, wind, center, level = 2 * PI * np.array([1, 2]), np.array([1, 0.5]), (-0.1, -0.05), 0.3
    gain, f = transform(k) * np.exp(-1j * k @ center), level * (1 - level)
    rate = -1j * k @ wind * ((1 - 2 * level) * (1 - level) - f * gain) - 0.05 * f * k @ k * gain
    crowd = nl.Species(
        flux=lambda t, x, rho: rho * (1 - rho),
        speed=lambda t, x, c: wind * (1 - c["mean"]) - 0.05 * c["slope"],
        initial=lambda x: level + 1e-6 * jnp.cos(k @ x),
    )
    kernel = bell(4, 0.25, center)
    averages = {"mean": nl.Average(kernel), "slope": nl.Average(kernel, gradient=True)}
    run = nl.solve(
        nl.System({"a": crowd}, averages, TORUS, nl.Periodic()), nl.Muscl(), [0, 0.25], cells=(64, 64)
    )
    before, after = np.fft.fft2(run.rho["a"])[:, 1, 2]
    assert abs(np.log(after / before) / 0.25 - rate) < 1e-2 * abs(rate)
