"""How fast the solution approaches the local one: for two kinds of kernel, smooth data, shocks and two classes.

python experiments/limit/rates.py [PICTURE]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import nlcl_jax as nl

WIDTHS = [0.1, 0.05, 0.025, 0.0125]
KERNELS = {
    "look-ahead": lambda width: nl.LookAhead(width, "linear"),
    "symmetric": lambda width: nl.Bump(-width, width),
}


def ring(initial: object) -> nl.Problem:
    return nl.Problem(
        flux=lambda t, x, rho: rho,
        speed=lambda c: 1 - c,
        kernel=nl.Dirac(),
        initial=initial,
        domain=(0, 1),
        boundary=nl.Periodic(),
    )


def two_classes() -> nl.System:
    """The block on the same ring, half of it cars and half of it trucks of half their speed."""

    def vehicles(top_speed: float) -> nl.Species:
        speed = lambda t, x, c: top_speed * (1 - c["total"])
        return nl.Species(lambda t, x, rho: rho, speed, nl.Steps((0, 1, 0.1), (0.25, 0.5, 0.3)))

    species = {"cars": vehicles(1.0), "trucks": vehicles(0.5)}
    return nl.System(species, {"total": nl.Average(nl.Dirac())}, (0, 1), nl.Periodic())


PANELS = {
    "a smooth wave": (ring(lambda x: 0.4 + 0.1 * jnp.sin(2 * jnp.pi * x)), ["look-ahead", "symmetric"]),
    "a block, with a shock": (ring(nl.Steps((0, 1, 0.2), (0.25, 0.5, 0.6))), ["look-ahead", "symmetric"]),
    "a block of two classes": (two_classes(), ["look-ahead"]),
}


def main(picture: str = "rates.png") -> None:
    jax.config.update("jax_enable_x64", True)
    figure, axes = plt.subplots(1, len(PANELS), figsize=(12, 4), layout="constrained")
    for ax, (title, (problem, kernels)) in zip(axes, PANELS.items(), strict=True):
        for name in kernels:
            table = nl.limit_table(
                problem, KERNELS[name], WIDTHS, time=0.3, cells=400, scheme=nl.Muscl(), refinements=2
            )
            print(f"{title}, {name}", table, sep="\n", end="\n\n")
            table.plot(ax, log=True, label=name)
        ax.set_title(title)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
