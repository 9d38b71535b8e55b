import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlcl_jax.numerics.operators.riemann import affine_flux, general_flux

FLUXES = {
    "concave": lambda xp, u: u * (1 - u),
    "non-convex": lambda xp, u: u * xp.maximum(1 - u, 0) ** 3,
    "wavy": lambda xp, u: xp.sin(7 * u) + u,
    "triangular": lambda xp, u: xp.minimum(u, (1 - u) / 3),
}


@pytest.mark.parametrize("name", FLUXES)
def test_the_flux_is_the_extremum_between_the_states_for_either_sign_of_speed(name):
    rng = np.random.default_rng(1)
    left, right = rng.uniform(-0.5, 1.5, (2, 200))
    v = rng.normal(size=200)
    flux, _ = jax.jit(lambda: general_flux(lambda u: v * FLUXES[name](jnp, u), left, right))()
    u = np.vstack(
        [np.linspace(left, right, 20_001), np.clip(0.25, np.minimum(left, right), np.maximum(left, right))]
    )
    values = v * FLUXES[name](np, u)
    np.testing.assert_allclose(flux, np.where(left <= right, values.min(0), values.max(0)), rtol=0, atol=2e-7)


def test_the_capacity_of_a_triangular_diagram_has_the_right_derivative():
    capacity = lambda w: general_flux(lambda u: jnp.minimum(u, w * (1 - u)), jnp.ones(1), jnp.zeros(1))[0][0]
    assert jax.jit(jax.value_and_grad(capacity))(0.3) == pytest.approx((0.3 / 1.3, 1 / 1.3**2), rel=1e-9)


def test_an_affine_flux_is_upwinded():
    v = np.array([2.0, -3.0])
    flux, speed = affine_flux(lambda u: v * (u + 1), np.full(2, 0.25), np.full(2, 0.5))
    assert (flux.tolist(), speed.tolist()) == ([2.5, -4.5], [2, 3])
