import jax
import numpy as np

import nlcl_jax as nl
from nlcl_jax.numerics.stepping import pieces


def test_a_batch_in_uneven_pieces_equals_its_members_and_keeps_its_derivative(monkeypatch):
    monkeypatch.setattr(pieces, "_CELLS", 3 * 37)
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
