"""A fit that a release has pickled keeps loading, and works as it did. Never write the pinned archive again."""

import pickle
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.calibration.scenario.fit_table import fit_table
from tests.release.calibration_pickles import RHO, T, X

ARCHIVE = zipfile.Path(Path(__file__).with_name("calibration-c0a434d.zip"))
load = lambda name: pickle.loads((ARCHIVE / name).read_bytes())


def test_a_fit_is_printed_and_saved_and_keeps_its_problem(tmp_path):
    fit = load("Fit")
    fit.save(tmp_path / "fit.json")
    assert str(fit) == str(nl.read_fit(tmp_path / "fit.json")) == load("report")
    assert fit.problem.boundary[0].value(0.2, 0.0) == pytest.approx(RHO[1, 0])
    assert fit.solver.model(**fit.parameters).speed(0.0) == fit.parameters["vmax"]


def test_a_score_is_drawn_by_the_function_that_the_reference_named():
    from nlcl_jax.plotting.fits import plot_score

    score = load("Score")
    axes = plot_score(score)
    plt.close(axes[0].figure)
    residual = axes[2].collections[0].get_array()
    assert np.sqrt(np.mean(residual**2)) == pytest.approx(score.rmse)


def test_measurements_and_a_scenario_keep_their_contents():
    part = load("Measurements").window(t=(T[1], T[2]))
    np.testing.assert_equal([part.x, part.rho, part.units], [X, RHO[1:3], {"x": "km"}])
    table = fit_table(load("Scenario"))
    assert (table.bounds, table.data.units) == ({"vmax": (0.2, 1.2)}, {"x": "km"})
