"""How every subcommand writes its files, and names those that it has written."""

import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from nlcl_jax.host.files import KeptElsewhere
from nlcl_jax.host.interrupt import deferred_interrupt

Writer = Callable[[Path], object]


def say_written(*paths: Path | None, summary: str = "") -> None:
    """Print "wrote a.nc, a.csv: summary". None stands for a file that was not asked for; with no file, nothing."""
    if names := ", ".join(str(path) for path in paths if path is not None):
        print(f"wrote {names}: {summary}" if summary else f"wrote {names}")


def _rescue(write: Writer, name: str) -> str:
    """Write into a new temporary folder, which is often on another disk. Returns what to tell the user."""
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(prefix="nlcl-"))
        write(folder / name)
    except OSError:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)
        return ""
    return f" The file is kept as {folder / name}"


def write_files(files: Iterable[tuple[Path | None, Writer]], summary: str = "") -> None:
    """Call each writer with its path, if it has one, and name the files written.

    Neither a request to stop nor the failure of one file costs the others. A file that cannot be written goes
    into a temporary folder, and one `OSError` at the end says so.
    """
    written, failures = [], []
    with deferred_interrupt():
        for path, write in files:
            if path is None:
                continue
            try:
                write(path)
                written.append(path)
            except KeptElsewhere as error:
                failures.append(str(error))
            except OSError as error:
                failures.append(f"{error}{_rescue(write, path.name)}")
        say_written(*written, summary=summary)
        if failures:
            raise OSError("\n".join(failures))


def picture(draw: Callable[[], Any]) -> Writer:
    """The writer of what `draw` draws. Matplotlib is loaded only if it is called."""

    def write(path: Path) -> None:
        from nlcl_jax.plotting.figures import save_picture

        save_picture(draw(), path)

    return write
