"""The `nlcl` command: a thin layer over the library, one module for each subcommand.

Every start imports all these modules, so they import files, plots and optimisers inside their functions.
A subcommand reports bad input by raising; `main` turns that into one message and an exit code.
"""

import gc
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import jax
import typer

from nlcl_jax.cli.cache import use_cache
from nlcl_jax.cli.computing import computing, on_the_cpu
from nlcl_jax.host.interrupt import NOTICES, STOPS, interruptible
from nlcl_jax.host.streams import lenient_streams
from nlcl_jax.numerics.status import SolveError
from nlcl_jax.version import __version__

# Each is the function of that name in the module of that name. Its docstring is its help.
COMMANDS: list[str] = [
    "table",
    "example",
    "run",
    "sweep",
    "limit",
    "convergence",
    "plot",
    "data",
    "fit",
    "predict",
    "check",
]
WITHOUT_DEVICE = {"example", "plot", "data"}  # all others compute
IN_BOTH_PRECISIONS = {"check"}
INTERRUPTED = 128 + signal.SIGINT

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name in COMMANDS:
    _command = getattr(import_module(f"{__name__}.{_name}"), _name)
    if _name not in IN_BOTH_PRECISIONS:
        _command = on_the_cpu(_command) if _name in WITHOUT_DEVICE else computing(_command)
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"nlcl {__version__} (JAX {jax.__version__})")
        raise typer.Exit


@app.callback()
def _prepare(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Solve, sweep, fit and plot nonlocal conservation laws.

    \b
    Example:
      nlcl example traffic > traffic.toml
      nlcl run traffic.toml --out traffic.nc
      nlcl plot traffic.nc
    """
    jax.config.update("jax_enable_x64", True)
    use_cache()
    gc.freeze()  # what the imports made is here to stay, and scanning it again and again slows down tracing


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return f"not enough memory. Use fewer cells or output times. {error}"
    if not isinstance(error, ValueError | TypeError | OSError | RuntimeError):
        return f"unexpected {type(error).__name__}: {error}. Set NLCL_TRACEBACK=1 to see where."
    message = str(error)
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else error.strerror
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK_FILTERING" not in note]
    if "reach=" in message or (isinstance(error, SolveError) and re.search(r"\bdt=", message)):
        notes.append("In a scenario, dt and reach are keys under [numerics].")
    return "\n".join([message, *notes])


def _exit_code(args: Sequence[str] | None) -> int:
    try:
        try:
            app(args, prog_name="nlcl")
        finally:
            print(end="", flush=True)  # a full disk under `nlcl example > FILE` shows only now
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("NLCL_TRACEBACK"):
            raise
        print(f"error: {_explain(error)}", file=sys.stderr)
        return 1
    return 0


def main(args: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0, or 1 after an error, 2 after wrong usage and 130 after Ctrl-C.

    After another signal it returns 128 plus the signal's number, as a shell would report.
    """
    with warnings.catch_warnings(), lenient_streams(), interruptible([*STOPS, *NOTICES]) as listener:
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        code = _exit_code(args)
    return 128 + listener.received if code == INTERRUPTED and listener.received else code
