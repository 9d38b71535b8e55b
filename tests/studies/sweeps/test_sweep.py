import sys
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import nlcl_jax as nl
from nlcl_jax.backend import pieces, scheduler
from nlcl_jax.studies.sweeps.chunks import CompiledFunction
from nlcl_jax.studies.sweeps.function import PointFunction

A, B = np.linspace(0.5, 2, 7), np.array([3, 1, 2])


def wave(a, b):
    b = b.astype(float)
    return {"z": jnp.sin(a) * b, "field": a * jnp.arange(6.0).reshape(2, 3) + b, "big": a > b}


@pytest.mark.parametrize("chunk", [None, 1, 4, 1000])
def test_every_point_lands_in_its_place(chunk):
    result = nl.sweep(wave, {"b": B, "a": A}, chunk=chunk, dims={"field": ("t", "x")})
    assert list(result.data_vars) == ["z", "field", "big"]
    assert result["field"].dims == ("b", "a", "t", "x")
    np.testing.assert_array_equal(result["b"], B)
    np.testing.assert_allclose(result["z"], np.outer(B, np.sin(A)), rtol=1e-14)
    field = A[:, None, None] * np.arange(6).reshape(2, 3) + B[:, None, None, None]
    np.testing.assert_allclose(result["field"], field, rtol=1e-14)
    np.testing.assert_array_equal(result["big"], B[:, None] < A, strict=True)


def test_dicts_by_species_gain_a_dimension(tmp_path):
    def fn(a, second="cars"):
        mass = {"trucks": a * jnp.arange(3.0), second: jnp.ones(3)}
        return {"mass": mass, "peak": {second: 2, "trucks": a}, "total": a}

    result = nl.sweep(fn, {"a": A}, dims={"mass": "t"}, store=tmp_path)
    assert (result["mass"].dims, result["total"].dims) == (("a", "species", "t"), ("a",))
    assert result["species"].values.tolist() == ["trucks", "cars"]
    np.testing.assert_array_equal(result["mass"].sel(species="trucks"), np.outer(A, range(3)))
    np.testing.assert_array_equal(result["peak"], np.stack([A, np.full(7, 2)], axis=1))
    xarray.testing.assert_identical(nl.read_store(tmp_path), result)
    with pytest.raises(ValueError, match=r"another computation.*buses"):
        nl.sweep(lambda a: fn(a, "buses"), {"a": A}, store=tmp_path)


def test_it_traces_once_and_compiles_once(caplog):
    traces = []

    def fn(a):
        traces.append(a)
        return {"z": 2 * a}

    with jax.log_compiles():
        nl.sweep(fn, {"a": np.arange(23.0)}, chunk=5)
    assert len(traces) == 1
    assert sum("Finished XLA compilation" in record.getMessage() for record in caplog.records) == 1


def test_the_result_goes_through_netcdf(tmp_path):
    result = nl.sweep(wave, {"a": A, "b": B})
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "result.nc"), result)


def ring(kernel):
    wave = lambda x: 0.5 + 0.08 * jnp.cos(2 * np.pi * x)
    return nl.Problem(lambda t, x, rho: rho, lambda r: 1 - r, kernel, wave, (0.0, 1.0), nl.Periodic())


@jax.jit
def energy(a):
    return nl.solve(ring(nl.Box(-a, a)), nl.LaxFriedrichs(), [0.04], cells=10, dt=0.01, reach=0.4).rho.var()


def test_gradients_of_runs_and_the_causes_of_failed_ones(tmp_path):
    def fn(a):
        value, slope = jax.value_and_grad(energy)(a)
        return {"energy": value, "slope": slope}

    # One kernel has its ends reversed, and one passes its reach.
    axes = {"a": [0.15, -0.1, 0.9, 0.15 - 1e-6, 0.15 + 1e-6]}
    causes = r"1 of 5 points failed.*a=-0\.1\. invalid_parameter.*\n1 of 5.*a=0\.9\. kernel_past_reach"
    for _ in ("computed", "read from the store"):
        with pytest.warns(RuntimeWarning, match=causes) as caught:
            result = nl.sweep(fn, axes, chunk=3, store=tmp_path)
    assert (len(caught), result.attrs["failed_points"]) == (1, 2)
    assert result.sel(a=[-0.1, 0.9]).to_dataarray().isnull().all()
    np.testing.assert_allclose(
        result["slope"][0], (result["energy"][4] - result["energy"][3]) / 2e-6, rtol=1e-5
    )


