import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.fits.scores import between_ends
from nlcl_jax.calibration.fits.window import split
from tests.calibration.fits.traffic import DT, ENDS, H, T, X, look_ahead, road

NOISE = 0.005
WINDOWS = {"train": (0, 2), "test": (2, 3), "ends": ENDS}


def measure(field):
    """With noise and gaps."""
    random = np.random.default_rng(0)
    noisy = field + NOISE * random.standard_normal(field.shape)
    return nl.Measurements(T, X, np.where(random.random(noisy.shape) < 0.05, np.nan, noisy))


DATA = measure(look_ahead())


@pytest.fixture(scope="module")
def fitted():
    bounds = {"vmax": (0.2, 1.2), "length": (0.0, 0.2), "idle": (0, 1)}
    model = lambda vmax, length, idle: road(vmax, length)
    return nl.fit(model, DATA, nl.Godunov(), bounds=bounds, start={"vmax": 0.4}, starts=2, dt=DT, **WINDOWS)


def test_known_parameters_are_recovered_from_noisy_data_with_gaps(fitted):
    assert fitted.converged
    assert fitted.parameters["vmax"] == pytest.approx(0.8, rel=0.01)
    assert fitted.parameters["length"] == pytest.approx(5.4 * H, rel=0.02)
    assert (fitted.on_bound, fitted.undetermined) == ({}, ("idle",))
    assert NOISE < fitted.test.rmse < 1.5 * NOISE


def test_a_healthy_fit_has_no_doubts_and_its_kernel_beats_the_local_law(fitted):
    assert str(fitted).startswith("Converged.\n")
    assert fitted.train.local > 1.5 * fitted.train.rmse
    assert f"held-out RMSE of density by {fitted.test.rmse / fitted.test.local - 1:+.1%}." in str(fitted)
    assert fitted.local.parameters["vmax"] != fitted.parameters["vmax"]
    assert fitted.doubts == ()  # although a finer grid has less viscosity than the scheme that made the data
    assert fitted.intervals["idle"] == (0, 1)
    assert fitted.intervals["vmax"][0] < 0.8 < fitted.intervals["vmax"][1] < 0.85


