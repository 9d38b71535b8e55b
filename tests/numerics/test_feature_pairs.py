"""Features in pairs, over random cases: Godunov's scheme equals a plain NumPy solver, and every scheme has the
symmetries of the equation.

A program takes a whole batch of cases, so more cases cost little. NLCL_CASES=200 tries every pair with so many.
"""

import itertools
import os
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from tests.reference import bump_cdf

CASES = int(os.environ.get("NLCL_CASES", 0))
CELLS, STEPS = 24, 30
H, DT = 1 / CELLS, 0.1 / CELLS
SWITCHES = (
    "source",
    "diffusion",
    "species",
    "gradient",
    "obstacles",
    "tolerance",
    "float32",
    "t",
    "x",
    "curved",
)
ENDS = "ring", "open", "prescribed", "walls", "inflow"


def covering():
    """Few combinations that hold between them every two features, with the richest first."""
    pairs = lambda row: set(itertools.combinations(sorted(row), 2))
    rng, found = np.random.default_rng(0), []
    missing = {pair for end in ENDS for pair in pairs((end, *SWITCHES))}
    while missing:
        tried = [
            (str(rng.choice(ENDS)), *map(str, rng.choice(SWITCHES, 6, replace=False))) for _ in range(50)
        ]
        found.append(max(tried, key=lambda row: len(pairs(row) & missing)))
        missing -= pairs(found[-1])
    return found


