"""`nlcl sweep`."""

import re
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from nlcl_jax.cli import options
from nlcl_jax.cli.computing import where_computed
from nlcl_jax.cli.written import write_files
from nlcl_jax.host.progress import progress_bar


def _read_share(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d+)\s*[/,]\s*(\d+)\s*", text)
    if not found or int(found[1]) >= int(found[2]):
        raise ValueError("write INDEX/COUNT, counting from 0: the first of four is 0/4, the last 3/4.")
    return int(found[1]), int(found[2])


def _client(address: str | None) -> AbstractContextManager[Any]:
    """A connection to the Dask scheduler at `address`, or else None."""
    if address is None:
        return nullcontext()
    if not address.strip():  # Dask would start a cluster of its own
        raise ValueError("--scheduler is empty. Give an address such as tcp://node01:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask. Install it with: pip install 'nlcl-jax[distributed]'"
        ) from None
    try:
        client = Client(address.strip(), set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Check the address and that it runs."
        ) from None
    if not client.nthreads():
        print(f"the scheduler at {address} has no workers yet; waiting for one.", file=sys.stderr)
    return client


def sweep(
    scenario: options.ScenarioFile,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="A parameter's values: 1,2,5 or FIRST:LAST:COUNT or FIRST:LAST:COUNT:log. Repeatable.",
        ),
    ] = None,
    out: Annotated[list[Path] | None, options.out("SCENARIO-sweep.nc")] = None,
    derivatives: Annotated[
        bool,
        typer.Option("--derivatives", help="Also save each output's derivative in each varied parameter."),
    ] = False,
    store: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER", help="Keep finished points here for good. [default: FILE.store, until done]"
        ),
    ] = None,
    share: Annotated[
        str | None,
        typer.Option(metavar="INDEX/COUNT", help="Compute one of COUNT shares, numbered from 0."),
    ] = None,
    parameters: options.Set = None,
    scheme: options.Scheme = None,
    cells: options.GridSize = None,
    dt: options.Dt = None,
    times: options.Times = None,
    points: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A CSV file with a column for each parameter and a row for each point."
        ),
    ] = None,
    grow: Annotated[
        bool,
        typer.Option(
            "--grow",
            help="Compute only the values and points that follow those in the store, and keep the store.",
        ),
    ] = False,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Compute on this Dask cluster, such as tcp://node01:8786."),
    ] = None,
) -> None:
    """Solve a scenario for every combination of parameter values, or for a list of points.

    Saves total_variation, mass, peak, mass_in and mass_out at each output time, and rho at the last.
    If it is stopped, the same command goes on from the points that were finished.

    Independent jobs, such as a Slurm array, can each take a --share. The last to end writes the result.

    \b
    Example:
      nlcl sweep traffic.toml --vary a=-0.5:-0.1:9 --vary vmax=0.5,1 --out sweep.nc
      nlcl sweep traffic.toml --points design.csv --store kept --grow
      nlcl sweep traffic.toml --vary a=-0.5:-0.1:900 --share $SLURM_ARRAY_TASK_ID/16
    """
    if not vary and points is None:
        raise typer.BadParameter("give --vary NAME=VALUES, or --points FILE.", param_hint="--vary")
    from nlcl_jax.cli.points_file import read_points
    from nlcl_jax.io import results
    from nlcl_jax.io.scenario.file import read_scenario
    from nlcl_jax.workflows.sweep import Sweep

    overrides = options.read_overrides(parameters, scheme, cells, dt, times)
    axes = options.read_pairs("--vary", vary, options.read_values)
    mine = None if share is None else options.read_option("--share", share, _read_share)
    read = read_scenario(scenario)
    job = Sweep(read, overrides, axes, derivatives, read_points(points, read.parameters) if points else None)
    paths = out or [Path(f"{scenario.stem}-sweep.nc")]
    for path in paths:
        results.check_target(path)
    folder = store or paths[0].with_name(f"{paths[0].name}.store")
    try:
        with _client(scheduler) as client, progress_bar("sweeping") as report:
            result = job.solve(folder, report, mine, grow, client)
    except KeyboardInterrupt:
        print(f"interrupted. The same command goes on from the points kept in {folder}.", file=sys.stderr)
        raise
    where = (
        where_computed() if scheduler is None else f"{where_computed().partition(' on ')[0]} on {scheduler}"
    )
    if missing := result.attrs.get("missing_points"):
        print(
            f"share {share} is kept in {folder}; {missing} of {result['status'].size} point(s) are left to the "
            "other shares. The last to end writes the result, and so does this command without --share. "
            f"It was {where}."
        )
        return
    solved = (result["status"] == 0).any()
    if solved:
        summary = f"{result['status'].size} point(s), dt = {result.attrs['dt']:.6g}; {where}"
        write_files([(path, partial(results.write, result)) for path in paths], summary)
    if store is None and share is None and not grow:  # another share may still be reading
        job.discard_stores()
    if not solved:
        raise ValueError("every point failed, so nothing was written.")
