"""Whether two ways of writing a model state the same one. Their functions are compared at random points."""

import dataclasses
from functools import partial

import jax
import numpy as np

import nlcl_jax as nl

POINTS = 2000


def _samples(model):
    """The arguments of a function, by the name of the field that holds it."""
    rng, ends = np.random.default_rng(0), np.array(model.domain)
    unit = lambda *shape: rng.uniform(0, 1.2, (POINTS, *shape))
    t, x, own = 10 * unit(), rng.uniform(*ends.T, (POINTS, *ends.shape[:-1])), unit()
    found = {"flux": (t, x, own), "initial": (x,), "inside": (x,), "value": (t, x), "rate": (t,)}
    found |= {"diffusion": found["flux"]}
    found |= {"profile": (own / 1.2,), "fn": (unit(*x.shape[1:]) - 0.6,), "kernel": (t, x)}
    if isinstance(model, nl.Problem):
        return found | {"speed": (own,), "sensed": (own,), "source": (t, x, own, unit())}
    rho = {name: unit() for name in sorted(model.species)}
    c = {
        name: 2 * unit(*x.shape[1:]) - 1.2 if model.averages[name].gradient else unit()
        for name in sorted(model.averages)
    }
    return found | {"speed": (t, x, c), "sensed": (t, x, rho), "source": (t, x, rho, c)}


def _described(part, samples, numbers, field=None):
    """The kinds and settings of `part` as plain data. Its numbers and sampled functions go into `numbers`."""
    again = partial(_described, samples=samples, numbers=numbers)
    if callable(part) and field in samples and not isinstance(part, nl.Steps):
        numbers.extend(jax.tree.leaves(jax.vmap(part)(*samples[field])))
        return "function"
    if field in ("initial", "value", "rate") and isinstance(part, float | int | np.number):  # a constant
        numbers.append(np.full(POINTS, part))
        return "function"
    if isinstance(part, dict):
        return {key: again(part[key]) for key in sorted(part)}
    if isinstance(part, tuple | list):
        return [again(item, field=field) for item in part]
    if dataclasses.is_dataclass(part):
        fields = dataclasses.fields(part)
        return type(part), {one.name: again(getattr(part, one.name), field=one.name) for one in fields}
    if part is None or isinstance(part, str | bool):
        return part
    numbers.append(part)
    return "number"


def assert_same_model(first, second):
    samples, kinds = _samples(first), []

    @jax.jit
    def sampled(samples):
        both = [], []
        kinds.extend(map(_described, (first, second), (samples, samples), both))
        return both

    ours, theirs = sampled(samples)
    assert kinds[0] == kinds[1]
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(
            np.array(one, float), np.array(other, float), 1e-13, 1e-13, equal_nan=False
        )