def random_cases(count, seed, dtype):
    """Vacuum, jam and densities between, in units of density from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    levels = rng.choice([0.0, 1.0, -1.0], (count, 2, 6), p=[0.25, 0.25, 0.5])
    levels = np.where(levels < 0, rng.uniform(size=levels.shape), levels).repeat(CELLS // 6, axis=2)
    cases = {
        "levels": levels,
        "jam": 10 ** rng.uniform(-6, 6, count),
        "beyond": rng.uniform(size=(count, 2)),
        "length": rng.uniform(0.02, 0.25, count),
        "vmax": rng.uniform(-1, 1, (count, 2)),
        "ramp": rng.uniform(0.2, 0.6, count),
        "epsilon": rng.uniform(0, 0.01, count),
        "side": np.ones(count),  # −1 for the mirror image
        "shift": np.zeros(count),  # round a ring
    }
    return {name: values.astype(dtype) for name, values in cases.items()}


def model(xp, case, features):
    """The laws of a case, for NumPy or for jax.numpy. The ramp is apart from `rest`, the source without it."""
    jam, side, has = case["jam"], case["side"], features.__contains__
    place = lambda x: (0.5 + side * (x - case["shift"] - 0.5)) % 1 if has("ring") else 0.5 + side * (x - 0.5)

    def speed(i, t, x, c, slope):
        v = case["vmax"][i] * (1 - c / jam / 2) * side - (0.02 * slope / jam if has("gradient") else 0)
        v = v * (1 + xp.sin(40 * t) / 3) if has("t") else v
        return v * (1 + xp.cos(2 * np.pi * place(x)) / 3) if has("x") else v

    return SimpleNamespace(
        species=range(1 + has("species")),
        flux=lambda rho: rho * (1 - rho / jam) if has("curved") else rho,
        speed=speed,
        rest=lambda i, rho: (rho[-1 - i] - rho[i]) - 0.5 * rho[i] ** 2 / jam,
        ramp=lambda x: (place(x) > case["ramp"]) & (place(x) < case["ramp"] + 0.13),
        solid=lambda x: xp.abs(place(x) - 0.75) < 1.1 * H,
        outside=lambda end, t: case["beyond"][end] * jam * (1 - has("t") * 2 * t),
    )


def solved(case, features, scheme, times=(STEPS * DT,), start=0.0, metre=1.0, second=1.0):
    """In units in which the road is `metre` long, and a step takes `second`·DT."""
    laws, has, jam, side = model(jnp, case, features), features.__contains__, case["jam"], case["side"]
    names, speed = ["a", "b"][: len(laws.species)], metre / second
    end = lambda k: jnp.where(side > 0, *case["beyond"][:: 1 - 2 * k]) * jam
    given = lambda k: (lambda t, x: end(k) * (1 - 2 * t / second)) if has("t") else end(k)
    sides = {
        "ring": lambda k: nl.Periodic(),
        "open": lambda k: nl.Outflow(),
        "prescribed": lambda k: nl.Prescribed(given(k)),
        "walls": lambda k: nl.Wall(end(k)),
        "inflow": lambda k: nl.Inflow(0.02 * speed * end(k)),
    }[features[0]]

    def source(i, t, x, rho, c):
        own = [rho[name] for name in names]
        return (laws.rest(i, own) + jnp.where(laws.ramp(x / metre), jam - own[i], 0)) / second

    species = {
        name: nl.Species(
            flux=lambda t, x, rho: laws.flux(rho),
            speed=lambda t, x, c, i=i: (
                speed * laws.speed(i, t / second, x / metre, c["c"], metre * c.get("g", 0))
            ),
            initial=case["levels"][i] * jam,
            source=partial(source, i) if has("source") else None,
            diffusion=case["epsilon"] * metre * speed if has("diffusion") else 0.0,
        )
        for i, name in enumerate(names)
    }
    ahead = -side * case["length"] * metre
    averages = {"c": nl.Average(nl.Bump(jnp.minimum(ahead, 0), jnp.maximum(ahead, 0)))}
    averages |= (
        {"g": nl.Average(nl.Bump(-0.2 * metre, 0.2 * metre), gradient=True)} if has("gradient") else {}
    )
    obstacles = nl.Obstacles(lambda x: laws.solid(x / metre), 0.5 * jam) if has("obstacles") else None
    system = nl.System(species, averages, (0.0, metre), (sides(0), sides(1)), obstacles)
    options = {"tolerance": 1e-7, "convolution": "fft"} if has("tolerance") and not has("float32") else {}
    times, options = np.multiply(times, second), options | {"start": start * second, "reach": 0.25 * metre}
    run = nl.solve(system, scheme, times, cells=CELLS, dt=DT * second, **options)
    return jnp.stack([run.rho[name] for name in names], axis=1) / jam, run.status.code


def in_numpy(case, features):
    """Godunov's scheme, as the manual states it."""
    case = {name: np.asarray(value, float) for name, value in case.items()}
    laws, has, jam, m = model(np, case, features), features.__contains__, case["jam"], 8
    faces, offsets = H * np.arange(CELLS + 1), H * np.arange(-m, m + 1)
    weights = np.diff(bump_cdf(-case["length"], 0)(offsets))
    eta = np.maximum(1 - (offsets / 0.2) ** 2, 0) ** 2.5 * 16 / (5 * np.pi * 0.2)
    solid = laws.solid(faces[:-1] + H / 2) & has("obstacles")
    shut = np.r_[has("walls") | has("inflow"), solid, has("walls") | has("inflow")]
    closed = shut[:-1] | shut[1:]
    on_ramp = (
        np.clip(case["ramp"] + 0.13, faces[:-1], faces[1:]) - np.clip(case["ramp"], faces[:-1], faces[1:])
    ) / H
    rho = [np.where(solid, 0, case["levels"][i] * jam) for i in laws.species]
    for t in DT * np.arange(STEPS):
        beyond = [laws.outside(k, t * has("prescribed")) * (not has("inflow")) for k in (0, 1)]
        mode = (
            {"mode": "wrap"}
            if has("ring")
            else {"mode": "edge"}
            if has("open")
            else {"constant_values": beyond}
        )
        padded = [np.pad(np.where(solid, 0.5 * jam, u), m, **mode) for u in rho]
        c, slope = (np.convolve(sum(padded), w, "valid") for w in (weights, np.diff(eta)))
        after = []
        for i, u in enumerate(padded):
            left, right, v = u[m - 1 : -m], u[m : 1 - m], laws.speed(i, t, faces, c, slope)
            top = np.clip(jam / 2, np.minimum(left, right), np.maximum(left, right))
            tried = v * laws.flux(np.array([left, right, top]))
            flux = np.where(left <= right, tried.min(axis=0), tried.max(axis=0))
            halves = np.r_[1 + has("prescribed"), np.ones(CELLS - 1), 1 + has("prescribed")]
            flux = np.where(
                closed, 0, flux - has("diffusion") * case["epsilon"] * halves * (right - left) / H
            )
            if has("inflow"):
                flux[[0, -1]] = 0.02 * jam * case["beyond"] * [1, -1]
            source = np.where(solid, 0, laws.rest(i, rho) + on_ramp * (jam - rho[i])) * has("source")
            after.append(rho[i] + DT * (source - np.diff(flux) / H))
        rho = after
    return np.array(rho) / jam


