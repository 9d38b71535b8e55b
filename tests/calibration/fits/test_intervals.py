"""Nominal 90% intervals on made-up data. `python -m tests.calibration.fits.test_intervals` runs the larger study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import nlcl_jax as nl
from nlcl_jax.calibration.fits.intervals import Spread
from nlcl_jax.calibration.fits.misfit import Misfit
from nlcl_jax.calibration.fits.runs import Runs
from nlcl_jax.calibration.fits.search import Trial, minimise
from nlcl_jax.calibration.fits.unknowns import Unknowns, parameter_ranges
from nlcl_jax.calibration.fits.window import split
from nlcl_jax.numerics.planning.step_policy import StepPolicy
from nlcl_jax.numerics.status import Status
from tests.calibration.fits.traffic import DT, ENDS, H, T, X, look_ahead, road

TRUTH = {"vmax": 0.8, "length": 5.4 * H}
SHAPE = T.size, X.size


def independent(random):
    return random.standard_normal(SHAPE)


def correlated(random):
    """0.8 from one time to the next, and smooth over about seven positions."""
    white = random.standard_normal((T.size + 30, X.size))
    noise = gaussian_filter1d(lfilter([1], [1, -0.8], white, axis=0), 2, axis=1, mode="wrap")[30:]
    return noise / noise.std()


def biased(random):
    """Each detector also has an offset of its own."""
    return correlated(random) + 0.5 * random.standard_normal(X.size)


# Beyond vmax = 1.1 the model is NaN.
UNKNOWNS = Unknowns(
    lambda vmax, length: road(vmax + 0 * jnp.sqrt(1.1 - vmax), length),
    parameter_ranges({"vmax": (0.2, 1.2), "length": (0.02, 0.2)}, TRUTH),
)
RUNS = Runs(UNKNOWNS.site, nl.Godunov(), "density", {"reach": UNKNOWNS.reach()})


def search(field):
    """The steps of `nl.fit`, which share here one compiled run."""
    window, _ = split(nl.Measurements(T, X, field), None, None, ENDS, None)
    misfit = Misfit(RUNS, UNKNOWNS, window, ("density",))
    return minimise(misfit, UNKNOWNS.starts(1), UNKNOWNS.bounds, StepPolicy(DT, None), 50), misfit


def coverage(cases, count):
    """For each field and noise, how often our interval holds the truth, and how often a naive one does.

    The datum and the ends are noisy too.
    """
    random = np.random.default_rng(0)

    def covers(field, noise):
        found, misfit = search(field + 0.01 * noise(random))
        best, widths = found.best, Spread(found, misfit, UNKNOWNS.bounds).half_widths()
        naive = 1.645 * np.sqrt(
            np.diag(np.linalg.inv(best.jacobian.T @ best.jacobian)) * best.cost / best.compared
        )
        return np.abs(best.u - UNKNOWNS.first) < [widths, naive]

    return [np.mean([covers(field, noise) for _ in range(count)], axis=0) for field, noise in cases]


@pytest.mark.optimised
def test_intervals_cover_the_truth_about_nine_times_in_ten_where_naive_ones_do_not():
    ((ours, naive),) = coverage([(look_ahead(stirred=True), correlated)], 50)
    assert (np.abs(ours - 0.9) < 0.085).all()  # two standard errors
    assert (naive < 0.5).all()


@pytest.mark.optimised
def test_a_model_that_turns_nan_short_of_the_truth_does_not_converge():
    found, _ = search(look_ahead(1.18))
    assert not found.converged
    assert "non_finite" in found.message
    assert UNKNOWNS.values(found.best.u)["vmax"] == pytest.approx(1.1, abs=1e-3)


def spread_of(columns, noise):
    """For the residuals Σ (u − 1.5)·columns − noise, on a grid of times and positions."""
    basis = np.reshape(columns, (len(columns), -1)).T
    bounds = np.ones(len(columns)), np.full(len(columns), 2.0)

    def attempt(batch, dt, data=None):
        residuals = lambda u: basis @ (u - 1.5) - noise.ravel()
        return [Trial(u, residuals(u), basis, {}, Status(np.int32(0)), noise.size) for u in batch]

    attempt.places = np.argwhere(np.isfinite(noise)).T
    attempt.noisy_data = lambda best, count: [None] * count
    found = minimise(attempt, np.full((1, len(columns)), 1.5), bounds, StepPolicy(1.0, None), 50)
    return found.best.u - 1.5, Spread(found, attempt, bounds)


def test_an_error_that_stays_with_a_detector_widens_the_interval():
    random, hits = np.random.default_rng(1), []
    for _ in range(200):
        noise = 0.01 * (random.standard_normal((40, 20)) + random.standard_normal(20))
        estimate, spread = spread_of([np.ones(noise.shape)], noise)
        hits.append(abs(estimate[0]) < spread.half_widths()[0])
    assert 0.85 < np.mean(hits) < 0.95


def test_unknowns_that_make_up_for_each_other_are_named_and_free_ones_have_no_limits():
    a, b, c, noise = np.random.default_rng(2).standard_normal((4, 30, 10))
    _, spread = spread_of([a, a + 0.1 * b, c, 2 * c, 0 * c], 0.01 * noise)
    assert spread.trade_offs() == [(0, 1, pytest.approx(-0.995, abs=0.002)), (2, 3, pytest.approx(-1))]
    assert np.isfinite(spread.half_widths()).tolist() == [True, True, False, False, False]


def test_an_interval_takes_in_another_start_that_fits_as_well():
    shape, noise = np.random.default_rng(3).standard_normal((2, 300))

    def attempt(batch, dt, data=None):
        """The data cannot tell u = 1.3 from 1.7."""
        residuals = lambda u: ((u - 1.5) ** 2 - 0.04) * shape - 0.01 * noise
        slopes = lambda u: 2 * (u - 1.5) * shape[:, None]
        return [Trial(u, residuals(u), slopes(u), {}, Status(np.int32(0)), 300) for u in batch]

    attempt.places, attempt.noisy_data = np.argwhere(np.ones((30, 10))).T, lambda best, count: [None] * count
    bounds = np.ones(1), np.full(1, 2.0)
    found = minimise(attempt, np.array([[1.2], [1.8]]), bounds, StepPolicy(1.0, None), 50)
    np.testing.assert_allclose(np.ravel(Spread(found, attempt, bounds).limits()), [1.3, 1.7], atol=0.01)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    fields = {"stirred": look_ahead(stirred=True), "fading": look_ahead()}
    cases = {
        f"{n}, {noise.__name__}": (f, noise)
        for n, f in fields.items()
        for noise in (independent, correlated, biased)
    }
    for name, (ours, naive) in zip(cases, coverage(cases.values(), 100), strict=True):
        print(f"{name:22} vmax and length: {ours.round(2)}; if errors were independent: {naive.round(2)}")
