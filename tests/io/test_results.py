import csv
import dataclasses
import fcntl
import gc
import resource
import shutil
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import nlcl_jax as nl
from nlcl_jax.io import results
from nlcl_jax.io.scenario.file import read_scenario
from nlcl_jax.workflows.run import stored_scenario

VERSION_1 = Path(__file__).parent / "version_1"


@pytest.fixture(scope="module")
def solution():
    scenario = read_scenario(VERSION_1 / "scenario.toml")
    return nl.solve(scenario.problem(), **scenario.numerics())


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(VERSION_1 / "result.nc", tmp_path))


def assert_round_trip(solution, path):
    solution.save(path)
    loaded = nl.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(solution)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(solution), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_round_trip(solution, tmp_path):
    assert_round_trip(solution, tmp_path / "run.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


def test_round_trip_of_a_batch_with_a_failed_member(tmp_path):
    run = lambda a: nl.solve(nl.presets.local_limit(a), nl.Godunov(), [0.0, 0.1], cells=8, dtype="float32")
    batch = jax.vmap(run)(np.array([0.2, -0.2, 0.1]))
    assert_round_trip(batch, tmp_path / "batch.nc")
    assert nl.load(tmp_path / "batch.nc").status.name.tolist() == ["ok", "invalid_parameter", "ok"]
    assert batch.to_xarray()["rho"].dims == ("batch", "t", "x")


def test_round_trip_of_recorded_values(solution, tmp_path):
    for recorded in (solution.mass, {"ends": solution.rho[:, ::15], "jam": solution.rho[:, 5] > 0.5}):
        assert_round_trip(dataclasses.replace(solution, rho=None, recorded=recorded), tmp_path / "run.nc")


def test_recorded_values_of_any_type_shape_and_name_are_kept(solution, tmp_path):
    numbers = np.arange(10).reshape(5, 2) % 7
    narrow = ("float16", "bfloat16", "float8_e5m2", "float8_e4m3fn", "int4")
    recorded = {name: numbers.astype(name) for name in narrow}
    recorded |= {"complex": numbers * 1j, "none": numbers[:, :0], "cube": numbers[:, None]}
    recorded |= {
        name: k + numbers[:, 0] for k, name in enumerate(["a/b", "a_b", "a ", "cube_dim_0", "ρ" * 200])
    }
    keys = jax.random.wrap_key_data(jnp.asarray(numbers.astype("uint32")))
    run = dataclasses.replace(solution, rho=None, recorded=recorded | {"keys": keys})
    run.save(tmp_path / "run.nc")
    loaded = nl.load(tmp_path / "run.nc").recorded
    np.testing.assert_equal(jax.device_get(loaded), recorded | dict.fromkeys([*narrow, "keys"], numbers))
    assert [loaded[name].dtype for name in narrow] == ["float32"] * 4 + ["int8"]
    with h5py.File(tmp_path / "run.nc") as file:
        assert all(len(name.encode()) < 256 and name == name.strip() for name in file)


def test_keys_that_would_flatten_to_one_name_are_kept_apart(solution):
    recorded = {"a": {"b": solution.mass}, "a_b": solution.t}
    again = results.from_xarray(dataclasses.replace(solution, recorded=recorded).to_xarray()).recorded
    np.testing.assert_array_equal([again["['a']['b']"], again["['a_b']"]], [solution.mass, solution.t])


def test_a_csv_has_a_column_for_each_entry_of_a_recorded_array(solution, tmp_path):
    recorded = {"block": np.arange(20.0).reshape(5, 2, 2), "one": solution.mass}
    dataclasses.replace(solution, rho=None, recorded=recorded).save(tmp_path / "run.csv")
    head, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert head[:7] == ["t", "mass", "total_variation", "dt", "cfl", "status", "recorded_one"]
    assert head[7:] == [f"recorded_block[{i}][{j}]" for i in (0, 1) for j in (0, 1)]
    np.testing.assert_array_equal(np.array(rows, float)[:, 7:], recorded["block"].reshape(5, 4))


@pytest.mark.parametrize(("name", "room"), [("a.nc", 0), ("a.nc", 3000), ("a.nc", 60_000), ("a.csv", 3000)])
def test_a_write_that_runs_out_of_room_is_one_error(solution, tmp_path, name, room):
    large = dataclasses.replace(solution, x=np.arange(3000.0), rho=np.ones((5, 3000))).to_xarray()
    (tmp_path / name).write_text("old")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
    try:
        with pytest.raises(OSError, match=f"cannot write .*{name}: there is no room"):
            results.write(large, tmp_path / name)
        gc.collect(0)  # HDF5 would crash here, had it seen the failure
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_another_program_has_locked_is_read_and_replaced(solution, saved):
    with saved.open("rb") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        assert nl.load(saved).rho.shape == (5, 16)
        assert_round_trip(solution, saved)


def test_a_file_that_this_process_has_open_is_read(saved):
    with xr.open_dataset(saved) as other:
        np.testing.assert_array_equal(nl.load(saved).rho, other["rho"])


def test_loading_without_x64_rounds_nothing(saved):
    with jax.enable_x64(False):
        rho = nl.load(saved).rho
    np.testing.assert_array_equal(rho, xr.load_dataset(saved)["rho"].values, strict=True)


def test_plain_xarray_opens_it(solution, tmp_path):
    solution.save(tmp_path / "run.nc")
    dataset = xr.load_dataset(tmp_path / "run.nc")
    np.testing.assert_array_equal(dataset["rho"].sel(t=0.25), solution.rho[2])
    np.testing.assert_array_equal(dataset["boundary_flux"].sel(side="right"), solution.boundary_flux[:, 1])
    assert (dataset.format_version, dataset.library_version) == (1, nl.__version__)


def test_csv_keeps_every_digit(solution, tmp_path):
    solution.save(tmp_path / "run.CSV")
    table = np.genfromtxt(tmp_path / "run.CSV", delimiter=",", names=True).reshape(5, 16)
    assert table.dtype.names == ("t", "x", "rho")
    for ours, theirs in (
        (table["t"][:, 0], solution.t),
        (table["x"][0], solution.x),
        (table["rho"], solution.rho),
    ):
        np.testing.assert_array_equal(ours, theirs)


def test_files_of_version_1_open_and_agree_with_their_scenario(solution):
    np.testing.assert_allclose(nl.load(VERSION_1 / "result.nc").rho, solution.rho, rtol=0, atol=1e-12)
    assert stored_scenario(results.read(VERSION_1 / "result.nc")).cells == 16
    sweep = results.read(VERSION_1 / "sweep.nc")
    np.testing.assert_allclose(sweep["rho"].sel(vmax=1), solution.rho[-1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("kept", [0, 4, 30, 500, -1])
def test_a_truncated_file_is_named(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(ValueError, match="is truncated"):
        nl.load(saved)


def test_a_flipped_bit_is_noticed(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(np.asarray(nl.load(saved).rho[-1]).tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="is damaged"):
        nl.load(saved)


def test_a_newer_file_is_named(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = results.FORMAT_VERSION + 1
        del file["mass"]
    with pytest.raises(ValueError, match=r"newer result file.*Upgrade"):
        nl.load(saved)


def test_other_files_are_named(saved, tmp_path):
    xr.Dataset({"rho": ("x", [1.0])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    xr.load_dataset(saved).transpose("x", "t", ...).to_netcdf(tmp_path / "edited.nc", engine="h5netcdf")
    for path, message in (
        (tmp_path / "foreign.nc", "not a result of nlcl_jax"),
        (tmp_path / "edited.nc", r"no rho\(t, x\)"),
        (VERSION_1 / "scenario.toml", "not a result file"),
        (VERSION_1 / "sweep.nc", "holds a sweep"),
    ):
        with pytest.raises(ValueError, match=message):
            nl.load(path)


def test_a_file_larger_than_the_memory_is_refused(saved, monkeypatch):
    monkeypatch.setattr(results, "host_memory", lambda: 1000)
    with pytest.raises(ValueError, match="memory"):
        nl.load(saved)


def test_a_failed_write_leaves_the_old_file(solution, saved):
    before = saved.read_bytes()
    with pytest.raises(TypeError):
        results.write(solution.to_xarray().assign_attrs(unstorable=object()), saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_bad_targets_and_traced_solutions(solution, tmp_path):
    with pytest.raises(ValueError, match=r"end in \.nc"):
        solution.save(tmp_path / "run.toml")
    with pytest.raises(OSError, match="does not exist"):
        solution.save(tmp_path / "missing" / "run.nc")
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda traced: traced.save(tmp_path / "run.nc"))(solution)
