"""Speed laws whose domain ends at vacuum or at a jam."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.numerics.operators.guard import Guard


def guarded(speed, top):
    guard = Guard.of(
        lambda r: speed(r)[None], lambda r: jnp.ones((1, 2)), jnp.array([0.0, top]), undershoot=0.25
    )
    return lambda c: speed(guard(c))


@pytest.mark.parametrize("top", [0.0, 0.85])
def test_values_inside_the_domain_are_never_moved(top):
    c = np.array([0.1, 0.9, 0.99])
    np.testing.assert_allclose(jax.jit(lambda: guarded(lambda r: (1 - r) ** 1.5, top)(c))(), (1 - c) ** 1.5)


def test_derivatives_in_vacuum():
    slopes = jax.jit(jax.grad(lambda p, c: guarded(lambda r: 1 - r**p - r, 1.0)(c), (0, 1)))
    assert slopes(2.0, -1e-17) == pytest.approx((0.0, -1.0))


def test_a_tolerance_does_not_undo_the_guard():
    problem = nl.presets.local_limit().replace(speed=lambda r: 1 - r**1.5)
    step = nl.stepper(problem, nl.LaxFriedrichs(), cells=4000, dt=1e-5, tolerance=1e-4)
    assert np.asarray(step.speed(step.initial))[-500:] == pytest.approx(1, abs=1e-5)


JAM = 0.3
LAW = lambda r, jam=JAM: (1 - r / jam) ** 1.5
CLIPPED = lambda r, jam=JAM: jnp.maximum(1 - r / jam, 0) ** 1.5


def queue(law, top):
    """Both averages and the density itself are at the jam together."""
    cars = nl.Species(
        flux=lambda t, x, rho: rho,
        speed=lambda t, x, c: law(c["near"]) * law(c["far"]),
        initial=nl.Steps((0.3, 0.7, top)),
        source=lambda t, x, rho, c: 0.1 * law(rho["cars"]) * law(c["near"]),
    )
    averages = {"near": nl.Average(nl.LookAhead(0.1)), "far": nl.Average(nl.LookAhead(0.2))}
    system = nl.System({"cars": cars}, averages, (0.0, 1.0))
    return nl.solve(system, nl.Godunov(), [0.1], cells=50, dt=0.002).rho["cars"]


def test_data_rounded_past_the_jam_run_as_the_jam():
    assert JAM < 0.1 + 0.2
    np.testing.assert_allclose(queue(LAW, 0.1 + 0.2), queue(CLIPPED, JAM), rtol=0, atol=1e-13)


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_batch_of_jam_densities_is_one_run_in_other_units(dtype):
    def run(jam):
        initial = nl.Steps((0.13, 0.41, jam), (0.41, 0.77, jam))
        problem = nl.Problem(lambda t, x, rho: rho, lambda r: LAW(r, jam), nl.Dirac(), initial, (0.0, 1.0))
        return nl.solve(problem, nl.Godunov(), [0.1], cells=48, dt=0.005, dtype=dtype).rho / jam

    rho = np.asarray(jax.jit(jax.vmap(run))(np.geomspace(1, 900, 40, dtype=dtype)))
    assert np.abs(rho - rho[0]).max() < 100 * np.finfo(dtype).eps


def test_data_well_past_the_jam_still_fail():
    with pytest.raises(nl.SolveError, match="NaN"):
        queue(LAW, 1.01 * JAM)