def test_predicting_the_held_out_window_gives_its_score_even_from_a_saved_report(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    again = nl.read_fit(tmp_path / "fit.json", fitted.solver.model, nl.Godunov())
    assert str(again) == str(fitted)
    score = again.predict(DATA, (2, 3))
    np.testing.assert_allclose(score.modelled, fitted.test.modelled, atol=1e-12)
    assert score.rivals() == pytest.approx(fitted.test.rivals())
    with pytest.raises(ValueError, match="does not hold its model"):
        nl.read_fit(tmp_path / "fit.json").predict(DATA)
    with pytest.raises(ValueError, match="holds no fields"):
        again.plot()
    with pytest.raises(ValueError, match="Give the same positions"):
        fitted.predict(DATA.window(x=(0.2, 1)))


def test_scores_leave_out_what_the_model_was_given_and_the_constant_is_not_held_out(fitted):
    rmse = lambda field: np.sqrt(np.nanmean((field - DATA.rho[161:, 1:32]) ** 2))
    known = lambda j: ~np.isnan(DATA.rho[:, j]) & (np.arange(T.size) >= 160)
    left, right = (np.interp(T[161:], T[known(j)], DATA.rho[known(j), j]) for j in (0, 32))
    assert fitted.test.rmse == pytest.approx(rmse(fitted.test.modelled))
    assert fitted.test.constant == pytest.approx(rmse(np.nanmean(DATA.rho[1:161, 1:32])))
    assert fitted.test.interpolation == pytest.approx(rmse(np.linspace(left, right, 33).T[:, 1:-1]))


def test_no_value_that_is_scored_reaches_a_run_and_none_held_out_reaches_training():
    def given(rho):
        rho[160, 0] = rho[160, 35] = np.nan  # gaps on the border between the windows
        training, held_out = split(nl.Measurements(T, X, rho), None, (2, 3), ENDS, None)
        flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        return flat([training.given, training.target.rho]), flat(held_out.given)

    later, inside = DATA.rho.copy(), DATA.rho.copy()
    later[161:] += 1
    inside[161:, 1:32] += 1
    training, held_out = given(DATA.rho.copy())
    np.testing.assert_array_equal(given(later)[0], training)
    np.testing.assert_array_equal(given(inside)[1], held_out)


def test_uneven_detectors_are_interpolated_in_time_and_space():
    t, x = np.array([0, 1, 3.0, 7]), np.array([0, 2, 3, 4.5, 8, 9.5, 12])
    plane = lambda t, x: 1 + 0.5 * t + 0.25 * x
    rho = plane(t[:, None], x[None])
    rho[0, 2] = rho[1, 5] = np.nan
    window, _ = split(nl.Measurements(t, x, rho), None, None, (2, 2), 29)
    setting = window.grid.setting(window.given["density"])
    np.testing.assert_allclose(window.grid.sample(setting["initial"][None])[0], plane(0, x[2:5]))
    np.testing.assert_allclose(between_ends(window, "density"), rho[1:, 2:5])
    at = lambda end: jax.jit(lambda t, x: end(t, x))
    left, right = (side.value for side in setting["boundary"])
    np.testing.assert_allclose(at(left)(1.2, np.array([-5, 0.7, 2])), plane(1.2, np.array([0, 0.7, 2])))
    np.testing.assert_allclose(at(right)(6.0, np.array([9.5, 11.1, 20])), plane(6, np.array([9.5, 11.1, 12])))


def test_the_plot_shows_the_three_fields(fitted):
    axes = fitted.plot("training")
    measured, modelled, residual = (ax.collections[0].get_array().filled(np.nan) for ax in axes)
    plt.close(axes[0].figure)
    np.testing.assert_array_equal(measured, DATA.rho[1:161, 1:32].T)
    np.testing.assert_allclose(residual, modelled - measured)


CARS = nl.Species(lambda t, x, rho: rho, lambda t, x, c: 1.0, 0.5)
TWO_SPECIES = nl.System({"cars": CARS, "trucks": CARS}, {}, (0, 1))
PLANE = nl.Problem(lambda t, x, rho: rho, lambda r: jnp.ones(2), nl.Dirac(), 0.5, ((0, 1), (0, 1)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bounds": {}}, "nothing to fit"),
        ({"bounds": {"vmax": (1, 1)}}, "lower < upper"),
        ({"bounds": {"vmax": (0, np.inf)}}, "a bound of vmax"),
        ({"start": {"vmax": 3}}, "outside its bounds"),
        ({"start": {"length": 3}}, "has no bounds"),
        ({"train": (0, 2), "test": (1.9, 3)}, "overlap"),
        ({"train": (2, 3), "test": (1, 2)}, "overlap"),
        ({"train": (8, 176)}, "train: .* not as indices"),
        ({"test": (3, 4)}, "held-out window needs"),
        ({"ends": (20, 20)}, "leaves none"),
        ({"ends": (0, 1)}, "at least 1"),
        ({"kernel": nl.Box(0, 1)}, "must be a Tabulated"),
        ({"smoothing": 0.1}, "acts on a fitted kernel"),
        ({"match": "flow"}, "match must be 'density' or 'speed' or 'both'"),
        ({"match": "both"}, "needs measured speed"),
        ({"boundary": "speed"}, "needs measured speed"),
        ({"data": nl.Measurements(T, X, None, DATA.rho)}, 'Give match="speed"'),
        ({"starts": 0}, "starts must be at least 1"),
        ({"lanes": "median"}, 'lanes must be "mean"'),
        ({"lanes": 1}, "at least 2"),
        ({"model": lambda lanes: road(), "bounds": {"lanes": (3, 5)}, "lanes": "mean"}, "names both"),
        ({"lanes": lambda x: 0.5 - x}, "lanes must be positive"),
        ({"lanes": [(1, 2), (0, 3)]}, "rising positions"),
        ({"ramps": (0.1, 0.2)}, "list of .first, last."),
        ({"ramps": [(0.5, 7)]}, "between the prescribed ends"),
        ({"model": lambda vmax: TWO_SPECIES}, "2 species cannot be fitted"),
        ({"model": lambda vmax: PLANE}, "in the plane cannot be fitted"),
        ({"model": road()}, "model must be a function"),
        ({"data": nl.Measurements(1e13 + T, X, DATA.rho)}, "too close together"),
        ({"data": DATA.rho}, "must be Measurements"),
        ({"data": nl.Measurements(T, X, np.where(X < H, np.nan, DATA.rho))}, "left end .* no measured value"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"model": road, "data": DATA, "scheme": nl.Godunov(), "bounds": {"vmax": (0.1, 1)}}
    with pytest.raises((ValueError, TypeError), match=message):
        nl.fit(**arguments | change)
