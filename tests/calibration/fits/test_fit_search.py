"""The search on straight-line residuals, whose minimum is known, with runs that fail on demand."""

import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.fits.search import Trial, minimise
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.status import Code, Status

SLOPES = np.array([[1.0, 0.0], [0.5, 2.0], [0.0, 0.0]])
BOUNDS = np.ones(2), np.full(2, 2.0)


def search_for(minimum, fault=lambda u, dt: Code.OK, *, dt=1.0, budget=200, slopes=SLOPES, others=()):
    def trial(u, dt):
        code = fault(u, dt)
        spoil = np.nan if code else 1.0
        residuals = spoil * (slopes @ (u - minimum) + [0, 0, 0.1])
        return Trial(u, residuals, spoil * slopes, {}, Status(np.int32(code)), 3)

    attempt = lambda batch, dt: [trial(u, dt) for u in batch]
    return minimise(attempt, np.array([[1.0, 1.1], *others]), BOUNDS, StepPolicy(dt, lambda: 1.0), budget)


@pytest.mark.parametrize(
    ("first", "side"), [(1.5, None), (1.9995, None), (2.3, "upper"), (0.5, "lower"), (1.00001, None)]
)
def test_a_bound_is_reported_only_if_it_holds_the_parameter_back(first, side):
    found = search_for([first, 1.5])
    assert found.converged
    assert found.sides == [side, None]
    assert found.best.u[0] == pytest.approx(np.clip(first, 1, 2), abs=1e-3)


@pytest.mark.parametrize("code", [Code.NON_FINITE, Code.UNSTABLE, Code.KERNEL_PAST_REACH])
def test_the_edge_of_failing_runs_is_not_convergence(code):
    found = search_for([1.8, 1.5], lambda u, dt: code * (u[0] > 1.4))
    assert not found.converged
    assert code.name.lower() in found.message
    assert found.failed_runs > 0
    assert found.best.u[0] <= 1.4


def test_failed_runs_on_the_way_do_not_prevent_convergence():
    codes = iter([Code.OK, Code.OK, Code.NON_FINITE, Code.NON_FINITE])
    found = search_for([1.8, 1.5], lambda u, dt: next(codes, Code.OK))
    assert found.converged
    assert found.failed_runs == 2
    np.testing.assert_allclose(found.best.u, [1.8, 1.5], atol=1e-4)


def test_the_step_is_halved_until_the_minimum_is_stable():
    unstable = lambda u, dt: Code.UNSTABLE * ((u[0] - 1) * dt > 0.25)
    found = search_for([1.8, 1.5], unstable, dt=None)
    assert found.converged
    assert found.dt == 0.25
    np.testing.assert_allclose(found.best.u, [1.8, 1.5], atol=1e-4)


def test_a_spent_budget_and_a_flat_error_are_not_convergence():
    found = search_for([1.8, 1.5], budget=2)
    assert (found.converged, found.evaluations) == (False, 2)
    assert "max_evaluations" in found.message
    found = search_for([1.8, 1.5], slopes=0 * SLOPES)
    assert not found.converged
    assert "does not depend" in found.message


def test_a_failure_at_the_start_is_an_error():
    with pytest.raises(nl.SolveError, match="starting values of the fit: non_finite"):
        search_for([1.8, 1.5], lambda u, dt: Code.NON_FINITE, dt=None)


def test_a_start_that_fails_is_moved_until_it_runs_and_does_not_shorten_the_step():
    unstable = lambda u, dt: Code.UNSTABLE * (u[0] * dt > 1.6)
    found = search_for([1.3, 1.5], unstable, dt=None, others=[[1.95, 1.9]])
    assert (found.converged, found.dt, found.agreeing) == (True, 1.0, 2)


def test_the_lowest_of_several_valleys_is_found_with_one_batch_for_each_step():
    sizes = []

    def attempt(batch, dt):
        """Valleys near u = 1.2 and at 1.8, the deeper."""
        sizes.append(len(batch))
        residuals = lambda u, v: np.array([5 * (u - 1.2) * (u - 1.8), 0.3 * (u - 1.8), v - 1.5])
        slopes = lambda u, v: np.array([[10 * u - 15, 0], [0.3, 0], [0, 1]])
        return [Trial(u, residuals(*u), slopes(*u), {}, Status(np.int32(0)), 3) for u in batch]

    starts = np.array([[1.1, 1.1], [1.3, 1.9], [1.6, 1.3]])
    found = minimise(attempt, starts, BOUNDS, StepPolicy(1.0, None), 50)
    assert sizes == [3] * found.evaluations
    assert (found.converged, found.agreeing) == (True, 1)
    np.testing.assert_allclose(found.best.u, [1.8, 1.5], atol=1e-4)
    assert minimise(attempt, starts[:1], BOUNDS, StepPolicy(1.0, None), 50).best.u[0] < 1.3
