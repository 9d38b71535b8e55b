"""How traffic depends on how far drivers look ahead: the field ∂ρ/∂a for the kernel Bump(a, 0)."""

from functools import partial
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import AsinhNorm

import nlcl_jax as nl

A = -0.25
TIMES = np.linspace(0, 10, 201)


@partial(jax.jit, static_argnums=1)
@partial(
    jax.jacfwd, has_aux=True
)  # one parameter and many outputs: forward mode gives the whole field in one run
def sensitivity(a, cells):
    """∂ρ/∂a, and the solution."""
    solution = nl.solve(nl.presets.traffic(a=a), nl.Godunov(), TIMES, cells=cells, reach=(-0.5, 0.0))
    return solution.rho, solution


def main(cells=1000, folder=Path("figures")):
    slope, solution = sensitivity(A, cells)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    picture = left.pcolormesh(solution.x, solution.t, solution.rho)
    figure.colorbar(picture, label="ρ")
    left.set(xlabel="x", ylabel="t", title=f"Density, kernel on [{A}, 0]")
    # The slope peaks at the fronts, which move with a. A scale that turns logarithmic lets the rest show.
    norm = AsinhNorm(linear_width=0.5, vmin=-100, vmax=100)
    picture = right.pcolormesh(solution.x, solution.t, slope, cmap="RdBu_r", norm=norm)
    figure.colorbar(picture, label="∂ρ/∂a", extend="both", ticks=[-100, -10, -1, 0, 1, 10, 100], format="%g")
    right.set(xlabel="x", title="Sensitivity to the kernel's end a")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "sensitivity.png", dpi=150)
    plt.close(figure)
    print(f"wrote {folder / 'sensitivity.png'}")
    return slope


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
