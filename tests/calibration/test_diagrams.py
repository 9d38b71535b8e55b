import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.fits import law

R = np.linspace(1, 149, 38)
TEXTBOOK = {
    "greenshields": ((30.0, 150.0), 30 * (1 - R / 150)),
    "triangular": ((30.0, 5.0, 150.0), np.minimum(30, 5 * (150 / R - 1))),
    "smulders": ((30.0, 5.0, 150.0), np.minimum(30 * (1 - R / 150), 5 * (150 / R - 1))),
    "greenberg": ((30.0, 9.0, 150.0), np.minimum(30, 9 * np.log(150 / R))),
    "newell": ((30.0, 5.0, 150.0), 30 * (1 - np.exp(-5 / 30 * (150 / R - 1)))),
    "pipes": ((30.0, 150.0, 0.7), 30 * (1 - (R / 150) ** 0.7)),
    "underwood": ((30.0, 40.0), 30 * np.exp(-R / 40)),
    "drake": ((30.0, 60.0), 30 * np.exp(-0.5 * (R / 60) ** 2)),
}


@pytest.mark.parametrize("name", nl.presets.diagrams.__all__)
def test_each_diagram_is_its_formula_and_is_tame_from_vacuum_to_past_the_jam(name):
    diagram, (numbers, wanted) = getattr(nl.presets.diagrams, name), TEXTBOOK[name]
    r = np.r_[R, -1e-15, 0, 150, 400]
    speed = lambda r, *numbers: diagram(*numbers)(r)
    both = jax.vmap(jax.value_and_grad(speed, range(len(numbers) + 1)), (0, *[None] * len(numbers)))
    values, slopes = jax.jit(both)(r, *numbers)
    np.testing.assert_allclose(values[:-2], np.r_[wanted, 30, 30], rtol=1e-9)
    assert np.isfinite(slopes).all()
    assert 0 <= values[-1] <= values[-2]
    with pytest.raises(ValueError, match="vmax must be positive"):
        diagram(-1.0, *numbers[1:])


def density_at(speed, measured, rho=None):
    problem = nl.presets.look_ahead().replace(speed=speed)
    return law.density_at(problem, jnp.zeros(()), jnp.zeros(()), measured, rho)


def test_a_triangular_law_is_inverted_with_its_derivative_and_takes_free_flow_from_the_density():
    speeds = TEXTBOOK["triangular"][1]
    inverse = lambda w: density_at(nl.presets.diagrams.triangular(30.0, w, 150.0), speeds, R)
    rho, slope = jax.jit(lambda: jax.jvp(inverse, (5.0,), (1.0,)))()
    np.testing.assert_allclose(rho, R, rtol=1e-9)
    np.testing.assert_allclose(slope, np.where(speeds < 30, 150 * speeds / (5 + speeds) ** 2, 0), atol=1e-9)


@pytest.mark.parametrize("power", [2, 1.5], ids=["rises past the jam", "is NaN past it"])
def test_a_law_is_inverted_on_its_falling_branch(power):
    speeds = np.array([-1, 0.01, 0.5, 0.9, 3])
    rho = jax.jit(lambda: density_at(lambda r: (1 - r) ** power, speeds))()
    np.testing.assert_allclose(rho, 1 - np.clip(speeds, 0.001, 0.98) ** (1 / power), rtol=1e-9)