ROWS = covering()
QUICK = [
    ("prescribed", "source", "diffusion", "species", "t", "curved"),
    ("ring", "gradient", "obstacles", "float32", "x", "source"),
]
name = lambda row: row if isinstance(row, str) else "-".join(row)


def batch(features, scheme, cases, **options):
    """The densities as [case, time, species, cell], and which cases ran. An Inflow may be over capacity."""
    rho, codes = jax.device_get(
        jax.jit(jax.vmap(lambda case: solved(case, features, scheme, **options)))(cases)
    )
    assert set(codes) <= ({0, 12} if "inflow" in features else {0}), codes
    assert (codes == 0).any()
    return rho, codes == 0


def allowed(features):
    return 3e-5 if "float32" in features else 1e-5 if "tolerance" in features else 1e-11


def cases_for(features, count):
    return random_cases(
        CASES or count, len(name(features)), "float32" if "float32" in features else "float64"
    )


@pytest.mark.optimised
@pytest.mark.parametrize("features", QUICK + ROWS * bool(CASES), ids=name)
def test_godunov_equals_a_numpy_solver(features):
    cases = cases_for(features, 12)
    rho, ran = batch(features, nl.Godunov(), cases)
    for k in np.flatnonzero(ran):
        expected = in_numpy({key: values[k] for key, values in cases.items()}, features)
        np.testing.assert_allclose(rho[k, 0], expected, rtol=0, atol=allowed(features))


SCHEMES = "Muscl", "Weno5", "Godunov", "LaxFriedrichs"
SYMMETRIC = [("Muscl", ("ring", "source", "x", "curved"))]


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("scheme", "features"), SYMMETRIC + list(zip(itertools.cycle(SCHEMES), ROWS)) * bool(CASES), ids=name
)
def test_the_answer_survives_a_mirror_a_shift_other_units_and_a_restart(scheme, features):
    scheme, cases, ring = getattr(nl, scheme)(), cases_for(features, 8), "ring" in features
    levels, half, end = cases["levels"], STEPS // 2 * DT, STEPS * DT
    changed = [
        cases | {"levels": levels[..., ::-1], "side": -cases["side"]},
        cases | {"levels": np.roll(levels, 5 * ring, -1), "shift": cases["shift"] + 5 * H * ring},
        cases | {"jam": cases["jam"][::-1]},
    ]
    rho, ran = batch(
        features, scheme, jax.tree.map(lambda *each: np.concatenate(each), cases, *changed), times=[half, end]
    )
    (plain, mirrored, shifted, denser), ran = np.split(rho, 4), np.split(ran, 4)
    np.testing.assert_array_equal(ran[1:], [ran[0]] * 3)
    middle = np.resize(np.nan_to_num(plain[:, 0]).swapaxes(0, 1), (2, len(plain), CELLS)).swapaxes(0, 1)
    later = batch(features, scheme, cases | {"levels": middle}, start=half, metre=250.0, second=1e-3)[0]
    # Weno5 takes its bounds from the datum, and those of a restart are closer.
    restarted = [] if isinstance(scheme, nl.Weno5) and "source" not in features else [later]
    for other in (mirrored[..., ::-1], np.roll(shifted, -5 * ring, -1), denser, *restarted):
        np.testing.assert_allclose(other[ran[0], -1], plain[ran[0], -1], rtol=0, atol=30 * allowed(features))


