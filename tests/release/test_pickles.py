"""What a release has pickled keeps loading, and works as it did. Never write the pinned archive again."""

import pickle
import zipfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.model.equations import equations_of
from tests.release import pickles

ARCHIVE = zipfile.Path(Path(__file__).with_name("pickles-c0a434d.zip"))
PROBLEMS = pickles.problems()


def names(kind):
    return [path.name for path in (ARCHIVE / kind).iterdir()]


def load(kind, name):
    return pickle.loads((ARCHIVE / kind / name).read_bytes())


def assert_same_equations(old, new):
    """Equal programs and numbers give equal runs, and comparing them takes no compilation."""
    (numbers, program), (wanted, same) = (jax.tree.flatten(equations_of(p, float)) for p in (old, new))
    assert program == same
    np.testing.assert_equal(numbers + jax.tree.leaves(old), wanted + jax.tree.leaves(new))


@pytest.mark.parametrize("name", names("problems"))
def test_a_problem_states_the_same_equations(name):
    old = load("problems", name)
    assert_same_equations(old, PROBLEMS[name])
    assert repr(old.replace(domain=old.domain)).startswith(type(PROBLEMS[name]).__name__)


@pytest.mark.parametrize("name", names("schemes"))
def test_a_scheme_is_the_same_and_takes_its_step(name):
    old, new = load("schemes", name), pickles.schemes()[name]
    assert (jax.tree.flatten(old), repr(old)) == (jax.tree.flatten(new), repr(new))
    steps = [nl.default_dt(PROBLEMS["look_ahead"], scheme, cells=16, end=0.05) for scheme in (old, new)]
    assert steps[0] == steps[1] > 0


@pytest.mark.parametrize("name", names("scenarios"))
def test_a_scenario_builds_and_changes(name):
    old, new = (one.changed({"dt": 0.005}) for one in (load("scenarios", name), pickles.scenarios()[name]))
    assert_same_equations(old.problem(), new.problem())
    assert (old.numerics(), repr(old.tables)) == (new.numerics(), repr(new.tables))


def test_a_problem_a_scheme_and_a_scenario_give_the_solution_that_they_gave():
    scenario, old = load("scenarios", "road"), load("results", "Solution")
    for run in (
        nl.solve(load("problems", "of a scenario"), load("schemes", "Godunov"), **pickles.RUN),
        nl.solve(scenario.problem(), **scenario.numerics()),
    ):
        np.testing.assert_allclose(run.rho, old.rho, rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", ["Solution", "Solution of a system"])
def test_a_solution_is_mapped_printed_and_saved(name, tmp_path):
    old = load("results", name)
    assert old.ok and repr(old).startswith("Solution(")
    jax.tree.map(np.asarray, old).save(tmp_path / "old.nc")
    jax.tree.map(np.testing.assert_array_equal, nl.load(tmp_path / "old.nc").rho, old.rho)


def test_a_failure_keeps_its_cause():
    error, status = load("results", "SolveError"), load("results", "Status")
    assert isinstance(error, nl.SolveError) and "dt" in str(error)
    assert error.status == status == "unstable"
    assert str(status).startswith("unstable: ")


def test_studies_keep_their_numbers_and_are_printed_and_drawn():
    table, study, limit = (load("results", name) for name in ("LimitTable", "Convergence", "Extrapolation"))
    np.testing.assert_allclose(table.distance, np.abs(table.rho - table.reference).mean(axis=-1))
    assert "0.125" in str(table) and "160" in str(study) and "Extrapolation" in repr(limit)
    assert study.order == pytest.approx(1, abs=0.2)
    assert (limit.value, limit.order, limit.converged) == (pytest.approx(1), pytest.approx(2), True)
    left, right = plt.subplots(1, 2)[1]
    assert table.plot(ax=left).lines and study.plot(ax=right).lines
    plt.close(left.figure)
