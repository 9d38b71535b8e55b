"""The files that `nlcl table`, `nlcl limit` and `nlcl convergence` write: CSV, LaTeX and a picture."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from numpy.typing import ArrayLike

from nlcl_jax.cli.written import picture, write_files
from nlcl_jax.host.files import check_writable, unused_name, write_text
from nlcl_jax.studies.accuracy.refinement import StudyInterrupted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CsvFile = Annotated[
    Path | None, typer.Option("--csv", metavar="FILE", help="Write the columns at full precision.")
]
LatexFile = Annotated[
    Path | None, typer.Option("--latex", metavar="FILE", help="Write the table for LaTeX's booktabs.")
]


class TableFiles:
    """The files that were asked for. Each is checked at once, before any work is spent on its contents."""

    def __init__(
        self, csv: Path | None, latex: Path | None, plot: Path | None, scenario: Path | None = None
    ) -> None:
        self.csv, self.latex, self.plot = csv, latex, plot
        taken = [scenario.resolve()] if scenario else []
        for path in filter(None, (csv, latex, plot)):
            if path.resolve() in taken:
                raise ValueError(f"{path} is named twice. Give each file a name of its own.")
            taken.append(path.resolve())
            check_writable(path)
        if plot is not None:
            from nlcl_jax.plotting.figures import check_picture

            check_picture(plot)

    @contextmanager
    def keeping_interrupted(self, show: Callable[[Any], None]) -> Iterator[None]:
        """After Ctrl-C in this block, `show` what the study had finished. That replaces no file of a whole study."""
        try:
            yield
        except StudyInterrupted as stop:
            if stop.table is None:
                print("interrupted before a row was finished, so nothing was written.", file=sys.stderr)
                raise
            self.csv, self.latex, self.plot = (
                unused_name(path, "interrupted") if path and path.exists() else path
                for path in (self.csv, self.latex, self.plot)
            )
            show(stop.table)
            print("interrupted. The table holds the runs that had finished.", file=sys.stderr)
            raise

    def write(self, columns: Mapping[str, ArrayLike], draw: Callable[[], "Axes"], latex: str = "") -> None:
        from nlcl_jax.io.csv_files import write_csv

        write_columns = partial(write_csv, columns, missing="", bare_integers=True)
        write_files(
            [(self.csv, write_columns), (self.latex, partial(write_text, latex)), (self.plot, picture(draw))]
        )
