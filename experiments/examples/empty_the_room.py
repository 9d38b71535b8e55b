"""Empty a room sooner, by gradient descent on how strongly people keep away from each other and from the walls.

With too little they press against the column and the partition. With too much they hold each other back.
"""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import nlcl_jax as nl

TIMES = np.linspace(0, 8, 81)
GUESS, RATE, STEPS = 0.1, 0.1, 12


@partial(jax.jit, static_argnums=1)
@partial(jax.value_and_grad, has_aux=True)
def evaluate(avoid, per_unit):
    """The time until 99% have left, and the share that is still inside at each time."""
    run = nl.solve(
        nl.presets.room(avoid),
        nl.Godunov(),
        TIMES,
        cells=(4 * per_unit, 2 * per_unit),
        dt=0.2 / per_unit,  # the speed is traced, so the step must be given
        record=lambda t, rho: rho["people"][: 3 * per_unit].sum(),  # the door is at x = 3
    )
    share = run.recorded / run.recorded[0]
    return jnp.interp(-np.log(0.01), -jnp.log(share), TIMES), share


def main(per_unit=16, folder=Path("figures"), steps=STEPS):
    avoid, visited = GUESS, []
    for _ in range(steps):
        (time, share), slope = evaluate(avoid, per_unit)
        visited.append((avoid, time, share))
        avoid -= RATE * float(slope)
    path, times, shares = zip(*visited, strict=True)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for k in 0, -1:
        print(f"with avoid = {path[k]:.2f}, 99% have left by t = {times[k]:.2f}")
        left.semilogy(TIMES, shares[k], label=f"avoid = {path[k]:.2f}")
    left.set(xlabel="t", ylabel="share still inside", ylim=(1e-4, 1.5), title="Before and after")
    left.legend()
    right.plot(path, times, "o-")
    right.set(xlabel="avoid", ylabel="time until 99% have left", title="Gradient descent")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "empty_the_room.png", dpi=150)
    plt.close(figure)
    print(f"wrote {folder / 'empty_the_room.png'}")
    return path[-1], times


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
