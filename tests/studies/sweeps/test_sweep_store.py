import errno
import json
import shutil
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import nlcl_jax as nl
from nlcl_jax.studies.sweeps import identity, shares
from nlcl_jax.studies.sweeps.function import PointFunction
from nlcl_jax.studies.sweeps.store import read_store

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AXES = {"a": np.linspace(0.5, 2, 4), "n": [1, 2, 3]}
VERSION_1 = Path(__file__).with_name("sweep_store_v1")  # written by version 0.1.0; never write it again
VERSION_2 = Path(__file__).with_name("sweep_store_v2")  # `listed(2)` with coordinates, grown to `listed(3)`


def power(scale=1.0):
    def fn(a, n):
        real = n.astype(a.dtype)
        return {"power": scale * a**real, "pair": jnp.array([a, real]), "odd": n % 2 == 1}

    return fn


def assert_powers(result):
    a, n = np.meshgrid(*AXES.values(), indexing="ij")
    np.testing.assert_allclose(result["power"], a**n, rtol=1e-14)
    np.testing.assert_array_equal(result["pair"], np.stack([a, n], axis=-1))
    np.testing.assert_array_equal(result["odd"], n % 2 == 1, strict=True)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def chunks(folder):
    return sorted(folder.glob("chunk-*.npz"))


def assert_refused(store, message, fn=None, axes=AXES, **options):
    before = contents(store)
    with pytest.raises(ValueError, match=message):
        nl.sweep(fn or power(), axes, store=store, **options)
    assert contents(store) == before


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "new" / "store"
    assert_powers(nl.sweep(power(), AXES, store=folder, chunk=4))
    return folder


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "store")


def test_a_finished_store_is_read_without_compiling(store, caplog):
    before = contents(store)
    with jax.log_compiles():
        result = nl.sweep(power(), AXES, store=str(store))
    assert "XLA compilation" not in caplog.text
    assert contents(store) == before
    assert_powers(result)
    xarray.testing.assert_identical(read_store(store), result)


@pytest.mark.parametrize("chunk", [3, 4, 100])
def test_only_the_missing_points_are_computed(store, chunk):
    chunks(store)[1].unlink()
    (store / ".partial-0123.npz").write_bytes(b"PK")
    (store / "notes.txt").write_text("mine")
    with pytest.warns(RuntimeWarning, match="lacks 4 of 12"):
        assert np.flatnonzero(read_store(store)["power"].isnull()).tolist() == [4, 5, 6, 7]
    assert_powers(nl.sweep(power(), AXES, store=store, chunk=chunk))
    assert sorted(np.concatenate([np.load(path)["index"] for path in chunks(store)])) == list(range(12))
    assert set(contents(store)) - {path.name for path in chunks(store)} == {"sweep.json", "notes.txt"}


def test_independent_shares_fill_one_store_in_any_order(tmp_path):
    done = []
    for index in (2, 0):
        result = nl.sweep(power(), AXES, store=tmp_path, share=(index, np.int32(3)))
        done += range(index, 12, 3)
        assert np.flatnonzero(result["power"].notnull()).tolist() == sorted(done)
        assert result.attrs == {"failed_points": 0, "missing_points": 12 - len(done)}
    result = nl.sweep(power(), AXES, store=tmp_path, share=(1, 3))
    assert_powers(result)
    xarray.testing.assert_identical(read_store(tmp_path), result)
    assert sorted(np.concatenate([np.load(path)["index"] for path in chunks(tmp_path)])) == list(range(12))


def test_a_peer_may_open_a_new_store_at_any_moment(tmp_path, monkeypatch):
    unlink, peers = Path.unlink, [lambda: assert_powers(nl.sweep(power(), AXES, store=tmp_path))]

    def after_a_peer(path, **options):  # the peer sees the file with which the folder is being probed
        if peers:
            peers.pop()()
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", after_a_peer)
    assert_powers(nl.sweep(power(), AXES, store=tmp_path))
    assert not peers and not list(tmp_path.glob(".*"))


