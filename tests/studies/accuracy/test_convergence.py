import math

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlcl_jax as nl

GRIDS = [40, 80, 160]
DT = 0.05 / 36  # half of the scheme's own step
HALF_MASS = 0.5 - 0.8 / math.pi * math.cos(0.1 * math.pi)


def advection(hole=9.0):
    """A sine wave moving at speed 1. The flux is undefined at x = `hole`."""

    def flux(t, x, rho):
        return rho * jnp.where(abs(x - hole) < 1e-6, jnp.nan, 1.0)

    return nl.presets.look_ahead().replace(flux=flux, speed=jnp.ones_like)


def study_of(problem=None, **arguments):
    """Studies that share their grids and steps, and so their compilations."""
    return nl.convergence(
        problem or advection(), nl.LaxFriedrichs(), 0.1, **{"cells": GRIDS, "dt": DT} | arguments
    )


def moved(x):
    return 0.5 + 0.4 * jnp.sin(jnp.pi * (x - 0.1))


def moved_averages(cells):
    faces = np.linspace(-1, 1, cells + 1)
    return np.diff(0.5 * faces - 0.4 / np.pi * np.cos(np.pi * (faces - 0.1))) / np.diff(faces)


def half_mass(solution):
    return solution.rho[-1, : solution.x.size // 2].mean()


def test_the_field_is_extrapolated_to_within_its_error():
    study = study_of()
    finest = study_of(exact=moved_averages(480)).errors[-1]
    assert study.converged
    assert 2 * np.abs(study.value - moved_averages(80)).mean() < finest / 3
    assert finest < study.error < 10 * finest


def test_an_exact_field_is_a_function_or_averages_on_a_finer_grid():
    study = study_of(exact=moved)
    np.testing.assert_allclose(study.errors, study_of(exact=moved_averages(480)).errors, rtol=1e-10)
    # The scheme's viscosity h²/(6·dt) damps the wave, whose L1 norm is 1.6/π.
    np.testing.assert_allclose(
        study.errors, 1.6 / np.pi * -np.expm1(-(np.pi**2) * 0.1 * 12 / study.cells), rtol=0.01
    )
    assert study.order == pytest.approx(1, rel=0.06)


def test_the_step_shrinks_fast_enough_for_fifth_order():
    study = nl.convergence(advection(), nl.Weno5(), 0.1, cells=[20, 40, 80], exact=moved, dt=0.05)
    assert study.order == pytest.approx(5, rel=0.05)
    assert study.errors[-1] < study.error < 3 * study.errors[-2]


def test_particles_and_options_reach_solve(monkeypatch):
    calls = []

    def spy(problem, scheme, times, *, cells, dt, **options):
        calls.append((cells, scheme.particles, options))
        return nl.solve(problem, nl.LaxFriedrichs(), times, cells=cells, dt=dt)  # already compiled

    monkeypatch.setattr("nlcl_jax.studies.accuracy.convergence.solve", spy)
    study = nl.convergence(advection(), nl.Characteristics(50), 0.1, cells=GRIDS, dt=DT, reach=0.5)
    assert sorted(calls) == [(40 * k, 50 * k, {"reach": 0.5}) for k in (1, 2, 4)]
    assert str(study).splitlines()[3].split()[:2] == ["160", "200"]


def test_a_functional_is_extrapolated_printed_and_plotted():
    study = study_of(functional=half_mass)
    finest = abs(study.values[-1] - HALF_MASS)
    assert abs(study.value - HALF_MASS) < finest / 3
    assert finest < study.error < 10 * finest
    lines = str(study).splitlines()
    assert lines[0].split() == ["cells", "dt", "value", "change", "order"]
    assert float(lines[3].split()[2]) == pytest.approx(study.values[-1])
    assert lines[4].startswith("Converged")
    figure, ax = plt.subplots()
    assert study.plot(ax, label="paper") is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata()[1:], np.abs(np.diff(study.values)))
    plt.close(figure)


def test_a_conserved_functional_has_converged_at_once():
    study = study_of(functional=lambda s: s.mass)
    assert study.converged
    assert study.value == pytest.approx(1, abs=1e-13)
    assert math.isnan(study.order)


def test_runs_that_settle_elsewhere_than_the_exact_answer_are_reported():
    study = study_of(functional=half_mass, exact=HALF_MASS + 0.3)
    assert not study.converged
    assert "not on the exact answer" in str(study)


def test_a_scheme_that_settles_on_a_wrong_shock_has_not_converged():
    class Roe(nl.Godunov):  # with no entropy fix, it keeps a jam standing at a green light
        def flux(self, face):
            left, right = face.flux(face.left), face.flux(face.right)
            return jnp.where((right - left) * (face.right - face.left) >= 0, left, right)

    def study(left, right):
        jump = nl.Steps((-1, 0, left), (0, 1, right))
        road = advection().replace(
            flux=lambda t, x, rho: rho * (1 - rho), initial=jump, boundary=nl.Outflow()
        )
        return nl.convergence(road, Roe(), 0.8, cells=GRIDS, dt=0.04)

    assert "NOT converged: the runs settle, but" in str(study(1.0, 0.0))
    assert study(0.4, 0.1).converged


def test_a_functional_without_a_limit_has_not_converged():
    study = study_of(functional=lambda s: np.sum(s.rho))
    assert not study.converged
    assert (study.value, study.error) == (study.values[-1], math.inf)
    assert "NOT converged" in str(study)


def test_failed_runs_are_reported_and_the_rest_kept():
    study = study_of(advection(hole=0.0125))  # a face of the finest grid only
    assert list(study.failures) == [160]
    assert not study.converged
    assert study.errors[1] == study_of().errors[1]
    assert "160 cells FAILED" in str(study)


def test_its_own_step_is_halved_on_every_grid_when_one_is_unstable():
    problem = nl.presets.total_variation()  # its solution leaves the range of the datum
    study = nl.convergence(problem, nl.Godunov(), 1.0, cells=[50, 100, 200])
    assert not study.failures
    needed = min(n * float(nl.solve(problem, nl.Godunov(), [1.0], cells=n).dt) for n in (50, 100, 200))
    assert needed / 50 <= nl.default_dt(problem, nl.Godunov(), cells=50, end=1.0) / 2
    np.testing.assert_allclose(study.dt, needed / study.cells)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": 100}, "at least three grids"),
        ({"cells": [20, 30, 45]}, "one whole factor"),
        ({"cells": [80, 40, 20]}, "one whole factor"),
        ({"exact": np.ones(100)}, "finest grid, of 160 cells"),
        ({"functional": lambda s: s.rho}, "one number"),
        ({"functional": "mass"}, "must be a function"),
        ({"record": lambda t, rho: rho[0]}, "drops the field"),
        ({"dt": -1.0}, "dt must be positive"),
        ({"problem": advection().replace(initial=np.ones(20))}, "one grid only"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study_of(**arguments)
