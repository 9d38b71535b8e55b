"""`nlcl run`."""

import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from nlcl_jax.cli import options
from nlcl_jax.cli.computing import set_precision, where_computed
from nlcl_jax.cli.written import write_files
from nlcl_jax.host.files import unused_name
from nlcl_jax.host.interrupt import deferred_interrupt
from nlcl_jax.host.progress import progress_bar


def _is_netcdf(path: Path) -> bool:
    return path.suffix.lower() == ".nc"


def _paths_for_a_part(asked: list[Path], source: Path | None) -> list[Path]:
    """Where a part of a result goes: it replaces no file but the one that it extends, and one is NetCDF."""
    paths = asked if any(map(_is_netcdf, asked)) else [*asked, asked[0].with_suffix(".nc")]
    is_free = lambda path: not path.exists() or (source and source.exists() and path.samefile(source))
    return [path if is_free(path) else unused_name(path, "interrupted") for path in paths]


def _line_to_go_on(scenario: Path, asked: list[Path], parts: list[Path]) -> str:
    """The command that completes every file that was asked for. The saved part holds the other options."""
    saved = next(filter(_is_netcdf, parts))
    outputs = (word for path in dict.fromkeys([*asked, saved]) for word in ("--out", path))
    return shlex.join(map(str, ["nlcl", "run", scenario, "--from", saved, *outputs]))


def run(
    scenario: options.ScenarioFile,
    out: Annotated[list[Path] | None, options.out("SCENARIO.nc")] = None,
    parameters: options.Set = None,
    source: Annotated[
        Path | None,
        typer.Option("--from", metavar="RESULT", help="Go on from the last time in this .nc file."),
    ] = None,
    scheme: options.Scheme = None,
    cells: options.GridSize = None,
    dt: options.Dt = None,
    times: options.Times = None,
    averages: Annotated[
        bool | None,
        typer.Option(
            help="Also save the averages. [default: as in the scenario or --from]",
            show_default=False,
        ),
    ] = None,
    float32: Annotated[
        bool | None,
        typer.Option(
            "--float32/--float64",
            help="Single precision has fewer digits, and is faster on most GPUs. [default: float64, or as in --from]",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Solve a scenario and save the result.

    Ctrl-C or SIGTERM keeps the output times already reached, and --from goes on from them.

    \b
    Example:
      nlcl run traffic.toml --set vmax=0.8 --out slow.nc
      nlcl run traffic.toml --from slow.nc --times 10:20:101 --out longer.nc
    """
    from nlcl_jax.io import results
    from nlcl_jax.io.scenario.file import read_scenario
    from nlcl_jax.model.problem import reads_past
    from nlcl_jax.workflows.run import ScenarioRun

    overrides = options.read_overrides(parameters, scheme, cells, dt, times)
    overrides |= {} if averages is None else {"averages": averages}
    earlier = results.read(source) if source else None
    if float32 is None and earlier is not None and "dt" in earlier:
        set_precision(earlier["dt"].dtype == "float32")
    job = ScenarioRun(read_scenario(scenario), overrides, earlier)
    asked = list(dict.fromkeys(out or [Path(f"{scenario.stem}.nc")]))
    for path in asked:
        results.check_target(path)
    with deferred_interrupt():
        try:
            with progress_bar("solving") as report:
                result = job.solve(report)
        except KeyboardInterrupt:
            print("interrupted before an output time was reached, so nothing was written.", file=sys.stderr)
            raise
        paths = _paths_for_a_part(asked, source) if job.interrupted else asked
        t = result["t"].values
        grid = " × ".join(str(result.sizes[axis]) for axis in "xy" if axis in result.dims)
        write_files(
            [(path, partial(results.write, result)) for path in paths],
            f"{len(t)} output time(s) up to t = {t[-1]:g}, {grid} cells, dt = {float(result['dt']):.4g}, "
            f"largest CFL number {float(result['cfl']):.3g}; {where_computed()}",
        )
        if job.interrupted:
            advice = "" if reads_past(job.problem) else f" To go on: {_line_to_go_on(scenario, asked, paths)}"
            print(f"interrupted.{advice}", file=sys.stderr)
            raise KeyboardInterrupt
