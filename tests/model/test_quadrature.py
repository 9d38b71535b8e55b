"""Kernels given as functions: narrow, jumping and singular ones, on the line and in the plane."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.numerics.mesh.grid import Window
from nlcl_jax.numerics.mesh.kernel_weights import line_moments, moments

PI = np.pi


def mixture(unit=1.0, power=0.0, pole=0.0, bell=0.0, box=0.0, at=0.0, width=1.0, ends=(-1.0, 0.6)):
    """One formula, so that all cases share a program: a power, a bell and a box."""

    def fn(x):
        z = (x / unit - at) / width
        peaks = bell * jnp.exp(-(z**2)) + box * (jnp.abs(z) < 1)
        return (1.0 - bell - box) * jnp.abs(x / unit - pole) ** jnp.asarray(-power) + peaks

    return nl.Shaped(fn, ends[0] * unit, ends[1] * unit, normalize=False).traced()


@jax.jit
def integrate(kernel, x):
    kernel = kernel.integrated()
    return kernel.cdf(x), kernel.valid()


@pytest.mark.parametrize("x64", [True, False])
def test_a_function_keeps_its_mass_in_any_unit(x64):
    x = np.array([-0.01, 0.0, 0.6])
    cases = [({"power": p}, (1 + np.sign(x) * np.abs(x) ** (1 - p)) / (1 - p)) for p in (0.3, 0.95, -0.5)]
    cases += [({"bell": 1.0, "width": 1e-4}, np.array([0, 0.5, 1]) * 1e-4 * PI**0.5)]
    cases += [({"bell": 1.0, "width": 2e-5, "at": 0.0123}, np.array([0, 0, 2e-5]) * PI**0.5)]
    cases += [({"box": 1.0, "width": 1e-4, "at": -0.0317}, np.full(3, 2e-4))]
    with jax.enable_x64(x64):
        for unit in (1.0, 1e-6, 3e4):
            for case, expected in cases:
                found, valid = integrate(mixture(unit, **case), x * unit)
                assert valid
                error = 1e-11 if x64 else 1e-3 if "at" in case else 1e-5
                np.testing.assert_allclose(found / unit, expected, rtol=0, atol=error * expected[-1])
        for case in (
            {"power": 1.0},
            {"power": 1.7},
            {"power": 1.0, "pole": 0.2},
            {"ends": (np.float64(0), 1), "power": 1.0},
        ):
            found, valid = integrate(mixture(**case), x)
            assert not valid and np.isfinite(found).all()


def test_derivatives_in_a_singular_power_and_in_an_end():
    mass = lambda p, b: nl.Shaped(lambda x: jnp.abs(x) ** -p, -1.0, b, normalize=False).cdf(jnp.array(9.0))
    exact = lambda p, b: (1 + b ** (1 - p)) / (1 - p)
    found, expected = (jax.jit(jax.grad(fn, (0, 1)))(0.8, 0.3) for fn in (mass, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_derivative_that_moves_a_jump_inside_a_function_is_named():
    mass = lambda w: nl.Shaped(lambda x: jnp.where(x < w, 1.0, 0.0), 0.0, 1.0).traced().fn.numbers
    with pytest.warns(UserWarning, match="kernel's fn.*jump"):
        jax.jacfwd(mass)(0.3)


@pytest.mark.parametrize("width", [1e-3, 0.3, 0.51])
def test_the_gradient_of_any_kernel_gives_the_slope_of_a_line_and_follows_its_width(width):
    x = 0.1 * (np.arange(-8, 8) + 0.5)
    (bump, _), (box, moved) = jax.device_get(_slopes(width))
    np.testing.assert_allclose([bump.sum(), box.sum(), box @ x - 1], 0, atol=1e-12)
    assert bump @ x == pytest.approx(1, abs=1e-2)
    # The average of x³ has the slope width² at zero. Its derivative is right to a cell, though no end crosses an edge.
    assert moved @ x**3 == pytest.approx(2 * width, abs=0.1)


@jax.jit
def _slopes(width):
    slopes = lambda kind, w: line_moments(kind(-w, w), 0.1, Window(8, 8), 0, 0.0, True)[0]
    return [jax.jvp(partial(slopes, kind), (width,), (1.0,)) for kind in (nl.Bump, nl.Box)]


def test_a_logarithmic_repulsion_settles_on_the_semicircle():
    species = nl.Species(lambda t, x, rho: rho, lambda t, x, c: c["g"] - x, nl.Steps((-1, 1, 0.5)))
    potential = nl.Shaped(lambda x: jnp.log(jnp.abs(x)), -4, 4, normalize=False)
    system = nl.System({"u": species}, {"g": nl.Average(potential, gradient=True)}, (-2, 2), nl.Wall())
    rho = nl.solve(system, nl.Muscl(), [6.0], cells=200).rho["u"][0]
    z = np.clip(np.linspace(-2, 2, 201) / 2**0.5, -1, 1)
    assert np.abs(0.02 * rho - np.diff(z * np.sqrt(1 - z**2) + np.arcsin(z)) / PI).sum() < 4e-4


def in_the_plane(kernel):
    return [value.item() for value in _in_the_plane(kernel)]


@jax.jit
def _in_the_plane(kernel):
    """The mass, the first moment in x, the gradient of the average of x, and whether the kernel is valid."""
    h, x = 1 / 32, (np.arange(-12, 12)[:, None] + 0.5) / 32
    plain, sloped = (
        moments(kernel, (h, h), (Window(12, 12),) * 2, 1, np.array([[0.0, 0.5]]), k)[0] for k in (None, [0])
    )
    of_x = lambda found: (found[0, 0] * x + found[1, 0] * h).sum()
    return plain[0, 0].sum(), of_x(plain), of_x(sloped), kernel.valid()


def test_a_cone_and_a_pole_on_a_box():
    def shaped(cosine, radius, power):
        r = lambda x: jnp.sqrt(x @ x)
        fn = lambda x: jnp.where((r(x) < radius) & (-x[0] > cosine * r(x)), r(x) ** jnp.asarray(-power), 0.0)
        return nl.Shaped(fn, (-0.3, -0.3), (0.3, 0.3), normalize=False).traced()

    mass, ahead, slope, valid = in_the_plane(shaped(np.cos(PI / 6), 0.3, 0.0))
    assert (
        valid and mass == pytest.approx(0.09 * PI / 6, rel=2e-3) and slope == pytest.approx(mass, rel=1e-12)
    )
    assert ahead / mass == pytest.approx(0.6 / PI, abs=3e-4)
    assert in_the_plane(shaped(-2.0, 9.0, 1.0))[0] == pytest.approx(2.4 * np.arcsinh(1), rel=1e-7)
    assert not in_the_plane(shaped(-2.0, 9.0, 2.0))[-1]


def test_a_signed_radial_kernel_that_is_singular_at_its_centre():
    radial = lambda p, r: nl.Radial(lambda s: s ** jnp.asarray(-p) - 2 * s, r, (-0.02, 0.0), False).traced()
    for power, radius in ((1.0, 0.3), (1.8, 0.3), (1.0, 1e-3)):
        mass, ahead, slope, valid = in_the_plane(radial(power, radius))
        assert valid and mass == pytest.approx(2 * PI * radius**2 * (1 / (2 - power) - 2 / 3), rel=2e-5)
        assert ahead / mass == pytest.approx(0.02, abs=1e-6) and slope == pytest.approx(mass, rel=2e-5)
    assert not in_the_plane(radial(2.0, 0.3))[-1]


def test_the_newtonian_swarm_settles_at_its_exact_density():
    rho = nl.solve(nl.presets.newtonian(1.5), nl.Godunov(), [4.0], cells=(16, 16), dt=0.02).rho["swarm"][0]
    np.testing.assert_allclose(rho[7:9, 7:9], 3.0, rtol=0.02)


def test_a_kernel_without_an_integral_is_named_and_not_the_step():
    species = nl.Species(lambda t, x, rho: rho, lambda t, x, c: c["g"], lambda x: 1 + x)
    average = nl.Average(nl.Shaped(lambda x: 1 / jnp.abs(x), -0.2, 0.2, normalize=False), gradient=True)
    with pytest.raises(nl.SolveError, match="integrable") as caught:
        nl.solve(nl.System({"u": species}, {"g": average}, (0, 1)), nl.Godunov(), [0.1], cells=8)
    assert caught.value.status == "invalid_parameter" and "CFL" not in str(caught.value)