def test_a_peer_that_finishes_and_tidies_up_does_not_break_a_write(store, monkeypatch):
    chunks(store)[0].unlink()
    savez = np.savez

    def overtaken(path, **arrays):
        savez(path, **arrays)
        monkeypatch.undo()
        nl.sweep(power(), AXES, store=store)

    monkeypatch.setattr(np, "savez", overtaken)
    assert_powers(nl.sweep(power(), AXES, store=store, chunk=4))
    assert_powers(read_store(store))


def test_ctrl_c_keeps_the_finished_chunks(tmp_path):
    def interrupt(fraction):
        if fraction > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nl.sweep(power(), AXES, store=tmp_path, chunk=2, progress=interrupt)
    fractions = []
    assert_powers(nl.sweep(power(), AXES, store=tmp_path, chunk=2, progress=fractions.append))
    assert fractions[0] > 0


def test_stored_failures_are_still_counted(tmp_path):
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="1 of 3 points failed"):
            nl.sweep(lambda a: {"z": jnp.sqrt(a)}, {"a": [1.0, -1.0, 4.0]}, store=tmp_path)


def test_a_damaged_chunk_is_computed_again(store):
    first, second, third = chunks(store)
    first.write_bytes(b"")
    second.write_bytes(second.read_bytes()[:-40])
    third.write_bytes(third.read_bytes().replace(np.float64(8).tobytes(), np.float64(9).tobytes()))
    with pytest.warns(RuntimeWarning, match=f"damaged chunks.*{first.name}, {second.name}, {third.name}"):
        assert_powers(nl.sweep(power(), AXES, store=store))
    assert_powers(nl.sweep(power(), AXES, store=store))


def test_no_flipped_byte_gives_a_wrong_number(store):
    path = chunks(store)[0]
    clean, expected = path.read_bytes(), read_store(store)["pair"].values
    for place in np.random.default_rng(0).choice(len(clean), 150, replace=False):
        path.write_bytes(clean[:place] + bytes([clean[place] ^ 4]) + clean[place + 1 :])
        with warnings.catch_warnings(action="ignore"):
            found = read_store(store)["pair"].values
        assert ((found == expected) | np.isnan(found)).all()


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ({"a": AXES["a"] + [0, 0, 1e-15, 0], "n": [1, 2, 3]}, r"a\[2\] is 1.5, not 1.50"),
        ({"a": AXES["a"], "n": [1, 2, 3, 4]}, "'n' has 3 values, not 4.*Pass grow=True"),
        ({"a": AXES["a"].astype(np.float32), "n": [1, 2, 3]}, "float64, not 4 of float32"),
        ({"n": [1, 2, 3], "a": AXES["a"]}, r"\['a', 'n'\], not \['n', 'a'\]"),
    ],
)
def test_other_axes_are_refused(store, axes, message):
    assert_refused(store, f"other axes: .*{message}", axes=axes)


def test_another_computation_is_refused(store):
    assert_refused(store, "another computation: a formula", power(1 + 1e-15))
    assert_refused(store, "another computation: it returned", lambda a, n: {"power": a})
    with jax.enable_x64(False):
        assert_refused(store, "another computation: .*float32")


def variant(constant=0.1, entry=0.0, steps=3, seed=0, swap=False, single=False, rule=1.0, op=jnp.sin):
    array = np.zeros(5000)
    array[2500] = entry
    on_device, key = jnp.asarray(array), jax.random.key(seed)
    inner = jax.jit(lambda y: jax.lax.cond(y > 0, lambda: jnp.sum(y * on_device), lambda: y))
    custom = jax.custom_jvp(lambda y: op(y))
    custom.defjvp(lambda primals, tangents: (op(primals[0]), rule * tangents[0]))

    def run(a):
        step = jax.checkpoint(lambda y, _: (custom(inner(y)) + constant, None))
        y = jax.lax.scan(step, a, length=steps)[0]
        return y.astype(jnp.float32).astype(float) if single else y

    def fn(a):
        outputs = run(a) + jax.random.normal(key), jax.grad(run)(a)
        return dict(zip("yz" if swap else "zy", outputs, strict=True))

    return PointFunction(fn, {"a": ((), float)}).fingerprint


