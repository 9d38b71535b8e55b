"""`nlcl plot`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from nlcl_jax.cli import options
from nlcl_jax.cli.written import say_written
from nlcl_jax.host.progress import progress_bar

if TYPE_CHECKING:
    import xarray as xr

    from nlcl_jax.plotting.figures import Panels

SOLUTION_KINDS = ("snapshots", "map", "diagnostics", "kernel", "animation")


def _refuse(reason: str, **given: object) -> None:
    for option, value in given.items():
        if value is not None:
            raise ValueError(f"--{option} does not apply to {reason}. Leave it out.")


def _warn_of_idle(flow: bool | None) -> None:
    if flow is not None:
        warnings.warn(
            f"--{'flow' if flow else 'no-flow'} does nothing here: arrows need a scenario's density in the plane.",
            stacklevel=1,
        )


def _draw_run(
    dataset: "xr.Dataset", kind: str, out: Path, times: str | None, flow: bool | None, **chosen: Any
) -> None:
    """`chosen` holds the species and the quantity."""
    from nlcl_jax import plotting
    from nlcl_jax.io import results
    from nlcl_jax.plotting.figures import save_picture
    from nlcl_jax.workflows.run import stored_scenario

    if kind != "snapshots":
        _refuse("this kind of plot", times=times)
    scenario = stored_scenario(dataset) if kind == "kernel" or "y" in dataset.dims else None
    if not scenario or kind in ("diagnostics", "kernel") or chosen["of"] == "average":
        _warn_of_idle(flow)
    if kind == "kernel":
        _refuse("the kernels", **chosen)
        if scenario is None:
            raise ValueError(
                "this result was saved from Python and holds no kernel. Use nlcl_jax.plotting.plot_kernel."
            )
        save_picture(plotting.plot_kernel(scenario.kernel()), out)
        return
    variables = {"t": "t", "x": "x", "density": "rho", "mass": "mass"}
    units = {key: dataset[name].attrs.get("units") for key, name in variables.items() if name in dataset}
    chosen |= {"units": units, "problem": scenario and scenario.problem(), "flow": flow is not False}
    solution = results.from_xarray(dataset, np.asarray)
    if kind == "animation":
        with progress_bar("drawing") as report:
            plotting.animate(solution, out, progress=report, **chosen)
    else:
        wanted = None if times is None else options.read_option("--times", times, options.read_values)
        save_picture(plotting.plot_solution(solution, kind, times=wanted, **chosen), out)


def _draw_sweep(
    dataset: "xr.Dataset",
    kind: str | None,
    variable: str | None,
    at: list[str] | None,
    species: list[str] | None,
) -> "Panels":
    from nlcl_jax.io.scenario.checks import number
    from nlcl_jax.plotting import plot_sweep

    texts = options.read_pairs("--at", at, str)
    held: dict[str, float | str] = {**texts}
    for name, text in texts.items():
        if text != "all" and name in dataset.dims and dataset[name].dtype.kind in "fiu":
            held[name] = options.read_option("--at", text, number, f"{name}={text}")
    variable = variable or ("total_variation" if "total_variation" in dataset else None)
    variable = variable or min(map(str, dataset.data_vars), key=lambda name: max(dataset[name].ndim, 2))
    if (
        variable in dataset
        and "t" in dataset[variable].dims[1:]
        and ("source" in dataset.attrs or "point" in dataset.dims)
    ):
        held.setdefault("t", float(dataset["t"][-1]))
    # A picture has two axes. Further ones are held, from the first on, and its title says where.
    free = (
        []
        if variable not in dataset
        else [
            str(dim)
            for dim, size in dataset[variable].sizes.items()
            if size > 1 and dim != "species" and held.get(str(dim), "all") == "all"
        ]
    )
    for name in (
        [name for name in free if name not in held][: max(len(free) - 2, 0)] if kind != "scatter" else ()
    ):
        held[name] = dataset[name].values[dataset.sizes[name] // 2].item()
        print(f"{name} is held at {held[name]}; choose another value with --at {name}=VALUE")
    if species:
        if len(species) > 1 or "species" in texts:
            raise ValueError("a sweep is drawn for all species or for one. Name it once.")
        held["species"] = species[0]
    return plot_sweep(
        dataset, variable, kind, at={name: value for name, value in held.items() if value != "all"}
    )


def plot(
    result: Annotated[
        Path, typer.Argument(help="A .nc file of a run or a sweep, or the folder of a sweep's store.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="A .png, .pdf, .svg or .gif file. [default: RESULT.png]"
        ),
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For a run: snapshots (default), map, diagnostics, kernel, animation. "
            "For a sweep: curves, map, scatter.",
        ),
    ] = None,
    times: Annotated[
        str | None, typer.Option(metavar="VALUES", help="The times of the snapshots: 0,2.5,10.")
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="What to draw of a sweep. [default: total_variation]")
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="Hold an axis of a sweep. t is held at its end unless it is t=all."
        ),
    ] = None,
    species: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Draw this species only. Repeatable.")
    ] = None,
    flow: Annotated[
        bool | None,
        typer.Option(help="In the plane, draw the flux as arrows. [default: flow]", show_default=False),
    ] = None,
    of: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="For a run: density or average. [default: density; on a line, both]"
        ),
    ] = None,
) -> None:
    """Draw a saved run or sweep into a picture file.

    \b
    Example:
      nlcl plot traffic.nc --kind map --out map.png
      nlcl plot traffic.nc --out traffic.gif
      nlcl plot traffic-sweep.nc --variable mass_out --at t=5
    """
    import matplotlib

    from nlcl_jax.io import results
    from nlcl_jax.io.spelling import choose
    from nlcl_jax.plotting.figures import check_picture, save_picture
    from nlcl_jax.studies.sweeps.store import read_store

    matplotlib.use("agg")
    dataset = (
        read_store(result).assign_attrs(format=results.SWEEP) if result.is_dir() else results.read(result)
    )
    is_sweep = dataset.attrs["format"] == results.SWEEP
    if kind and not is_sweep:
        kind = choose(kind, SOLUTION_KINDS, "kind of plot")
    moving = not is_sweep and (
        kind == "animation" if kind else out is not None and out.suffix.lower() == ".gif"
    )
    out = out or Path(
        f"{result.stem}.gif" if moving else f"{result.stem}-{kind}.png" if kind else f"{result.stem}.png"
    )
    if not moving:
        check_picture(out)
    if is_sweep:
        _refuse("a sweep, whose time is set by --at t=VALUE", times=times)
        _refuse("a sweep, whose quantity is set by --variable", of=of)
        _warn_of_idle(flow)
        save_picture(_draw_sweep(dataset, kind, variable, at, species), out)
    else:
        _refuse("a single run", variable=variable, at=at)
        _draw_run(
            dataset, "animation" if moving else kind or "snapshots", out, times, flow, species=species, of=of
        )
    say_written(out)
