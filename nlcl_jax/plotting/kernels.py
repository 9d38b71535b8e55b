"""The graph of a kernel of the line, and the map of one of the plane."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from nlcl_jax.model.kernels import Kernel
from nlcl_jax.model.plane_kernels import Kernels, PlaneKernel, Product
from nlcl_jax.plotting.figures import (
    Panels,
    Style,
    draw_map,
    legend,
    legend_label,
    literal,
    new_axes,
    panels,
    side_by_side,
)


def _window(kernel: Kernel) -> tuple[float, float]:
    """Where a kernel of the line is seen: Gaussian and exponential tails reach far past that."""
    a, b = map(float, kernel.support())
    x = np.linspace(a - 0.1 * (b - a), b + 0.1 * (b - a), 2000)
    eta = np.abs(np.asarray(kernel.density(x)))
    seen = x[eta > 1e-4 * eta.max()]
    return (seen[0] - 0.1 * np.ptp(seen), seen[-1] + 0.1 * np.ptp(seen)) if seen.size > 1 else (x[0], x[-1])


def _graph(ax: Axes, kernel: Kernel, style: Style, axis: str = "x") -> None:
    a, b = map(float, kernel.support())
    if a == b:
        style = {"marker": "^", "markevery": [2]} | style
        ax.plot([-1, a, a, a, 1], [0, 0, 1, 0, 0], **style)
    else:
        x = np.linspace(*_window(kernel), 2000)
        ax.plot(x, kernel.density(x), **style)
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlabel=f"offset {axis} (negative looks ahead)", ylabel="kernel η")


def _in_the_plane(ax: Axes, kernel: PlaneKernel, style: Style) -> None:
    support = np.array(kernel.support(), float)
    widths = np.ptp(support, axis=1)
    factors = kernel.factors if isinstance(kernel, Product) else None
    if factors and not widths.all():  # all its mass lies on one axis
        along = int(widths.argmax())
        _graph(ax, factors[along], style, "xy"[along])
        ax.set_ylabel(f"kernel η, times Dirac in {'yx'[along]}")
        return
    windows = map(_window, factors) if factors else support + np.outer(widths, [-0.1, 0.1])
    x, y = (np.linspace(low, high, 201) for low, high in windows)
    eta = np.asarray(kernel.density(np.stack(np.meshgrid(x, y), axis=-1)))
    draw_map(ax, x, y, eta, "kernel η", **style)
    ax.plot(0, 0, "+", color="white", markersize=10)
    ax.set(xlabel="offset x (negative looks right)", ylabel="offset y (negative looks up)", aspect="equal")


def plot_kernel(kernel: Kernels, *, ax: Panels | None = None, **style: Any) -> Panels:
    """Draw η, or a spike for `Dirac`. As ρ ∗ η is ∫ ρ(ξ) η(x − ξ) dξ, negative x looks ahead.

    A dict of kernels by name gives a curve for each on the line, and a panel for each in the plane.
    """
    named = kernel if isinstance(kernel, Mapping) else {"": kernel}
    if not named:
        raise ValueError("there is no kernel to plot.")
    curves = {name: one for name, one in named.items() if not isinstance(one, PlaneKernel)}
    if len(curves) == len(named):
        ax = new_axes() if ax is None else panels(ax, 1, "the kernels of a line")[0]
        for name, curve in curves.items():
            _graph(ax, curve, ({"label": legend_label(name)} if name else {}) | style)
        if "" not in named:
            legend(ax)
        return ax
    ax = side_by_side(len(named)) if ax is None else ax
    for panel, (name, one) in zip(panels(ax, len(named), "each kernel"), named.items(), strict=True):
        if isinstance(one, PlaneKernel):
            _in_the_plane(panel, one, style)
        else:
            _graph(panel, one, style)
        panel.set_title(literal(name) or panel.get_title())
    return ax