def test_the_fingerprint_sees_every_change_and_nothing_else():
    changes = {
        "constant": np.nextafter(0.1, 1),
        "entry": 1e-300,
        "steps": 4,
        "seed": 1,
        "swap": True,
        "single": True,
        "rule": 2.0,
        "op": jnp.cos,
    }
    plain = variant()
    assert [name for name, value in changes.items() if variant(**{name: value}) == plain] == []
    assert variant() == plain


def test_the_fingerprint_sees_into_solve():
    def fingerprint(height=0.5, exponent=2.0, time=0.1):
        def fn(a):
            problem = nl.Problem(
                lambda t, x, rho: rho, lambda r: 1 - r**exponent, nl.Bump(-a, a), np.full(20, height), (0, 1)
            )
            return {"rho": nl.solve(problem, nl.LaxFriedrichs(), [time], cells=20, dt=0.004).rho}

        return PointFunction(fn, {"a": ((), float)}).fingerprint

    plain = fingerprint()
    assert plain not in {fingerprint(height=0.6), fingerprint(exponent=2.5), fingerprint(time=0.101)}
    assert fingerprint() == plain


def test_a_callback_is_checked_by_its_values(tmp_path):
    def through(function):
        return lambda a, n: {"z": jax.pure_callback(function, a, a, vmap_method="expand_dims")}

    nl.sweep(through(lambda a: np.sin(a)), AXES, store=tmp_path)
    assert_refused(tmp_path, "'z' differs at a=0.5", through(lambda a: np.cos(a)))
    with pytest.warns(RuntimeWarning, match="calls back into Python"):
        nl.sweep(through(lambda a: np.sin(a)), AXES, store=tmp_path)


def test_version_1_opens_and_resumes_after_an_upgrade(tmp_path, monkeypatch):
    assert_powers(read_store(VERSION_1))
    monkeypatch.setattr(identity, "_software", lambda: "later versions")
    monkeypatch.setattr(identity, "SAMPLE", 4)
    tokens = PointFunction.fingerprint.func
    monkeypatch.setattr(PointFunction, "fingerprint", property(lambda self: "later " + tokens(self)))
    store = shutil.copytree(VERSION_1, tmp_path / "store")
    chunks(store)[-1].unlink()
    assert_refused(store, "another computation: 'power' differs at", power(1 + 1e-5))
    with pytest.warns(RuntimeWarning, match=r"made with nlcl_jax 0\.1\.0.*4 of them were computed again"):
        assert_powers(nl.sweep(power(), AXES, store=store))
    # The new chunks carry the new fingerprint, so the check is exact again.
    assert_refused(store, "another computation: a formula", power(1 + 1e-15))


def computed(store):
    return sum(len(np.load(path)["index"]) for path in chunks(store))


def test_a_store_of_version_1_grows_on_every_axis_and_then_again(tmp_path):
    store, more = shutil.copytree(VERSION_1, tmp_path / "store"), {"a": [*AXES["a"], 3.0], "n": [1, 2, 3, 0]}
    before = contents(store)
    with pytest.warns(RuntimeWarning, match=r"made with nlcl_jax 0\.1\.0"):
        nl.sweep(power(), more, store=store, grow=True)
        more["n"] += [5]
        result = nl.sweep(power(), more, store=store, grow=True)
    np.testing.assert_allclose(result["power"], np.power.outer(more["a"], more["n"]), rtol=1e-14)
    assert computed(store) == 25 and all(
        contents(store)[path.name] == before[path.name] for path in chunks(VERSION_1)
    )
    xarray.testing.assert_identical(read_store(store), result)


