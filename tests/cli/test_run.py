import errno
import json
import os
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import nlcl_jax as nl
from nlcl_jax.io import results


def assert_same_run(first, second):
    xr.testing.assert_allclose(xr.load_dataset(first), xr.load_dataset(second), rtol=0, atol=1e-13)


def test_a_run_with_an_override_is_the_library_call(nlcl):
    said = nlcl("run scenario.toml --set vmax=3/4 --out slow.nc --out slow.csv")
    problem = nl.Problem(
        flux=lambda t, x, rho: rho,
        speed=lambda r: 0.75 * jnp.maximum(1 - r, 0),
        kernel=nl.LookAhead(0.125, "linear"),
        initial=nl.Steps((0.25, 0.5, 0.8)),
        domain=(0, 1),
        boundary=(nl.Prescribed(lambda t, x: 0.2 + 0.1 * jnp.sin(9 * t)), nl.Outflow()),
    )
    expected = nl.solve(problem, nl.Godunov(), np.linspace(0, 0.5, 5), cells=16, dt=1 / 64).rho
    np.testing.assert_allclose(nl.load("slow.nc").rho, expected, rtol=0, atol=1e-14)
    np.testing.assert_allclose(
        np.loadtxt("slow.csv", delimiter=",", skiprows=1)[:, 2], expected.ravel(), atol=1e-14
    )
    attributes = xr.load_dataset("slow.nc").attrs
    assert attributes["scenario"] == Path("scenario.toml").read_text()
    assert json.loads(attributes["parameters"]) == {"vmax": 0.75}
    assert (said.out.count("\n"), said.err) == (1, "")


def test_a_continued_run_equals_the_uninterrupted_one(nlcl):
    nlcl("run scenario.toml --scheme lax-friedrichs --set vmax=0.5 --out whole.nc")
    nlcl("run scenario.toml --scheme lax-friedrichs --set vmax=0.5 --times 0,0.125,0.25 --out part.nc")
    assert nlcl("run scenario.toml --from part.nc --times 0:0.5:5 --out part.nc").err == ""
    assert_same_run("part.nc", "whole.nc")


def test_a_continuation_that_cannot_be_exact_says_so(nlcl):
    assert "a change to vmax" in nlcl("run scenario.toml --from result.nc --set vmax=0.5 --times 0.51").err
    assert "between two steps" in nlcl("run scenario.toml --from scenario.nc --times 0.52").err
    assert nl.load("scenario.nc").t[-3:].tolist() == [0.5, 0.51, 0.52]


def test_options_that_a_continuation_cannot_follow_are_named(nlcl, edit):
    assert "passed 1 of the output times" in nlcl("run scenario.toml --from result.nc --times 0.25,0.3,1").err
    edit("vmax = 1.0", "vmax = 1.0\nheight = 0.8")
    edit("0.8]]", '"height"]]')
    nlcl("run scenario.toml")
    assert "height does nothing" in nlcl("run scenario.toml --from scenario.nc --set height=1 --times 1").err


def test_a_continued_run_keeps_its_precision_until_it_is_given_another(nlcl):
    options = "--float32 --dt 0.01 --times"
    assert f"in float32 on {jax.default_backend()} (" in nlcl(f"run scenario.toml {options} 0.35,0.7").out
    assert nlcl("run scenario.toml --from scenario.nc --times 0.35,0.7,0.8,0.9").err == ""
    single = nl.load("scenario.nc")
    assert single.rho.dtype == "float32" and jax.enable_x64.value
    nlcl("run scenario.toml --dt 0.01 --times 0.35,0.7,0.8,0.9 --out double.nc")
    np.testing.assert_allclose(single.rho, nl.load("double.nc").rho, rtol=0, atol=1e-6)
    assert "in float64" in nlcl("run scenario.toml --from scenario.nc --times 1 --float64").out


def test_averages_are_saved_on_request_and_kept_by_a_continued_run(nlcl, edit):
    edit("[numerics]", '[units]\ndensity = "veh/km"\n[numerics]')
    edit('"look-ahead"\nlength = 0.125\nshape = "linear"', '"box"\na = -0.09375\nb = 0.03125')
    nlcl("run scenario.toml --averages --times 0.25 --out a.nc")
    nlcl("run scenario.toml --from a.nc --times 0.5 --out a.nc --out a.csv")
    run = nl.load("a.nc")
    # The box covers a cell and the next one ahead.
    np.testing.assert_allclose(
        run.averages[:, :-1], (run.rho[:, :-1] + run.rho[:, 1:]) / 2, rtol=0, atol=1e-14
    )
    assert Path("a.csv").read_text().startswith("t,x,rho,average\n")
    assert xr.load_dataset("a.nc")["average"].units == "veh/km"
    edit("cells = 16", "cells = 16\naverages = true")
    nlcl("run scenario.toml --times 0.25")
    np.testing.assert_array_equal(nl.load("scenario.nc").averages, run.averages[:1])