def test_a_default_step_is_halved_where_a_single_run_would_halve_it():
    def fn(width):  # a kernel that looks back steepens the wave beyond the range of its datum
        run = nl.solve(ring(nl.Box(0.0, width)), nl.Godunov(), [1.0], cells=30, reach=0.9)
        return {"rho": run.rho[-1], "dt": run.dt}

    with warnings.catch_warnings(action="error"):
        result = nl.sweep(fn, {"width": [0.06, 0.9]})
    assert result["dt"][0] < 0.6 * result["dt"][1]
    for k, width in enumerate([0.06, 0.9]):
        np.testing.assert_allclose(result["rho"][k], fn(width)["rho"], rtol=0, atol=1e-12)


def test_a_failure_that_leaves_no_nan_is_named_and_like_kernels_share_a_chunk(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "cores", lambda: 1)
    widths = np.array([0.04, 0.27, 0.17, 0.9, 0.12, 0.37])
    with pytest.warns(
        RuntimeWarning, match=r"1 of 6 points failed, the first at point 3 \(a=0.9\). kernel_past"
    ):
        result = nl.sweep(lambda a: {"big": energy(a) > 0}, points={"a": widths}, chunk=2, store=tmp_path)
    assert result["big"].values.tolist() == [True, True, True, False, True, True]
    chunks = [np.load(path)["index"].tolist() for path in tmp_path.glob("chunk-*")]
    assert sorted(chunks) == [[1, 2], [3, 5], [4, 0]]


def test_an_inner_batch_is_traced_alike_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(scheduler, "SHARED_BYTES", 1000)
    fingerprints = set()
    for cores in (1, 64):
        monkeypatch.setattr(pieces, "cores", lambda cores=cores: cores)
        inner = lambda a: pieces.in_pieces(jnp.cumsum, a * jnp.ones(100))
        fingerprints.add(
            PointFunction(lambda a, f=inner: {"z": jax.vmap(f)(a * A)}, {"a": ((), float)}).fingerprint
        )
    assert len(fingerprints) == 1


def test_padding_is_not_counted_as_failure():
    with pytest.warns(RuntimeWarning, match="1 of 5 points"):
        nl.sweep(lambda a: {"z": jnp.sqrt(a) * jnp.ones(3)}, {"a": [4.0, 3, 2, 1, -1]}, chunk=4)
    with warnings.catch_warnings(action="error"):
        assert nl.sweep(lambda a: {"z": 1 / a}, {"a": [4.0, 3, 2]}, chunk=2).attrs["failed_points"] == 0


def test_precision_follows_the_axes_and_the_callers_setting():
    fn = lambda a: {"z": a / 3}
    assert nl.sweep(fn, {"a": A})["z"].dtype == np.float64
    assert nl.sweep(fn, {"a": A.astype(np.float32)})["z"].dtype == np.float32
    with jax.enable_x64(False):
        result = nl.sweep(fn, {"a": A / 7})
        for large in (2**40, 1e300):
            with pytest.raises(ValueError, match="does not fit"):
                nl.sweep(fn, {"a": [large]})
    assert result["z"].dtype == np.float32
    np.testing.assert_array_equal(result["a"], A / 7)


def test_progress(capsys):
    fractions = []
    nl.sweep(lambda a: {"z": a}, {"a": np.arange(8.0)}, chunk=2, progress=fractions.append)
    assert fractions == [0, 0.25, 0.5, 0.75, 1]
    nl.sweep(lambda a: {"z": a}, {"a": np.arange(8.0)})
    assert capsys.readouterr() == ("", "")


def test_one_device_runs_a_chunk_on_each_core(monkeypatch):
    monkeypatch.setattr(scheduler, "cores", lambda: 2 * jax.local_device_count())
    both, compute = threading.Barrier(2, timeout=60), CompiledFunction.__call__
    # The barrier breaks unless two chunks are under way at once.
    monkeypatch.setattr(CompiledFunction, "__call__", lambda *given: (both.wait(), compute(*given))[1])
    np.testing.assert_array_equal(
        nl.sweep(lambda a: {"z": -a}, {"a": range(4)}, chunk=1)["z"], [0, -1, -2, -3]
    )


def test_the_results_must_fit_the_host_whatever_the_device(monkeypatch):
    monkeypatch.setattr(sys.modules[nl.sweep.__module__], "host_memory", lambda: 100)
    with pytest.raises(ValueError, match="results of 7 points"):
        nl.sweep(lambda a: {"z": a}, {"a": A})


def test_what_cannot_fit_is_refused_before_it_runs():
    with pytest.raises(ValueError, match="results of 1,000,000,000,000,000 points"):
        nl.sweep(lambda a, b, c: {"z": a}, dict.fromkeys("abc", np.arange(1e5)))
    with pytest.raises(ValueError, match="smaller chunk="):
        nl.sweep(lambda a: {"z": jnp.fft.fft(a * jnp.arange(1e8))[5]}, {"a": np.arange(1e4)}, chunk=10**4)


