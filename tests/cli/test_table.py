import csv
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from nlcl_jax.studies.limit import converged
from nlcl_jax.studies.limit.paper import paper_table


def columns(path):
    with open(path, newline="") as file:
        header, *rows = csv.reader(file)
    return {name: np.array([float(row[i] or "nan") for row in rows]) for i, name in enumerate(header)}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The paper's table from the real command."""
    path = tmp_path_factory.mktemp("table") / "table.csv"
    command = [sys.executable, "-m", "nlcl_jax", "table", "--csv", path]
    return subprocess.run(command, capture_output=True, text=True, check=True), columns(path)


@pytest.mark.optimised
def test_the_papers_table_in_both_precisions(whole):
    process, table = whole
    assert list(table) == ["inverse_width", "printed", "distance", "distance_fitted"]
    assert table["inverse_width"].tolist() == [4, 5, 6, 7, 8, 9, 10, 20, 40, 60, 80, 100, 150, 200, 250]
    independent = [0, 6, 14]  # from a separate NumPy program
    np.testing.assert_allclose(
        table["distance"][independent], [0.10983462, 0.05399072, 0.00030021], rtol=0, atol=1e-7
    )
    np.testing.assert_allclose(
        table["distance_fitted"][independent], [0.10952763, 0.05475364, 0.00301489], rtol=0, atol=1e-7
    )
    np.testing.assert_allclose(table["distance_fitted"], table["printed"], rtol=0.02)
    assert "4400 cells and 22700 steps were fitted" in process.stdout
    assert all(f"{distance:.8f}" in process.stdout for distance in table["distance"])
    assert not process.stderr
    single = paper_table([4, 250], dtype="float32")
    np.testing.assert_allclose(single.distance, table["distance"][[0, -1]], rtol=0, atol=1e-4)


def test_converged_distances_are_given_or_marked(nlcl):
    out = nlcl("table --widths 1/10,1/100000 --cells 100 --converged --float32 --csv t.csv --plot t.png").out
    table = columns("t.csv")
    assert abs(table["distance_converged"][0] - 0.10572) < table["error_estimate"][0] <= 1e-4
    assert np.isnan([table[name][1] for name in ("printed", "distance_converged", "error_estimate")]).all()
    assert "0.1057" in out.splitlines()[3]
    assert out.splitlines()[4].endswith("unresolved")
    assert "the fit holds only there" in out
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_distances_whose_last_digits_wander_get_their_spread_as_error(monkeypatch):
    wandering = iter([0.1, 0.10003, 0.09998, 0.10002])
    monkeypatch.setattr(converged, "local_solution", lambda *_, **__: np.zeros(4))
    monkeypatch.setattr(converged, "solve", lambda *_, **__: SimpleNamespace(rho=[next(wandering) / 2]))
    np.testing.assert_allclose(converged.converged_distances([8]), [[0.10002], [5e-5 + 1e-5]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--widths 0.1,-1", "must be positive"),
        ("--inverse-widths 4,x", "--inverse-widths"),
        ("--widths 1 --inverse-widths 1", "one of them"),
        ("--csv missing/t.csv", "does not exist"),
        ("--plot t.xyz", ".png"),
        ("--cells 1000000000000", "GB of memory"),
    ],
)
def test_bad_options_are_refused_before_the_run(nlcl, options, words):
    result = nlcl(f"table {options}", code=1)
    assert words in result.err
    assert not result.out
