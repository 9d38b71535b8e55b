import warnings

import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.fits import doubts
from nlcl_jax.calibration.fits.scores import Score
from tests.calibration.fits.traffic import T, X, look_ahead

FIELD = look_ahead(stirred=True)
NOISE = 0.02 * np.random.default_rng(0).standard_normal(FIELD.shape)


def review(measured=FIELD + NOISE, modelled=FIELD, kernel=nl.LookAhead(0.1), **rivals):  # noqa: B008
    errors = {"constant": 3.0, "interpolation": 2.0} | rivals
    score = Score(
        nl.Measurements(T, X, measured), modelled, 1.0, failure=None, times=(0, 3), values=9, **errors
    )
    return doubts.review(score, score, ["density"], [kernel], 0.025)


def test_a_sound_fit_and_one_to_pure_noise_raise_no_false_alarm():
    assert review(local=1.0) == review(measured=0.3 + NOISE) == ()


def test_losing_to_a_good_rival_is_said_without_a_warning():
    with warnings.catch_warnings(action="error"):
        (clause,) = review(tuned=0.5, local=0.9)
    assert clause.endswith("(RMSE 1) loses to tuned adaptive smoothing (0.5) and the local model (0.9)")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"interpolation": 0.9}, "loses to interpolation"),
        ({"kernel": nl.LookAhead(0.02, "linear")}, "shorter than a cell"),
        ({"kernel": nl.Gaussian(0.003)}, "shorter than a cell"),
        ({"modelled": FIELD[:, ::-1]}, "waves run the wrong way"),
    ],
)
def test_a_fault_is_said_and_warned_of(change, words):
    with pytest.warns(UserWarning, match=words):
        (clause,) = review(**change)
    assert words in clause


@pytest.mark.parametrize(
    ("fine", "covered", "worse", "doubted"),
    [
        (22, False, 0.9, True),
        (20.5, False, 0.9, False),
        (22, True, 0.9, False),
        (22, False, 3, False),
        (30, False, 3, True),
    ],
)
def test_a_move_on_a_finer_grid_counts_if_it_fits_as_well_or_is_a_leap(fine, covered, worse, doubted):
    clause = doubts.grid_bound({"vmax": doubts.Move(20, 20, fine, covered)}, worse, 61)
    assert (clause or "").startswith(f"a grid of 61 cells moves vmax from 20 to {fine}") == doubted


def test_ripples_that_ride_with_the_cars_do_not_hide_the_waves_of_a_jam():
    jam = 0.5 + 0.2 * np.sin(6 * (T[:, None] + 2 * X))
    assert review(measured=jam + 0.04 * np.sin(50 * (T[:, None] - X)), modelled=jam) == ()