def test_a_continued_run_keeps_what_was_added_to_the_file(nlcl):
    saved = xr.load_dataset("result.nc")
    saved.assign(peak=saved["rho"].max("x"), lanes=3).assign_attrs(site="A7").to_netcdf(
        "a.nc", engine="h5netcdf"
    )
    assert "has peak" in nlcl("run scenario.toml --from a.nc --times 1 --out b.nc").err
    whole = xr.load_dataset("b.nc")
    np.testing.assert_array_equal(whole["peak"], [*saved["rho"].max("x"), np.nan])
    assert (whole["lanes"], whole.site) == (3, "A7")


def test_a_continuation_shortens_a_step_that_was_chosen_for_it(nlcl, edit):
    edit('flux = "rho"', 'flux = "rho * (1 + 9 * (t > 0.3))"')
    edit("dt = 0.015625", "")
    nlcl("run scenario.toml --times 0.25 --out part.nc")
    assert "a shorter one" in nlcl("run scenario.toml --from part.nc --times 0.4 --out more.nc").err
    assert nl.load("more.nc").dt < nl.load("part.nc").dt / 5


def test_ctrl_c_keeps_the_times_reached_and_harms_no_file(nlcl, ctrl_c):
    command = "run scenario.toml --times 0:1:65 --out whole.nc"
    nlcl(command)
    whole = Path("whole.nc").read_bytes()
    ctrl_c("run")
    advice = nlcl(command, 130).err
    assert Path("whole.nc").read_bytes() == whole
    part = nl.load("whole-interrupted-1.nc")
    assert 1 < len(part.t) < 65
    np.testing.assert_array_equal(part.rho, nl.load("whole.nc").rho[: len(part.t)])
    nlcl(advice.partition("To go on: nlcl")[2])
    assert_same_run("whole-interrupted-1.nc", "whole.nc")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR2])
def test_any_signal_keeps_a_state_from_which_the_csv_file_is_finished(nlcl, ctrl_c, number):
    ctrl_c("run", *[number] * (1 if number == signal.SIGINT else 2))
    advice = nlcl("run scenario.toml --times 0:1:65 --out new.csv", 128 + number).err
    rows = lambda: len(Path("new.csv").read_text().splitlines()) - 1
    assert nl.load("new.nc").rho.size == rows() < 65 * 16
    nlcl(advice.partition("To go on: nlcl")[2])
    assert rows() == 65 * 16


def test_a_file_that_cannot_be_written_costs_no_other_and_is_kept_elsewhere(nlcl, monkeypatch):
    def write(dataset, path, plain=results.write):
        if path == Path("full.nc"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        plain(dataset, path)

    monkeypatch.setattr(results, "write", write)
    monkeypatch.setattr("tempfile.tempdir", os.getcwd())
    said = nlcl("run scenario.toml --out full.nc --out good.nc", 1)
    assert said.out.startswith("wrote good.nc: ") and said.err.count("\n") == 1
    assert_same_run(said.err.partition("kept as ")[2].strip(), "good.nc")


def test_an_unwritable_path_is_found_before_the_run(nlcl, monkeypatch):
    monkeypatch.delattr("nlcl_jax.workflows.run.solve")
    assert "does not exist" in nlcl("run scenario.toml --out good.nc --out missing/bad.nc", 1).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--set vmx=2", "Did you mean 'vmax'?"),
        ("--set shape=linear", "edit shape under [kernel] in the file"),
        ("--set cells=8", "or give --cells"),
        ("--set vmax=fast", "vmax must be a number"),
        ("--set vmax", "NAME=VALUE"),
        ("--set vmax=1,5", "decimals with a point"),
        ("--set vmax=1 --set vmax=2", "twice"),
        ("--set vmax=50", "smaller dt"),
        ("--scheme muscle", "Did you mean 'muscl'?"),
        ("--cells 0", "whole number"),
        ("--dt 1e-12", "max_steps"),
        ("--times 0:1", "FIRST:LAST:COUNT"),
        ("--times 0:1:0.1", "count must be a whole number"),
        ("--out scenario.toml", "must end in .nc"),
        ("--from result.nc", "already reaches t = 0.5"),
        ("--from result.nc --cells 32 --times 1", "same domain and cells"),
        ("--from sweep.nc", "not from a sweep"),
        ("--from nowhere.nc", "No such file"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(nlcl, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    said = nlcl(f"run scenario.toml --out result.nc {arguments}", 1)
    assert said.err.startswith("error: ") and message in said.err and not said.out
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
