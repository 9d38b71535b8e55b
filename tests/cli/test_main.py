import os
import runpy
import subprocess
import sys

import jax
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
    assert [line.split()[0] for line in nlcl("example").out.splitlines()] == sorted(
        [*nl.presets.__all__, "fit"]
    )
    assert parse_scenario(nlcl("example Look-Ahead").out).problem().periodic
    assert "Did you mean 'traffic'?" in nlcl("example trafic", 1).err


@pytest.mark.parametrize("command", COMMANDS)
def test_the_commands_that_compute_offer_float32(nlcl, command):
    assert ("--float32" in nlcl(f"{command} --help").out) == (
        command not in ("example", "plot", "data", "check")
    )


def test_wrong_usage_exits_with_2(nlcl):
    assert "--out" in nlcl("run scenario.toml --uot a.nc", 2).err


def test_an_unexpected_error_has_a_traceback_only_on_request(nlcl, monkeypatch):
    monkeypatch.setattr("nlcl_jax.io.scenario.file.examples", lambda: {}["key"])
    assert nlcl("example", 1).err.startswith("error: unexpected KeyError")
    monkeypatch.setenv("NLCL_TRACEBACK", "1")
    with pytest.raises(KeyError):
        nlcl("example")


FRESH = """
import logging, sys
from jax._src import xla_bridge
from nlcl_jax import cli

heavy = {"matplotlib", "xarray", "pandas", "h5netcdf", "pydantic", "rich"}
assert not heavy & {name.split(".")[0] for name in sys.modules}
assert not xla_bridge.backends_are_initialized()

@cli.app.command()
def square():
    import jax, jax.numpy as jnp
    print(jax.jit(lambda x: x * x)(3.0).dtype, jax.jit(jnp.negative)(9.0))
    logging.getLogger("jax._src.xla_bridge").warning("Falling back to cpu.")

raise SystemExit(cli.main(["square"]))
"""


def test_a_fresh_process_loads_little_uses_float64_and_mends_and_reuses_its_cache(tmp_path):
    environment = os.environ | {"NLCL_CACHE": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    written = set()
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", FRESH], capture_output=True, text=True, env=environment)
        (line,) = done.stderr.splitlines()  # JAX's own warning, and no false alarm of the cache
        assert done.stdout == "float64 -9.0\n" and line.endswith("Falling back to cpu.")
        (sound,), (damaged,) = (tmp_path.glob(f"*/*{name}*-cache") for name in ("negative", "lambda"))
        written.add(sound.stat().st_mtime_ns)
        assert damaged.stat().st_size > 100
        damaged.write_bytes(damaged.read_bytes()[:100])
    assert len(written) == 1


def test_the_package_is_the_command(nlcl, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["nlcl_jax", "run", "scenario.toml"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("nlcl_jax", run_name="__main__")
    out, err = capsys.readouterr()
    assert (err, out.count("\n")) == ("", 1) and "computed in float64 on " in out
    assert nl.load("scenario.nc").rho.dtype == "float64"


def test_a_command_that_does_not_compute_can_start_no_gpu(nlcl, monkeypatch):
    seen, before = [], jax.config.values["jax_platforms"]
    for reader in ("nlcl_jax.io.results.read", "nlcl_jax.io.scenario.file.examples"):
        monkeypatch.setattr(reader, lambda *_: seen.append(jax.config.values["jax_platforms"]))
    for line in ("plot result.nc", "example"):
        nlcl(line, 1)
    assert seen == ["cpu", "cpu"] and jax.config.values["jax_platforms"] == before


def test_a_missing_argument_is_named(nlcl):
    assert "Missing argument 'SCENARIO'" in nlcl("run", 2).err


def test_a_cache_that_cannot_be_made_is_done_without(nlcl, monkeypatch):
    monkeypatch.setenv("NLCL_CACHE", "scenario.toml")
    assert nlcl("example").err == ""
    assert jax.config.values["jax_persistent_cache_enable_xla_caches"] == "none"  # on a GPU, these would fail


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