def test_growth_changes_no_stored_value_and_no_computation(store):
    a, n = AXES.values()
    assert_refused(store, "can only follow the stored ones", axes={"a": [0.1, *a], "n": n}, grow=True)
    assert_refused(store, "'a' has 4 values of float64, not 3", axes={"a": a[:3], "n": [*n, 4]}, grow=True)
    assert_refused(store, "another computation", power(2.0), axes={"a": a, "n": [*n, 4]}, grow=True)


def rows(u, a):
    return {"z": a * u}


def listed(count, **options):
    points = {"u": np.arange(2.0 * count).reshape(-1, 2)}
    return nl.sweep(rows, {"a": [1.0, 2.0]}, points=points, dims={"u": "x", "z": "x"}, **options)


@pytest.mark.parametrize("files", [0, 1, 2], ids=["archive", "manifest", "chunk"])
def test_a_kill_at_any_write_of_a_growth_loses_nothing(tmp_path, monkeypatch, files):
    store, replace, left = shutil.copytree(VERSION_2, tmp_path / "store"), Path.replace, iter(range(files))
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"), pytest.raises(SystemExit):
        patch.setattr(
            Path, "replace", lambda *paths: sys.exit() if next(left, None) is None else replace(*paths)
        )
        listed(5, store=store, grow=True, chunk=4)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(read_store(store)["z"][:3, 1], 2 * np.arange(6).reshape(3, 2))
        result = listed(5, store=store, grow=True, chunk=4)
    np.testing.assert_array_equal(result["z"], np.einsum("px,a->pax", result["u"], [1, 2]))
    assert computed(store) == 10 and result["x"].values.tolist() == [0.25, 0.75]
    xarray.testing.assert_identical(read_store(store), result)


def test_a_job_that_began_before_a_growth_still_ends(store, monkeypatch):
    chunks(store)[0].unlink()
    savez = np.savez

    def overtaken(path, **arrays):
        monkeypatch.undo()
        nl.sweep(power(), AXES | {"n": [1, 2, 3, 4]}, store=store, grow=True)
        savez(path, **arrays)

    monkeypatch.setattr(np, "savez", overtaken)
    assert_powers(nl.sweep(power(), AXES, store=store, chunk=4))
    assert_powers(read_store(store).isel(n=slice(3)))


def test_other_points_and_a_damaged_archive_are_refused(tmp_path):
    store = shutil.copytree(VERSION_2, tmp_path / "store")
    with pytest.raises(ValueError, match=r"other points: u\[0\] differs"):
        nl.sweep(rows, {"a": [1.0, 2.0]}, points={"u": np.ones((3, 2))}, store=store)
    np.savez(next(store.glob("arrays-*")), points_0=np.ones((3, 2)), coords_0=np.ones(2))
    with pytest.raises(ValueError, match="points and coordinates, is missing or damaged"):
        read_store(store)


def test_an_upgrade_that_cures_failed_points_computes_them_again(tmp_path, monkeypatch):
    with pytest.warns(RuntimeWarning, match="1 of 3 points failed"):
        nl.sweep(lambda a: {"z": jnp.sin(a) / a}, {"a": [1.0, 0.0, 2.0]}, store=tmp_path)
    monkeypatch.setattr(identity, "_software", lambda: "later versions")
    with pytest.warns(RuntimeWarning, match="computed again and agree"):
        nl.sweep(lambda a: {"z": jnp.sinc(a / np.pi)}, {"a": [1.0, 0.0, 2.0]}, store=tmp_path)
    np.testing.assert_allclose(read_store(tmp_path)["z"], [np.sin(1), 1, np.sin(2) / 2])


