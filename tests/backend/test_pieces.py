import jax
import numpy as np
from jax.experimental import checkify

import nlcl_jax as nl
from nlcl_jax.backend import pieces, scheduler
from nlcl_jax.backend.memory import Footprint


def test_a_batch_in_uneven_pieces_equals_its_members_and_keeps_its_derivative(monkeypatch):
    monkeypatch.setattr(pieces, "footprint", lambda jaxpr: Footprint(scheduler.SHARED_BYTES // 3))
    monkeypatch.setattr(pieces, "cores", lambda: 1)

    def run(length):
        return nl.solve(nl.presets.look_ahead(length), nl.Godunov(), [0.1], cells=37, dt=0.01, reach=0.3)

    lengths = np.array([0.1, 0.15, 0.2, 0.5, 0.25, 0.12, 0.28])
    lowered = jax.jit(jax.vmap(run)).lower(lengths)
    assert "tensor<3x37xf64>" in lowered.as_text()
    batch = lowered.compile()(lengths)
    assert list(batch.ok) == list(lengths < 0.3)
    good = lengths[lengths < 0.3]
    np.testing.assert_allclose(batch.rho[batch.ok], [run(length).rho for length in good], rtol=0, atol=1e-14)

    peak = lambda length: run(length).rho[0, 9]
    slopes = jax.grad(lambda lengths: jax.vmap(peak)(lengths).sum())(good)
    np.testing.assert_allclose(slopes, [(peak(x + 1e-6) - peak(x - 1e-6)) / 2e-6 for x in good], rtol=1e-6)


def mass(length, **options):
    problem = nl.presets.look_ahead(length)
    return nl.solve(problem, nl.Godunov(), [0.1], cells=36, dt=0.01, reach=0.3, **options).mass[0]


def test_a_batch_of_symbolic_size_or_over_several_devices_stays_whole(monkeypatch):
    monkeypatch.setattr(scheduler, "SHARED_BYTES", 1)
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b"), float)
    assert "tensor<?x36xf64>" in jax.export.export(jax.jit(jax.vmap(mass)))(batch).mlir_module()
    monkeypatch.setattr(jax, "local_device_count", lambda: 2)
    assert "stablehlo.gather" not in jax.jit(jax.vmap(mass)).lower(np.full(5, 0.1)).as_text()


def test_checkify_sees_into_a_run():
    def record(t, rho):
        checkify.check(rho.max() < 0.1, "too dense")
        return t

    error, _ = checkify.checkify(lambda length: mass(length, record=record))(0.1)
    assert "too dense" in error.get()
