"""The search on straight-line residuals, whose minimum is known, with runs that fail on demand."""

import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.numerics.status import Code, Status
from nlcl_jax.studies.fits.search import Search, Trial, verdict

SLOPES = np.array([[1.0, 0.0], [0.5, 2.0], [0.0, 0.0]])


def search_for(minimum, fault=lambda u, dt: Code.OK, *, halvings=0, budget=200, slopes=SLOPES):
    def trials(dt):
        def attempt(u):
            code = fault(u, dt)
            spoil = np.nan if code else 1.0
            residuals = spoil * (slopes @ (u - minimum) + [0, 0, 0.1])
            return Trial(u, residuals, spoil * slopes, residuals, Status(np.int32(code)), 3)

        return attempt

    search = Search(np.ones(2), np.full(2, 2.0), budget, lambda fraction: None)
    best, dt = search.minimise(trials, np.array([1.0, 1.1]), 1.0, halvings)
    return search, best, dt, *verdict(search, best)


@pytest.mark.parametrize(
    ("first", "side"), [(1.5, None), (1.9995, None), (2.3, "upper"), (0.5, "lower"), (1.00001, None)]
)
def test_a_bound_is_reported_only_if_it_holds_the_parameter_back(first, side):
    _, best, _, converged, _, sides = search_for([first, 1.5])
    assert converged
    assert sides == [side, None]
    assert best.u[0] == pytest.approx(np.clip(first, 1, 2), abs=1e-3)


@pytest.mark.parametrize("code", [Code.NON_FINITE, Code.UNSTABLE, Code.KERNEL_PAST_REACH])
def test_the_edge_of_failing_runs_is_not_convergence(code):
    search, best, _, converged, message, _ = search_for([1.8, 1.5], lambda u, dt: code * (u[0] > 1.4))
    assert not converged
    assert code.name.lower() in message
    assert search.failed_runs > 0
    assert best.u[0] <= 1.4


def test_failed_runs_on_the_way_do_not_prevent_convergence():
    codes = iter([Code.OK, Code.OK, Code.NON_FINITE, Code.NON_FINITE])
    search, best, _, converged, _, _ = search_for([1.8, 1.5], lambda u, dt: next(codes, Code.OK))
    assert converged
    assert search.failed_runs == 2
    np.testing.assert_allclose(best.u, [1.8, 1.5], atol=1e-4)


def test_the_step_is_halved_until_the_minimum_is_stable():
    unstable = lambda u, dt: Code.UNSTABLE * ((u[0] - 1) * dt > 0.25)
    _, best, dt, converged, _, _ = search_for([1.8, 1.5], unstable, halvings=6)
    assert converged
    assert dt == 0.25
    np.testing.assert_allclose(best.u, [1.8, 1.5], atol=1e-4)


def test_a_spent_budget_and_a_flat_error_are_not_convergence():
    search, _, _, converged, message, _ = search_for([1.8, 1.5], budget=2)
    assert (converged, search.evaluations) == (False, 2)
    assert "max_evaluations" in message
    *_, converged, message, _ = search_for([1.8, 1.5], slopes=0 * SLOPES)
    assert not converged
    assert "does not depend" in message


def test_a_failure_at_the_start_is_an_error():
    with pytest.raises(nl.SolveError, match="starting values of the fit: non_finite"):
        search_for([1.8, 1.5], lambda u, dt: Code.NON_FINITE, halvings=6)
