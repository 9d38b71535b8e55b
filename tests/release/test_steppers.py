"""A stepper that a release has pickled takes the step that it took then. Never write the pinned archive again."""

import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

ARCHIVE = zipfile.Path(Path(__file__).with_name("steppers-c0a434d.zip"))


@pytest.mark.parametrize("name", [path.name for path in ARCHIVE.iterdir()])
def test_a_pickled_stepper_takes_its_step(name):
    step, expected = pickle.loads((ARCHIVE / name).read_bytes())
    found = jax.tree.leaves(step.density(step(step.initial)))
    np.testing.assert_allclose(found, jax.tree.leaves(expected), rtol=0, atol=1e-12, equal_nan=False)
