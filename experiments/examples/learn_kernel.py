"""Learn a kernel's shape and a neural speed law from snapshots of the density. docs/learning.md explains it."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import nlcl_jax as nl

CELLS, DT, TIMES = 160, 0.0025, [0.05, 0.1]
REACH, PIECES = 0.2, 32  # the kernel looks at most this far ahead, and has one weight for each cell there

TRUE_KERNEL = nl.LookAhead(0.18, "quadratic")
true_speed = lambda r: (1 - r) ** 2


def snapshots(kernel, speed, initial):
    problem = nl.Problem(lambda t, x, rho: rho, speed, kernel, initial, (0.0, 1.0), nl.Periodic())
    return nl.solve(problem, nl.Godunov(), TIMES, cells=CELLS, dt=DT).rho


def make_data(count, seed):
    """Platoons of random density on a ring road, and what the true model makes of each."""
    rng = np.random.default_rng(seed)
    platoon = np.cumsum(rng.random((count, CELLS)) < 0.08, axis=1)
    levels = rng.uniform(0.1, 0.9, (count, 1)) + rng.uniform(-0.4, 0.4, (count, CELLS + 1))
    initial = np.take_along_axis(levels, platoon, axis=1).clip(0, 1)
    return nl.sweep(
        lambda initial: {"rho": snapshots(TRUE_KERNEL, true_speed, initial)},
        points={"initial": initial},
        dims={"initial": "x", "rho": ("t", "x")},
        coords={"t": TIMES, "x": (np.arange(CELLS) + 0.5) / CELLS},
    )


class Model(eqx.Module):
    logits: jax.Array
    network: eqx.nn.MLP

    def __init__(self, key):
        self.logits = jnp.zeros(PIECES)
        self.network = eqx.nn.MLP("scalar", "scalar", width_size=8, depth=1, activation=jnp.tanh, key=key)

    def kernel(self):
        return nl.Tabulated(jax.nn.softmax(self.logits), -REACH, 0.0)

    def speed(self, r):
        """Between 0 and 1.2, so that no step of the training makes `DT` unstable."""
        return 1.2 * jax.nn.sigmoid(self.network(4 * r - 2))


def loss(model, initial, observed):
    predicted = jax.vmap(lambda one: snapshots(model.kernel(), model.speed, one))(initial)
    return jnp.mean((predicted - observed) ** 2)


def train(data, steps, batch=8):
    """Adam on random minibatches. Returns the model, and the loss of each step."""
    model = Model(jax.random.key(0))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps), b2=0.95)
    state = optimiser.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def step(model, state, initial, observed):
        value, slopes = eqx.filter_value_and_grad(loss)(model, initial, observed)
        updates, state = optimiser.update(slopes, state)
        return eqx.apply_updates(model, updates), state, value

    initial, observed, losses = data["initial"].values, data["rho"].values, []
    for rows in np.random.default_rng(0).integers(len(initial), size=(steps, batch)):
        model, state, value = step(model, state, initial[rows], observed[rows])
        losses.append(float(value))
    return model, np.array(losses)


def draw(model, losses, path):
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    x, r = np.linspace(-REACH, 0, 801)[1:-1], np.linspace(0, 1, 101)
    left.plot(x, TRUE_KERNEL.density(x), "k--", label="true")
    left.plot(x, model.kernel().density(x), label="learned")
    left.set(xlabel="x", ylabel="η(x)", title="Kernel")
    left.legend()
    middle.plot(r, true_speed(r), "k--", r, jax.vmap(model.speed)(r))
    middle.set(xlabel="average density r", ylabel="v(r)", title="Speed law")
    right.semilogy(losses, linewidth=0.5)
    right.set(xlabel="step", ylabel="mean squared error", title="Loss of each minibatch")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)
    print(f"wrote {path}")


def main(steps=800, folder=Path("figures")):
    data = make_data(288, seed=1)
    model, losses = train(data.isel(point=slice(256)), steps)
    unseen = data.isel(point=slice(256, None))
    error = float(eqx.filter_jit(loss)(model, unseen["initial"].values, unseen["rho"].values)) ** 0.5
    x = np.linspace(-REACH, 0, 4001)
    distance = float(np.abs(np.diff(model.kernel().cdf(x) - TRUE_KERNEL.cdf(x))).sum())
    print(
        f"kernel: {distance:.1%} from the true one in L1; density on unseen data: {error:.1e} root mean square"
    )
    draw(model, losses, folder / "learn_kernel.png")
    return distance, error


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
