import math

import numpy as np
import pytest

from nlcl_jax.studies.accuracy.extrapolation import extrapolate


@pytest.mark.parametrize(("order", "ratio"), [(0.5, 2.0), (1, 1.5), (2, 2.0), (5, 3.0)])
def test_a_pure_power_law_gives_its_limit_and_order(order, ratio):
    values = 3 - 0.7 * ratio ** (-order * np.arange(4.0))
    result = extrapolate(values, ratio)
    assert result.converged
    assert result.value == pytest.approx(3, abs=1e-12)
    assert result.order == pytest.approx(order, rel=1e-8)
    assert 1 <= result.error / (3 - values[-1]) <= 1.5


@pytest.mark.parametrize("levels", [3, 4])
@pytest.mark.parametrize("order_known", [False, True])
def test_the_error_covers_the_limit_when_the_next_term_is_as_large_as_the_first(levels, order_known):
    rng, h = np.random.default_rng(1), 2.0 ** -np.arange(levels)
    covered = []
    for _ in range(1000):
        p = rng.choice([0.5, 1, 2, 5])
        result = extrapolate(
            1 + rng.normal() * h**p + rng.normal() * h ** (p + 1), 2, p if order_known else None
        )
        if result.converged:
            covered.append(abs(result.value - 1) <= result.error)
    assert len(covered) > 800
    assert np.mean(covered) > 0.97


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ([1.0, 2.0, 4.0, 8.0], "do not shrink"),
        (np.log([10, 20, 40, 80]), "do not shrink"),
        ([1.0, 2.0, 1.0, 2.0], "oscillate"),
        ([1.0, 2.0, 1.9], "oscillate"),
        ([0.0, 8.0, 9.0, 9.7], "still changing"),
        ([1.0, 1.1], "three values"),
        ([1.0, 1.1, 1.11, math.nan], "failed"),
        ([1.0, math.inf, 1.1, 1.11], "failed"),
    ],
)
def test_no_digits_are_claimed_without_evidence(values, reason):
    result = extrapolate(values)
    assert not result.converged
    assert result.error == math.inf
    assert reason in result.reason


def test_a_difference_that_is_small_by_luck_does_not_shrink_the_error():
    result = extrapolate([1.0, 1.1, 1.1 + 1e-9], order=1)
    assert result.error > 0.05


@pytest.mark.parametrize("levels", [3, 4])
def test_the_papers_scheme_stalling_far_from_the_limit_gets_no_false_digits(levels):
    """Its distances at 1/a = 10 on 100 to 3200 cells turn round near 0.053. The equation's is 0.10572."""
    distances = [0.29833, 0.20107, 0.12580, 0.07633, 0.05267, 0.05497]
    for last in range(levels, 7):
        result = extrapolate(distances[last - levels : last], order=1)
        assert abs(result.value - 0.10572) <= result.error


def test_the_error_is_never_less_than_the_correction_whatever_the_values():
    rng = np.random.default_rng(2)
    for _ in range(1000):
        values = np.cumsum(10 ** rng.uniform(-4, 0, 4))
        result = extrapolate(values, order=rng.choice([None, 1, 5]))
        assert result.error > abs(result.value - values[-1])


def test_a_dying_oscillation_is_bracketed():
    result = extrapolate(2 + (-0.3) ** np.arange(4))
    assert result.converged
    assert abs(result.value - 2) <= result.error < 3


def test_values_that_agree_to_the_noise_have_converged():
    assert extrapolate([0.3, 0.1 + 0.2, 0.3]).converged
    assert extrapolate([0.0, 0.0, 0.0]).error == 0
    values = [1.0, 1 + 2e-6, 1 - 1e-6]
    assert not extrapolate(values).converged
    assert extrapolate(values, noise=1e-5).error == 2e-5


def test_a_failed_coarse_run_is_left_out():
    assert extrapolate([math.nan, 5.0, 2.0, 1.25], order=2).value == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "value"), [("values", []), ("values", [[1.0]]), ("ratio", 0.5), ("order", 0), ("noise", -1)]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        extrapolate(**{"values": [1.0, 2.0, 2.5], name: value})