def test_an_upgrade_may_change_an_output_that_is_all_rounding(tmp_path, monkeypatch):
    def with_drift(drift):
        return lambda a, n: {"mass": a, "drift": drift * a}

    nl.sweep(with_drift(1e-16), AXES, store=tmp_path)
    monkeypatch.setattr(identity, "_software", lambda: "later versions")
    assert_refused(tmp_path, "'drift' differs", with_drift(1e-11))
    with pytest.warns(RuntimeWarning, match="computed again and agree"):
        nl.sweep(with_drift(-3e-16), AXES, store=tmp_path)


def test_a_folder_that_holds_something_else_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    assert_refused(tmp_path, "not a sweep's store: it holds 'thesis.tex'")
    with pytest.raises(ValueError, match="not a sweep's store"):
        read_store(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        nl.sweep(power(), AXES, store=tmp_path / "thesis.tex")
    with pytest.raises(OSError, match="cannot create store"):
        nl.sweep(power(), AXES, store=tmp_path / "thesis.tex" / "store")
    assert contents(tmp_path) == {"thesis.tex": b"years of work"}


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format": "other"}', '{"format": "nlcl_jax sweep", "version": 1}']
)
def test_a_damaged_or_foreign_manifest_is_refused(store, text):
    (store / "sweep.json").write_text(text)
    assert_refused(store, "damaged, or is not the manifest")


@pytest.mark.parametrize(("old", "new"), [('"power"', "null"), ('"pair_dim_0"', '"a"'), ("1.5", "null")])
def test_a_manifest_with_a_wrong_entry_is_refused(store, old, new):
    manifest = store / "sweep.json"
    manifest.write_text(manifest.read_text().replace(old, new))
    assert_refused(store, "damaged, or is not the manifest")


def test_a_newer_store_is_named_as_such(store):
    (store / "sweep.json").write_text(json.dumps({"format": "nlcl_jax sweep", "version": 3}))
    assert_refused(store, "version 3.*Upgrade")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_that_an_editor_saved_again(store, encoding):
    manifest = store / "sweep.json"
    manifest.write_text(manifest.read_text(), encoding=encoding, newline="\r\n")
    assert_powers(nl.sweep(power(), AXES, store=store))


def test_edited_axes_do_not_relabel_the_values(store):
    manifest = store / "sweep.json"
    manifest.write_text(manifest.read_text().replace("1.5,", "1.6,"))
    with pytest.raises(ValueError, match="belongs to another sweep"):
        read_store(store)


def test_a_chunk_of_another_computation_is_refused(store, tmp_path):
    nl.sweep(power(2.0), AXES, store=tmp_path / "other")
    shutil.copy(chunks(tmp_path / "other")[0], store)
    assert_refused(store, "another computation")
    with pytest.raises(ValueError, match="two computations"):
        read_store(store)


def test_a_full_disk(store, monkeypatch):
    def fill_up(path, **arrays):
        path.write_bytes(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    chunks(store)[0].unlink()
    before = contents(store)
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fill_up)
        with pytest.raises(OSError, match=r"(?s)the disk is full.*saved so far are intact"):
            nl.sweep(power(), AXES, store=store)
    assert contents(store) == before
    assert_powers(nl.sweep(power(), AXES, store=store))


def test_processes_take_shares_in_proportion_to_their_devices(monkeypatch):
    monkeypatch.setattr(
        jax, "devices", lambda: [SimpleNamespace(process_index=k) for k in (0, 0, 1, 1, 1, 1)]
    )
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    for index, numbers in enumerate([[0, 3, 6], [1, 2, 4, 5, 7]]):
        monkeypatch.setattr(jax, "process_index", lambda index=index: index)
        assert shares.checked_share(None, "store").numbers(8).tolist() == numbers


def test_a_process_left_alone_does_the_work_of_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 3)
    monkeypatch.setattr(shares, "PATIENCE", 0.0)
    with pytest.raises(ValueError, match=r"3 processes.*Pass store="):
        nl.sweep(power(), AXES)
    with pytest.warns(RuntimeWarning, match="computes their 8 points too"):
        assert_powers(nl.sweep(power(), AXES, store=tmp_path))
