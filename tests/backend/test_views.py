import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

from nlcl_jax.backend.views import frames, join, materialise, part


@pytest.mark.parametrize(
    "shape", [(1, 7, 7, 3), (3, 5, 8, 1), (2, 20, 3, 0), (12, 7, 3, 0), (11, 6, 3, 2), (2, 1, 39, 0)]
)
def test_frames_and_their_transpose_are_those_of_indexing(shape):
    count, length, hop, start = shape
    index = start + hop * np.arange(count)[:, None] + np.arange(length)
    u = np.random.default_rng(0).normal(size=(40, 2))
    both = jax.vmap(lambda u: (frames(u, *shape), jax.jacrev(lambda u: frames(u, *shape))(u)), in_axes=1)
    values, jacobian = jax.jit(both)(u)
    np.testing.assert_array_equal(values, u.T[:, index])
    np.testing.assert_array_equal(jacobian[1], np.eye(40)[index])


def test_a_join_of_batched_and_fixed_parts_transposes_to_slices():
    u, fixed = np.arange(6.0).reshape(2, 3), np.array([7.0])
    joined = lambda u: join(fixed, materialise(2 * u), u[:0], u)
    values, jacobian = jax.jit(jax.vmap(lambda u: (joined(u), jax.jacrev(joined)(u))))(u)
    np.testing.assert_array_equal(values, np.c_[[7, 7], 2 * u, u])
    np.testing.assert_array_equal(jacobian[1], np.r_[np.zeros((1, 3)), 2 * np.eye(3), np.eye(3)])


def test_a_batch_keeps_an_explicit_sharding():
    energy = lambda u: (join(np.ones(2), materialise(part(u, 1, 2))) ** 2).sum()
    with jax.set_mesh(jax.make_mesh((1,), ("i",), (AxisType.Explicit,), devices=jax.devices()[:1])):
        slopes = jax.jit(jax.vmap(jax.grad(energy)))(jax.device_put(np.ones((2, 4)), PartitionSpec("i")))
    np.testing.assert_array_equal(slopes, [[0, 2, 2, 0]] * 2)


def test_zeros_follow_the_end():
    np.testing.assert_array_equal(jax.jit(lambda u: frames(u, 3, 1, 2, 1))(np.arange(4.0)), [[1], [3], [0]])