@pytest.mark.parametrize(
    ("axes", "error", "message"),
    [
        ([0.1, 0.2], TypeError, "axes must map"),
        ({}, ValueError, "axes is empty"),
        ({"a": []}, ValueError, "at least one number"),
        ({"a": 0.5}, ValueError, "flat list"),
        ({"a": np.ones((2, 2))}, ValueError, "flat list"),
        ({"a": [[1], [1, 2]]}, ValueError, "ragged"),
        ({"a": ["Godunov"]}, TypeError, "real numbers"),
        ({"a": {1, 2}}, TypeError, "real numbers"),
        ({"a": [1, np.nan]}, ValueError, "NaN"),
        ({"a": np.ma.array([1, 2], mask=[0, 1])}, ValueError, "masked"),
        ({"width": [1.0]}, TypeError, "width"),
    ],
)
def test_bad_axes(axes, error, message):
    with pytest.raises(error, match=message):
        nl.sweep(lambda a: {"z": a}, axes)


@pytest.mark.parametrize(
    ("fn", "options", "error", "message"),
    [
        (None, {}, TypeError, "fn must be a function"),
        (lambda a: a, {}, TypeError, "must return a dict"),
        (lambda a: {}, {}, TypeError, "must return a dict"),
        (lambda a: {"z": {"y": {"x": a}}}, {}, TypeError, "one array of numbers"),
        (lambda a: {"z": {"x": a, "y": [a, a]}}, {}, TypeError, "of one shape"),
        (lambda a: {"z": {"x": a}, "w": {"y": a}}, {}, ValueError, "the same keys"),
        (lambda a: {"z": {"x": a}, "species": a}, {}, ValueError, "also an axis or an output"),
        (lambda a: {"z": None}, {}, TypeError, "one array of numbers"),
        (lambda a: {"z": a.astype(jnp.bfloat16)}, {}, TypeError, "bfloat16"),
        (lambda a: {"a": a}, {}, ValueError, "also an axis"),
        (lambda a: {"z": np.sin(a)}, {}, TypeError, "must use jax.numpy"),
        (lambda a: {"z": 1 if a > 0 else 0}, {}, TypeError, "must use jax.numpy"),
        (lambda a: {"z": a}, {"chunk": 0}, ValueError, "at least 1"),
        (lambda a: {"z": a}, {"chunk": 2.5}, TypeError, "whole number"),
        (lambda a: {"z": a}, {"progress": "yes"}, TypeError, "progress must"),
        (lambda a: {"z": a}, {"share": (0, 2)}, ValueError, "Pass store="),
        (lambda a: {"z": a}, {"share": (2, 2)}, ValueError, "0 <= index < count"),
        (lambda a: {"z": a}, {"share": ("0", "2")}, TypeError, "two whole numbers"),
        (lambda a: {"z": a}, {"share": 1}, TypeError, "two whole numbers"),
        (lambda a: {"z": a}, {"store": ""}, TypeError, "path of a folder"),
        (lambda a: {"z": a}, {"dims": {"y": "x"}}, ValueError, "returns only"),
        (lambda a: {"z": a}, {"dims": {"z": "x"}}, ValueError, "one distinct name"),
        (lambda a: {"z": [a]}, {"dims": {"z": [("x", [1.0])]}}, ValueError, "their values in coords="),
        (lambda a: {"z": [a]}, {"coords": {"x": [1.0]}}, ValueError, "coords names 'x'.*z_dim_0"),
        (
            lambda a: {"z": [a]},
            {"dims": {"z": "x"}, "coords": {"x": [1, 2]}},
            ValueError,
            "list of 1 numbers",
        ),
        (
            lambda a: {"z": [a]},
            {"dims": {"z": {"x": [1]}}, "coords": {"x": [2]}},
            ValueError,
            "two different",
        ),
        (lambda a: {"z": a}, {"coords": ["x"]}, TypeError, "coords must map"),
        (lambda a: {"z": a}, {"grow": True}, ValueError, "Pass store="),
        (lambda a: {"z": a}, {"executor": "tcp://127.0.0.1:1"}, TypeError, "distributed.Client"),
        (lambda a: {"z": [a]}, {"dims": {"z": "a"}}, ValueError, "also an axis"),
        (lambda a: {"z": [a], "y": [a, a]}, {"dims": {"z": "x", "y": "x"}}, ValueError, "lengths 1 and 2"),
    ],
)
def test_bad_functions_and_options(fn, options, error, message):
    with pytest.raises(error, match=message):
        nl.sweep(fn, {"a": A}, **options)
