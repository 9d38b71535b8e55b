import os
import subprocess
import sys
from pathlib import Path

import pytest

import nlcl_jax as nl
from nlcl_jax.cli import COMMANDS, cache
from nlcl_jax.io.scenario.file import parse_scenario


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example(nlcl, command):
    assert f"nlcl {command}" in nlcl(f"{command} --help").out.partition("Example")[2]


def test_version(nlcl):
    assert nlcl("--version").out.startswith(f"nlcl {nl.__version__} ")


def test_examples_are_listed_and_printed(nlcl):
    assert [line.split()[0] for line in nlcl("example").out.splitlines()] == sorted(nl.presets.__all__)
    assert parse_scenario(nlcl("example Look-Ahead").out).problem().periodic
    assert "Did you mean 'traffic'?" in nlcl("example trafic", 1).err


@pytest.mark.parametrize("command", COMMANDS)
def test_the_commands_that_compute_offer_float32(nlcl, command):
    assert ("--float32" in nlcl(f"{command} --help").out) == (command not in ("example", "plot", "data"))


def test_wrong_usage_exits_with_2(nlcl):
    assert "--out" in nlcl("run scenario.toml --uot a.nc", 2).err


def test_an_unexpected_error_has_a_traceback_only_on_request(nlcl, monkeypatch):
    monkeypatch.setattr("nlcl_jax.io.scenario.file.examples", lambda: {}["key"])
    assert nlcl("example", 1).err.startswith("error: unexpected KeyError")
    monkeypatch.setenv("NLCL_TRACEBACK", "1")
    with pytest.raises(KeyError):
        nlcl("example")


def test_starting_loads_no_heavy_library():
    code = "import sys, nlcl_jax.cli; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not set(loaded.split()) & {"matplotlib", "xarray", "pandas", "h5netcdf", "pydantic", "rich"}


def test_a_fresh_process_uses_float64_and_its_cache_and_is_quiet_in_a_pipe(nlcl):
    environment = os.environ | {"NLCL_CACHE": "cache", "PYTHONPATH": str(Path(nl.__file__).parents[1])}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    kept = []
    for _ in range(2):
        command = [sys.executable, "-m", "nlcl_jax", "run", "scenario.toml", "--times", "0"]
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert (done.returncode, done.stderr, done.stdout.count("\n")) == (0, "", 1)
        assert "computed in float64 on " in done.stdout
        kept.append({path: path.stat().st_mtime_ns for path in Path("cache").glob("*/*-cache")})
    assert kept[0] and kept[0] == kept[1]
    assert nl.load("scenario.nc").rho.dtype == "float64"


SQUARE = """
import logging, jax
from nlcl_jax import cli

@cli.app.command()
def square():
    print(jax.jit(lambda x: x * x)(3.0))
    logging.getLogger("jax._src.xla_bridge").warning("Falling back to cpu.")

raise SystemExit(cli.main(["square"]))
"""


def test_the_cache_mends_a_truncated_entry_and_hides_no_warning_of_jax(tmp_path):
    environment = os.environ | {"NLCL_CACHE": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", SQUARE], capture_output=True, text=True, env=environment)
        (line,) = done.stderr.splitlines()
        assert done.stdout == "9.0\n" and line.endswith("Falling back to cpu.")
        (entry,) = tmp_path.glob("*/*lambda*-cache")
        assert entry.stat().st_size > 100
        entry.write_bytes(entry.read_bytes()[:100])


def test_a_missing_argument_is_named(nlcl):
    assert "Missing argument 'SCENARIO'" in nlcl("run", 2).err


def test_a_cache_that_cannot_be_made_is_done_without(nlcl, monkeypatch):
    monkeypatch.setenv("NLCL_CACHE", "scenario.toml")
    assert nlcl("example").err == ""


def test_the_place_of_the_cache(monkeypatch, tmp_path):
    assert cache.cache_folder() is None
    monkeypatch.delenv("NLCL_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.cache_folder().parent == tmp_path / "nlcl"


def test_pruning_takes_the_oldest_and_only_its_own(tmp_path):
    for age, name in enumerate(["a-cache", "b-cache", "c-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    cache.prune(tmp_path, 25)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "b-cache", "notes"]