@pytest.mark.parametrize("scheme", SCHEMES if CASES else ["Godunov"])
def test_a_transposed_plane_gives_the_transposed_answer(scheme):
    def final(levels, heading, swapped):
        turned = lambda pair: jnp.where(swapped, pair[::-1], pair)
        ramp = lambda x: (turned(x)[0] > 0.31) & (turned(x)[1] < 0.57)
        walkers = nl.Species(
            flux=lambda t, x, rho: rho * (1 - rho),
            speed=lambda t, x, c: turned(heading * (1 + turned(x)[0] / 2)) - 0.05 * c["slope"],
            initial=jnp.where(swapped, levels.T, levels),
            source=lambda t, x, rho, c: ramp(x) * (1 - rho["u"]),
            diffusion=0.01,
        )
        slope = nl.Average(nl.Radial(lambda s: (1 - s * s) ** 3, 0.3), gradient=True)
        pillar = nl.Obstacles(lambda x: (jnp.abs(turned(x) - jnp.array([0.625, 0.375])) < 0.125).all(), 1.0)
        room = nl.System(
            {"u": walkers},
            {"slope": slope},
            ((0, 1), (0, 1)),
            ((nl.Prescribed(0.3), nl.Wall(0.3)),) * 2,
            pillar,
        )
        rho = nl.solve(room, getattr(nl, scheme)(), [0.1], cells=(8, 8), dt=0.01).rho["u"][0]
        return jnp.where(swapped, rho.T, rho)

    rng, count = np.random.default_rng(1), CASES or 4
    cases = rng.uniform(-0.3, 1.3, (count, 8, 8)).clip(0, 1), rng.uniform(-0.5, 0.5, (count, 2))
    rho = jax.jit(jax.vmap(final))(
        *(np.concatenate([one, one]) for one in cases), np.arange(2 * count) >= count
    )
    assert np.isfinite(rho).all()
    np.testing.assert_allclose(rho[count:], rho[:count], rtol=0, atol=1e-7)


def test_a_past_a_varying_kernel_and_a_degenerate_diffusion_together_keep_the_symmetries():
    def final(rho, way, shift, jam):
        phase = lambda t, x: jnp.sin(2 * jnp.pi * (way * (x - shift) - t))

        def kernel(t, x):
            far = -way * (0.15 + 0.05 * phase(t, x))
            return nl.Box(jnp.minimum(far, 0.0), jnp.maximum(far, 0.0))

        problem = nl.Problem(
            flux=lambda t, x, rho: rho,
            speed=lambda c: way * (1 - c / jam),
            kernel=kernel,
            initial=jam * rho,
            domain=(0, 1),
            boundary=nl.Periodic(),
            diffusion=lambda t, x, rho: jnp.where(rho > 0.4 * jam, 0.02, 0.0),
            delay=2.3 * DT,
            memory=4 * DT,
        )
        return nl.solve(problem, nl.Godunov(), [STEPS * DT], cells=CELLS, dt=DT, reach=0.2).rho[0] / jam

    final, rho = jax.jit(final), np.random.default_rng(0).random(CELLS)
    plain = np.asarray(final(rho, 1.0, 0.0, 1.0))
    assert plain.min() >= 0 and plain.sum() == pytest.approx(rho.sum()) and np.abs(plain - rho).max() > 0.1
    np.testing.assert_allclose(final(rho[::-1], -1.0, 0.0, 1.0), plain[::-1], atol=1e-12)
    np.testing.assert_allclose(final(np.roll(rho, 5), 1.0, 5 * H, 1.0), np.roll(plain, 5), atol=1e-12)
    np.testing.assert_allclose(final(rho, 1.0, 0.0, 1e-7), plain, atol=1e-12)
