"""`nlcl limit` and `nlcl convergence`. Most tests share one formula and its grids, and so their programs."""

from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from nlcl_jax.io.scenario.file import example, parse_scenario
from nlcl_jax.workflows.studies import grids_of, kernel_family, step_on

BLOCK = """version = 1
[parameters]
sight = 0.1
height = 0.6
[problem]
flux = "rho"
speed = "1 - r"
domain = [0, 1]
initial = [[0, 1, 0.2], [0.25, 0.5, "height"]]
[kernel]
type = "look-ahead"
length = "sight"
shape = "linear"
[boundary]
left = "periodic"
right = "periodic"
[numerics]
scheme = "muscl"
cells = 200
times = [0.1, 0.3]
"""
STUDY = "limit block.toml --vary sight=0.1:0.0125:4:log"
TRUE = np.array([0.04877, 0.03000, 0.01804, 0.01066])  # to 5e-5, from a NumPy solver on 12,800 cells


@pytest.fixture(autouse=True)
def _block(nlcl):
    Path("block.toml").write_text(BLOCK)


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_a_block_is_resolved_with_its_errors_and_rate(nlcl):
    out = nlcl(f"{STUDY} --refinements 3 --csv t.csv --latex t.tex --plot t.png").out
    table = read("t.csv")
    assert table.dtype.names == ("width", "distance", "error", "resolved", "slope")
    assert (table["resolved"] == 1).all() and np.isnan(table["slope"]).all()
    assert (np.abs(table["distance"] - TRUE) < 5e-5).all() and (table["error"] < 0.01 * TRUE).all()
    assert "The rate is 0.73 +- 0.0" in out and "wrote t.csv, t.tex, t.png" in out
    assert r"sight & $L^1$ distance" in Path("t.tex").read_text()
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")


def test_the_exact_reference_gives_the_same_distances(nlcl):
    nlcl(f"{STUDY} --times 0.3 --refinements 2 --reference exact --csv t.csv")
    table = read("t.csv")
    assert (np.abs(table["distance"] - TRUE) < table["error"]).all() and table["resolved"].all()


def test_ctrl_c_keeps_the_finished_grids_and_an_earlier_file(nlcl, monkeypatch):
    def stop_at(share):
        def report(done):
            if done > share:
                raise KeyboardInterrupt

        monkeypatch.setattr("nlcl_jax.studies.limit.study.progress_bar", lambda *_: nullcontext(report))
        return nlcl(f"{STUDY} --refinements 3 --csv t.csv", code=130)

    assert "nothing was written" in stop_at(-1).err and not Path("t.csv").exists()
    Path("t.csv").write_text("whole")
    assert "interrupted" in stop_at(21.001 / 85).err
    table = read("t-interrupted-1.csv")
    assert (np.abs(table["distance"] - TRUE) < table["error"]).all() and table["resolved"].all()
    assert Path("t.csv").read_text() == "whole"


def test_convergence_writes_its_orders_and_keeps_them_at_ctrl_c(nlcl, ctrl_c):
    Path("wave.toml").write_text(example("look_ahead"))
    study = "convergence wave.toml --cells 40,80,160 --times 0.1 --scheme godunov"
    assert "Converged" in nlcl(f"{study} --csv c.csv --latex c.tex --plot c.png").out
    table = read("c.csv")
    assert table["cells"].tolist() == [40, 80, 160] and table["order"][-1] == pytest.approx(1, abs=0.1)
    assert f"${table['order'][-1]:.2f}$" in Path("c.tex").read_text() and Path("c.png").exists()
    ctrl_c("convergence")
    assert "NOT converged" in nlcl(f"{study} --csv d.csv", code=130).out
    assert read("d.csv")["cells"] == 40


def test_grids_and_steps_follow_the_scenario():
    room = parse_scenario(example("room")).changed({"cells": [40, 20], "dt": 0.01})
    assert grids_of(room, [[10], [20]]) == grids_of(room, [[10, 5], [20, 10]]) == [(10, 5), (20, 10)]
    assert step_on(room, (10, 5)) == pytest.approx(0.04)


def test_only_the_kernels_that_depend_on_the_width_are_narrowed():
    family = kernel_family(parse_scenario(example("cars_and_trucks")), "car_sight")
    assert {name: kernel.length for name, kernel in family(0.02).items()} == {"near": 0.02}
    with pytest.raises(ValueError, match="outside the kernels"):
        kernel_family(parse_scenario(BLOCK.replace('"height"', '"6 * sight"')), "sight")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("limit block.toml --vary height=1,2", "Vary sight"),
        ("limit block.toml --vary sight=0.1,0", "positive"),
        (f"{STUDY} --vary height=1", "one parameter"),
        (f"{STUDY} --set sight=1", "Remove one"),
        (f"{STUDY} --refinements 20", "memory"),
        (f"{STUDY} --scheme characteristics", "--reference exact"),
        (f"{STUDY} --csv block.toml", "named twice"),
        (f"{STUDY} --latex missing/t.tex", "does not exist"),
        ("convergence block.toml --cells 40,80", "three grids"),
        ("convergence block.toml --cells 40,80,x", "--cells"),
        ("convergence block.toml --cells 4x4,8x8,16x16", "on a line"),
    ],
)
def test_bad_options_are_refused_before_the_run(nlcl, line, words):
    result = nlcl(line, code=1)
    assert words in result.err and not result.out


def test_a_failed_width_is_named_and_the_other_rows_are_written(nlcl):
    shaped = 'type = "shaped"\nformula = "sight - 0.07"\na = "-sight"\nb = 0'  # negative for the narrow width
    Path("block.toml").write_text(
        BLOCK.replace('type = "look-ahead"\nlength = "sight"\nshape = "linear"', shaped)
    )
    err = nlcl("limit block.toml --vary sight=0.2,0.05 --scheme godunov --cells 20 --csv t.csv").err
    assert "width 0.05 failed" in err and "invalid_parameter" in err
    table = read("t.csv")
    assert (
        table["distance"][0] > 0 and np.isnan(table["distance"][1]) and table["resolved"].tolist() == [1, 0]
    )


def test_a_missing_reach_is_named_as_a_key_of_the_scenario(nlcl):
    Path("block.toml").write_text(BLOCK.replace('length = "sight"', 'length = "sight * (1 + x)"'))
    assert "under [numerics]" in nlcl("convergence block.toml --cells 8,16,32", code=1).err
