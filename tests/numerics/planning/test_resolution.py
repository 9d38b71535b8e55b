"""What is said before a run. No run is made, so almost nothing is compiled."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.numerics.planning.arguments import plan_run
from nlcl_jax.numerics.planning.resolution import Resolution

ROAD = nl.Problem(
    lambda t, x, rho: rho, lambda r: 1 - r, nl.LookAhead(0.1), nl.Steps((0.1, 0.6, 0.4)), (0.0, 1.0)
)
ROOM = nl.Problem(ROAD.flux, lambda r: (1.0, 0.0), nl.Dirac(), 0.3, ((0, 1), (0, 1)))
DIRAC = {"kernel": nl.Dirac()}


def planned(problem, cells=20, scheme=None, dt=0.01, end=1.0):
    plan = plan_run(problem, scheme or nl.Godunov(), cells, None, "auto", None)
    Resolution(plan.inputs, plan.layout, 0.0, end).check(dt)
    return 0.0 + sum(
        jnp.sum(leaf) for leaf in jax.tree.leaves(plan.inputs) if isinstance(leaf, jax.core.Tracer)
    )


def assert_said(words, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    said = [str(one.message) for one in caught]
    assert any(re.search(words, message) for message in said) if words else not said, said
    assert {one.filename for one in caught} <= {__file__}


TRANSFORMS = {
    "plain": lambda fn, p: fn(p),
    "grad": lambda fn, p: jax.jvp(lambda p: fn(jax.lax.stop_gradient(p)), (p,), (1.0,)),
    "vmap": lambda fn, p: jax.vmap(fn)(np.array([p, p])),
    "jit": lambda fn, p: jax.eval_shape(fn, p),
}
window = lambda x, middle, half: jnp.abs(x - middle) < half
flux = lambda factor: {"flux": lambda t, x, rho: rho * factor(x)}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(
    ("changes", "p", "words"),
    [
        (
            lambda p: {"boundary": nl.Inflow(lambda t: p * window(t, 0.505, 0.001))},
            2.0,
            "boundary.*pulse.*t = 0.50",
        ),
        (lambda p: flux(lambda x: 1.0 * ((x < p) | (x > p + 0.02))), 0.61, "flux has.*narrow"),
        (
            lambda p: {"initial": lambda x: p * jnp.exp(-(((x - 0.507) / 1e-4) ** 2))},
            0.5,
            "initial has a feature",
        ),
        (
            lambda p: {"speed": lambda r: p * jnp.where(r < 0.3, 1, 0.99)} | DIRAC,
            2.0,
            "speed jumps at the density 0.3",
        ),
        (lambda p: {"flux": lambda t, x, rho: jnp.where(rho < p, rho, 0.0)}, 0.2, "flux jumps"),
        (lambda p: flux(lambda x: jnp.where(window(x, 0.6, 0.1), 0.0, p)), 2.0, "leaks"),
        (lambda p: {"obstacles": nl.Obstacles(lambda x: window(x, p, 0.002))}, 0.51, "inside.*narrow wall"),
        (lambda p: flux(lambda x: jnp.where(window(x, 0.6, p), 0.5, 1.0)), 0.2, None),
        (lambda p: flux(lambda x: jnp.where((x > 0.5) & (x < p), 0.5, 1.0)), 0.8, None),
        (lambda p: {"source": lambda t, x, rho, r: p * window(x, 0.5, 0.01)}, 1.0, "source has.*narrow"),
        (lambda p: flux(lambda x: 2 + jnp.sin(p * x)), 3.0, None),
        (lambda p: flux(lambda x: jnp.where(window(x, 0.6, 0.1), p, 1.0)), 0.5, None),
        (lambda p: {"flux": lambda t, x, rho: jnp.where(rho < p, rho, p * (1 - rho) / (1 - p))}, 0.2, None),
        (lambda p: {"flux": lambda t, x, rho: jnp.where(rho < 0.9, p * rho, 0.0)}, 2.0, None),
    ],
)
def test_a_function_is_looked_at_however_it_is_traced(transform, changes, p, words):
    fn = lambda p: planned(ROAD.replace(**changes(p)), scheme=nl.LaxFriedrichs())
    assert_said(words, lambda: TRANSFORMS[transform](fn, p))


def test_a_sweep_plans_its_outermost_points_with_their_own_numbers():
    def fn(half, slow):
        calls.append(half)
        return {"sum": planned(ROAD.replace(**flux(lambda x: jnp.where(window(x, 0.62, half), slow, 1.0))))}

    calls = []
    assert_said(None, lambda: nl.sweep(fn, {"half": [0.1, 0.2], "slow": [0.5, 0.6]}))
    halves = np.where(np.arange(99) == 7, 0.001, 0.1)
    assert_said("narrow.*x = 0.6", lambda: nl.sweep(fn, {"half": halves, "slow": [0.5, 0.6]}))
    assert len(calls) < 20


def test_one_member_of_a_large_batch_is_found():
    fn = lambda half: planned(ROAD.replace(**flux(lambda x: jnp.where(window(x, 0.62, half), 0.5, 1.0))))
    assert_said("narrow.*x = 0.6", lambda: jax.vmap(fn)(np.where(np.arange(500) == 77, 0.001, 0.1)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("jam", "length"), [(1e-7, 1e6), (1e9, 1e-6)])
def test_what_is_said_does_not_depend_on_the_units(jam, length, dtype):
    def road(half, drop=1.0):
        slowed = lambda t, x, rho: jnp.where(window(x / length, 0.62, half), 0.5, 1.0) * law(rho / jam)
        law = lambda u: u * jnp.sqrt(1 - u) * jnp.where(u < 0.3, 1.0, drop)
        return ROAD.replace(
            flux=slowed, initial=nl.Steps((0, length / 2, dtype(0.4 * jam))), domain=(0, length), **DIRAC
        )

    assert_said(None, lambda: planned(road(0.1)))
    assert_said("narrow", lambda: planned(road(0.001)))
    assert_said("jumps", lambda: planned(road(0.1, 0.9)))


def test_where_nothing_moves_the_step_follows_the_units():
    still = lambda length: ROAD.replace(speed=lambda r: 0.0, domain=(0, length), **DIRAC)
    steps = [nl.default_dt(still(1.0), nl.Godunov(), cells=20, end=end) / end for end in (1e-6, 1.0, 1e6)]
    assert steps == pytest.approx([steps[1]] * 3)


DROP = np.array([[0, 0.3, 0.3, 0.6, 1], [1, 1, 0.8, 0.4, 0]])
metered = lambda switch: {"source": lambda t, x, rho, r: switch(x, rho, r)}


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            lambda p: metered(lambda x, rho, r: p * (r < 0.7) * window(x, 0.5, 0.1)),
            "source jumps at the density 0.7",
        ),
        (lambda p: metered(lambda x, rho, r: 1.0 * (rho > r)) | {"initial": p}, "source jumps"),
        (lambda p: {"speed": lambda r: 1 - jnp.floor(4 * r) / 4, "kernel": nl.LookAhead(p)}, "speed jumps"),
        (lambda p: {"sensed": lambda rho: 1.0 * (rho > 0.2), "diffusion": p}, "sensed jumps"),
        (lambda p: {"speed": lambda r: p * jnp.interp(r, *DROP)}, "speed jumps at the density 0.3"),
        (lambda p: {"speed": lambda r: jnp.where(r < p, 1.0, 0.5)}, "moves a jump"),
        (lambda p: flux(lambda x: jnp.where(x < p, 1.0, 0.5)), "moves a jump"),
        (lambda p: flux(lambda x: 1.0 + (x / p).astype(int)), "moves a jump"),
        (
            lambda p: flux(lambda x: jnp.arange(1.0, 7)[jnp.searchsorted(p * np.arange(5.0), x)]),
            "moves a jump",
        ),
        (lambda p: {"initial": lambda x: 0.4 * (x < p)}, "moves a jump"),
        (lambda p: {"obstacles": nl.Obstacles(lambda x: 0.2 - jnp.abs(x - p))}, "moves a jump"),
        (lambda p: flux(lambda x: jnp.where(x < 0.5, p, 1.0)), None),
        (lambda p: flux(lambda x: jnp.where(x < p, x, p) + jnp.hypot(x - p, 1.0)), None),
        (lambda p: {"speed": lambda r: jnp.where(r < p, 1.0, p * (1 - r) / (r * (1 - p)))}, None),
        (lambda p: {"speed": lambda r: jnp.where(r > 1e-9, p * jnp.tanh(r) / r, 0.0)}, None),
        (lambda p: metered(lambda x, rho, r: p * jnp.where(r > rho, rho, r) * (r - rho)), None),
    ],
)
def test_a_derivative_through_a_jump_is_named_and_one_through_a_kink_is_not(changes, words, traced):
    fn = lambda p: planned(ROAD.replace(**changes(p)))
    slope = lambda p: jax.jvp(fn, (p,), (1.0,))
    with jax.numpy_dtype_promotion("standard"):
        assert_said(words, lambda: jax.eval_shape(slope, 0.3) if traced else slope(0.3))
        assert_said(None, lambda: jax.eval_shape(fn, 0.3))


def turned(x, angle):
    u, v = x[0] - 0.513, x[1] - 0.492
    return u * np.cos(angle) + v * np.sin(angle), v * np.cos(angle) - u * np.sin(angle)


square = lambda x, angle: jnp.maximum(*map(jnp.abs, turned(x, angle))) < 0.17
door = lambda x, half: window(x[0], 0.5, 0.05) & ~window(x[1], 0.5, half)


@pytest.mark.parametrize(
    ("inside", "words"),
    [
        (lambda x: window(turned(x, 0.4)[0], 0, 0.02), "narrow wall"),
        (lambda x: window(jnp.hypot(*turned(x, 0)), 0.3, 1e-4), "narrow wall"),
        (lambda x: jnp.hypot(x[0] - 0.5, x[1] - 0.5) < 0.01, r"post near x = 0\.[45]"),
        (lambda x: x[0] > 0.99, "narrow wall"),
        (lambda x: door(x, 0.01), "narrow passage.*closed"),
        (lambda x: ~window(turned(x, 0.8)[0], 0, 0.02), "passage"),
        (lambda x: door(x, 0.06), "passage 0.12 wide.*cells are 0.1 wide.*1[67]%"),
        (lambda x: door(x[::-1], 0.09), "passage 0.18 wide at y.*cells are 0.2 wide"),
        (lambda x: x[0] + 1, "no cell is open"),
        (lambda x: door(x, 0.1), None),
        (lambda x: door(x, 0.102), None),
        *((lambda x, angle=angle: square(x, angle), None) for angle in (0.0, 0.2, 0.5, np.pi / 4)),
        (lambda x: jnp.abs(x[0] - 0.5) + jnp.abs(x[1] - 0.5) < 0.2, None),
        (lambda x: 0.2 - jnp.hypot(x[0] - 0.5, x[1] - 0.5), None),
        (lambda x: jnp.hypot(x[0] - 0.5, x[1] - 0.5) > 0.47, None),
        (lambda x: (jnp.abs(x[1] - 0.5) < 0.4 * (x[0] - 0.2)) & (x[0] < 0.6), None),
        (lambda x: (x[0] >= 1) | (x[1] <= 0), None),
    ],
)
def test_walls_and_passages_that_the_cells_get_wrong_are_named(inside, words):
    assert_said(words, lambda: planned(ROOM.replace(obstacles=nl.Obstacles(inside)), (20, 20)))


@pytest.mark.parametrize("cells", [(64, 32), (32, 16), (48, 24), (100, 50)])
def test_the_room_of_the_presets_is_silent(cells):
    assert_said(None, lambda: planned(nl.presets.room(), cells))


def test_the_corner_of_a_source_is_no_narrow_feature():
    for angle in (0.2, 0.5, np.pi / 4):
        room = ROOM.replace(source=lambda t, x, rho, r, angle=angle: jnp.where(square(x, angle), 1.0, 0.0))
        assert_said(None, lambda room=room: planned(room, (20, 20)))


def test_the_default_step_reads_only_open_faces():
    """The flow out of a point is singular on a wall, inside an obstacle, and at a corner of four cells."""
    step = lambda problem, cells: nl.default_dt(problem.replace(**DIRAC), nl.Godunov(), cells=cells, end=1.0)
    unit = step(ROAD.replace(speed=lambda r: 1.0), 20)
    radial = ROAD.replace(speed=lambda r: 1.0, boundary=(nl.Wall(), nl.Outflow()), **flux(lambda x: 1 / x))
    assert step(radial, 20) == pytest.approx(unit * 0.05)
    assert step(radial.replace(obstacles=nl.Obstacles(lambda x: x < 0.2)), 20) == pytest.approx(unit * 0.25)
    outward = lambda t, x, rho: rho * (x - 0.5) / jnp.hypot(*(x - 0.5))
    assert step(ROOM.replace(flux=outward, speed=lambda r: (1.0, 1.0)), (20, 20)) == pytest.approx(
        unit / 2, rel=0.01
    )
