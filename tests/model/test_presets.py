import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlcl_jax as nl
from nlcl_jax.model.equations import equations_of, kernels_of, species_of


@pytest.mark.parametrize("name", nl.presets.__all__)
def test_a_preset_pickles(name):
    preset = getattr(nl.presets, name)
    problem = preset(*(0.9 * value if isinstance(value, float) else value for value in preset.__defaults__))
    copy = pickle.loads(pickle.dumps(problem))
    (numbers, program), (wanted, same) = (jax.tree.flatten(equations_of(p, float)) for p in (copy, problem))
    assert program == same
    np.testing.assert_equal(numbers + jax.tree.leaves(copy), wanted + jax.tree.leaves(problem))


def test_a_stepper_pickles():
    step = nl.stepper(nl.presets.look_ahead(vmax=0.7), nl.Godunov(), cells=20, dt=0.01)
    assert np.array_equal(pickle.loads(pickle.dumps(step))(step.initial), step(step.initial))


def test_the_parameters_of_a_law_are_not_leaves():
    assert jax.tree.leaves(nl.presets.look_ahead(0.2, vmax=0.7)) == [0.2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", nl.presets.__all__)
def test_every_number_of_a_preset_may_be_traced_and_reaches_the_model(name):
    preset = getattr(nl.presets, name)
    defaults = {key: item.default for key, item in inspect.signature(preset).parameters.items()}
    numbers = {key: np.float32(value) for key, value in defaults.items() if key != "shape"}

    def leaves(numbers):
        problem = preset(**numbers)
        x = jnp.zeros(np.shape(problem.domain)[:-1], "float32")
        data = [one.initial(x) for one in species_of(problem) if callable(one.initial)]
        kernels = [kernel.traced() for kernel in kernels_of(problem).values()]
        return jax.tree.leaves((problem, equations_of(problem, np.float32), data, kernels))

    program = jax.make_jaxpr(leaves)(numbers).jaxpr
    used = [*program.outvars, *(atom for equation in program.eqns for atom in equation.invars)]
    assert all(any(argument is atom for atom in used) for argument in program.invars)
