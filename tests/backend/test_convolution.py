from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.backend.convolution.line import METHODS, Direct, Fourier, Shifts, choose
from nlcl_jax.backend.convolution.plateau import Plateau
from nlcl_jax.backend.convolution.shifts import correlate
from nlcl_jax.model.equations import equations_of
from nlcl_jax.numerics.mesh.grid import Grid, Window
from nlcl_jax.numerics.operators.averages import AverageEntry, ConvolutionPlan, FieldAverages


@pytest.mark.parametrize(("taps", "outputs"), [(2, 4), (17, 16), (33, 1001), (200, 7), (700, 16_386)])
@pytest.mark.optimised
def test_every_method_equals_numpy_in_a_batch(taps, outputs):
    rng = np.random.default_rng(taps)
    weights, u = rng.normal(size=(2, taps)) / taps, rng.normal(size=(2, outputs + taps - 1))
    methods = [method for method in METHODS.values() if method is not Shifts or taps < 50]

    def apply(convolution, u):
        return convolution(jnp.pad(u, (0, convolution.inputs - u.size), constant_values=1.0))

    results = jax.jit(jax.vmap(lambda w, u: [apply(method(w, outputs), u) for method in methods]))(weights, u)
    expected = [np.correlate(row, w, "valid") for row, w in zip(u, weights, strict=True)]
    for result in results:
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("stride", [1, 3])
def test_idle_and_strided_weights_have_the_values_and_derivatives_of_indexing(stride):
    rng = np.random.default_rng(0)
    idle = np.array([[9, 4], [6, 11]], np.int32)
    live = (np.arange(45) >= idle[:, :1]) & (np.arange(45) < 45 - idle[:, 1:])
    u, w = rng.normal(size=(2, 50 + 44 * stride)), rng.normal(size=(2, 45))

    def derivatives(apply):
        loss = lambda u, w, live, idle: jnp.sin(apply(u, jnp.where(live, w, 0), idle)).sum()
        return jax.tree.leaves(jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))(u, w, live, idle))

    found = derivatives(lambda u, w, idle: correlate(u, w, 50, idle if stride == 1 else None, stride))
    expected = derivatives(lambda u, w, _: u[np.arange(50)[:, None] + stride * np.arange(45)] @ w)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-12)


def box(width):
    return nl.Box(-width, 0.1 - width / 2)


@pytest.mark.parametrize(
    ("scheme", "kind"),
    [(nl.LaxFriedrichs(0.3), nl.LookAhead), (nl.Muscl(), nl.LookAhead), (nl.Muscl(), box), (nl.Weno5(), box)],
)
def test_methods_that_follow_the_support_agree_with_the_direct_one_and_keep_vacuum(scheme, kind):
    problem = nl.presets.look_ahead()
    equations = equations_of(problem, float)
    grids, rng = (Grid(0.0, 1.0, 100),), np.random.default_rng(1)
    u = np.r_[np.zeros(70), rng.random(130)]

    def averages(name, width):
        method = {"direct": Direct, "shifts": Shifts, "auto": Fourier}[name]
        entries = AverageEntry(0, 0, 0), AverageEntry(0, 0, None)
        spread = scheme.spread() + scheme.profile.spread
        plan = ConvolutionPlan(0, entries, (Window(14, 44),), method, 1, spread, name == "auto")
        field = FieldAverages(plan, equations, [kind(width)], grids, scheme.profile, scheme.reweigh, float)
        assert isinstance(field.shared, Plateau) == (name == "auto")
        apply = lambda filters: jnp.stack([w(u[: w.inputs]) for w in filters])
        faces, cells = field.convolutions
        return jnp.concatenate(
            [apply(faces), (jax.vmap(apply)(cells)[:, 0] if scheme.order == 5 else apply(cells))]
        )

    def each(width):
        return [jax.jvp(partial(averages, name), (width,), (1.0,)) for name in ("direct", "auto", "shifts")]

    direct, *others = jax.jit(jax.vmap(each))(np.array([0.004, 0.03, 0.1, 0.2, 0.237, 0.4]))
    for values, slopes in others:
        np.testing.assert_allclose(values, direct[0], rtol=0, atol=1e-13)
        np.testing.assert_allclose(slopes, direct[1], rtol=0, atol=1e-10)
        assert not np.any(values[..., :10])


def test_whole_runs_agree():
    problem = nl.presets.local_limit(0.1)
    runs = [nl.solve(problem, nl.LaxFriedrichs(), [0.5], cells=100, convolution=name).rho for name in METHODS]
    assert np.ptp(runs, axis=0).max() < 1e-12


def test_auto_chooses_by_size():
    assert [choose("auto", taps) for taps in (4, 30, 1000)] == [Shifts, Shifts, Fourier]


@pytest.mark.parametrize(("taps", "outputs", "spare"), [(3, 50, 0), (5, 1001, 90), (37, 4, 2), (6, 6, 0)])
def test_a_correlation_has_the_first_and_second_derivatives_of_indexing(taps, outputs, spare):
    rng = np.random.default_rng(taps)
    u, w = rng.normal(size=(2, outputs + taps - 1 + spare)), rng.normal(size=taps)
    index = np.arange(outputs)[:, None] + np.arange(taps)

    def derivatives(apply):
        first = jax.grad(lambda u, w: jnp.sin(apply(u, w)).sum(), (0, 1))
        second = jax.grad(lambda u, w: sum(jnp.sum(part**2) for part in first(u, w)), (0, 1))
        return jax.tree.leaves(jax.jit(jax.vmap(lambda u: (first(u, w), second(u, w))))(u))

    found, expected = (
        derivatives(lambda u, w: correlate(u, w, outputs)),
        derivatives(lambda u, w: u[index] @ w),
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-12 * np.abs(b).max())


@pytest.mark.parametrize(
    ("scheme", "speed"),
    [
        (nl.LaxFriedrichs(), lambda r: 1 - r**1.5),
        (nl.LaxFriedrichs(), lambda r: (1 - r) ** 1.5),
        (nl.Godunov(), lambda r: 1 - jnp.sqrt(r)),
        (nl.Weno5(), lambda r: 1 - r**1.5),
    ],
)
def test_fft_rounding_gives_no_nan_in_vacuum_or_in_a_jam(scheme, speed):
    problem = nl.presets.local_limit().replace(speed=speed, kernel=nl.LookAhead(0.2, "linear"))
    runs = [nl.solve(problem, scheme, [0.1], cells=100, convolution=name).rho for name in ("fft", "direct")]
    np.testing.assert_allclose(*runs, rtol=0, atol=1e-7)  # the root of a rounding error


def test_truly_negative_averages_are_not_hidden():
    problem = nl.presets.local_limit().replace(
        speed=lambda r: 1 - r**1.5, initial=nl.Steps((-1.5, -1, -0.01))
    )
    with pytest.raises(nl.SolveError, match="non_finite"):
        nl.solve(problem, nl.LaxFriedrichs(), [0.1], cells=100, dt=1e-3)


def test_dirac_keeps_both_its_halves_among_many_idle_weights():
    problem = nl.presets.local_limit().replace(kernel=nl.Dirac())
    run = partial(nl.solve, problem, nl.LaxFriedrichs(), [0.01], cells=100, dt=1e-3, convolution="shifts")
    np.testing.assert_allclose(run(reach=0.5).rho, run().rho, rtol=0, atol=1e-14)
