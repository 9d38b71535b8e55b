"""A diffusion that is a function of t, x and ρ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl

CELLS, DT, STEPS = 16, 0.004, 25


def means(fn, domain, cells):
    faces = np.linspace(*domain, 64 * cells + 1)
    return fn((faces[1:] + faces[:-1]) / 2).reshape(cells, 64).mean(axis=1)


def at_rest(diffusion, initial, domain, boundary=nl.Outflow()):  # noqa: B008
    still = lambda t, x, rho: 0.0
    return nl.Problem(still, lambda r: 0.0, nl.Dirac(), initial, domain, boundary, diffusion=diffusion)


def test_barenblatts_front_moves_at_its_speed_with_the_default_step():
    exact = lambda t: means(lambda x: np.maximum(t ** (-1 / 3) - x**2 / (12 * t), 0), (-5, 5), 200)
    problem = at_rest(lambda t, x, rho: 2 * rho, exact(1), (-5, 5))
    solution = nl.solve(problem, nl.Godunov(), [2.0], cells=200, start=1.0)
    assert 0.05 * np.abs(solution.rho[0] - exact(2)).sum() < 2.6e-4
    assert solution.rho.min() >= 0 and solution.cfl > 0.5


def test_a_shock_beside_a_diffusive_layer_stands_still_and_stays_sharp():
    front = means(lambda x: np.where(x < 0, 0.2, 0.5 + 0.3 * np.tanh(3 * x)), (-1, 2), 300)
    diffusion = lambda t, x, rho: jnp.where(rho > 0.5, 0.1, 0.0)
    problem = nl.Problem(
        lambda t, x, rho: rho, lambda r: 1 - r, nl.Dirac(), front, (-1, 2), diffusion=diffusion
    )
    assert 0.01 * np.abs(nl.solve(problem, nl.Muscl(), [1.0], cells=300).rho[0] - front).sum() < 1.7e-5


def test_two_materials_between_prescribed_ends_reach_the_exact_steady_state():
    ends = nl.Prescribed(0.0), nl.Prescribed(1.0)
    problem = at_rest(lambda t, x, rho: jnp.where(x < 0.5, 1.0, 3.0), 0.0, (0, 1), ends)
    solution = nl.solve(problem, nl.Godunov(), [3.0], cells=8)
    np.testing.assert_allclose(solution.rho[0], np.interp(solution.x, [0, 0.5, 1], [0, 0.75, 1]), atol=1e-10)


def test_in_the_plane_it_spreads_round_an_obstacle_whose_own_density_it_never_meets():
    column = nl.Obstacles(lambda x: jnp.abs(x - 0.5).max() < 0.25, beyond=1.0)
    datum = np.random.default_rng(0).uniform(0, 0.4, (8, 8))
    flat = lambda r: jnp.zeros(2)
    problem = nl.Problem(
        lambda t, x, rho: rho, flat, nl.Dirac(), datum, ((0, 1), (0, 1)), nl.Wall(), obstacles=column
    )
    solution = nl.solve(
        problem.replace(diffusion=lambda t, x, u: 0.5 - u), nl.Godunov(), [16.0], cells=(8, 8)
    )
    free = ~np.asarray(solution.solid)
    np.testing.assert_allclose(solution.rho[0][free], datum[free].mean(), atol=1e-8)


def in_numpy(rho, floor, gel, jump, slope):
    """On a ring, by the closed form of Kirchhoff's transform."""
    for n in range(STEPS):
        above = np.maximum(rho - gel, 0)
        transform = (1 + n * DT) * (floor * rho + jump * above + slope * above**2 / 2)
        rho = rho + DT * CELLS**2 * (np.roll(transform, 1) - 2 * transform + np.roll(transform, -1))
    return rho


def in_library(rho, floor, gel, jump, slope):
    diffusion = lambda t, x, u: (1 + t) * (floor + jump * (u > gel) + slope * jnp.maximum(u - gel, 0))
    problem = at_rest(diffusion, rho, (0, 1), nl.Periodic())
    solution = nl.solve(problem, nl.Godunov(), [STEPS * DT], cells=CELLS, dt=DT)
    return solution.rho[0], solution.status


@jax.jit
def with_slope(rho, numbers, direction):
    return jax.jvp(lambda numbers: in_library(rho, *numbers), (numbers,), (direction,), has_aux=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(10))
def test_random_laws_that_jump_agree_with_numpy_and_so_do_their_derivatives(seed):
    rng = np.random.default_rng(seed)
    rho = rng.uniform(0, 1, CELLS) * (rng.uniform(size=CELLS) > 0.3)
    numbers, direction = rng.uniform(0, [0.02 * (seed % 2), 1, 0.2, 0.2]), rng.normal(size=4)
    values, slopes, _ = with_slope(rho, numbers, direction)
    np.testing.assert_allclose(values, in_numpy(rho, *numbers), atol=1e-13)
    after, before = (in_numpy(rho, *(numbers + step * direction)) for step in (1e-8, -1e-8))
    np.testing.assert_allclose(slopes, (after - before) / 2e-8, atol=1e-5)
    assert values.min() >= 0 and values.sum() == pytest.approx(rho.sum(), rel=1e-13)


@pytest.mark.parametrize(
    ("jump", "top", "status"),
    [(-1e-6, 0.6, "negative_diffusion"), (-1.0, 0.4, "ok"), (1.0, 0.6, "unstable"), (1.0, 0.4, "ok")],
)
def test_only_the_diffusion_that_a_run_meets_can_fail_it(jump, top, status):
    numbers = np.array([0.0, 0.5, jump, 0.0])
    assert with_slope(np.linspace(0, top, CELLS), numbers, numbers)[2] == status


def test_a_derivative_through_a_jump_that_cannot_be_located_warns():
    def mass(scale):
        problem = at_rest(lambda t, x, rho: scale * (rho**2 > 0.25), np.linspace(0, 1, CELLS), (0, 1))
        return nl.solve(problem, nl.Godunov(), [DT], cells=CELLS, dt=DT).mass[0]

    with pytest.warns(UserWarning, match="diffusion jumps at the density 0.5"):
        jax.eval_shape(jax.jacfwd(mass), 0.1)
