"""The line by which every subcommand names the files that it has written."""

from pathlib import Path


def say_written(*paths: Path | None, summary: str = "") -> None:
    """Print "wrote a.nc, a.csv: summary". None stands for a file that was not asked for; with no file, nothing."""
    if names := ", ".join(str(path) for path in paths if path is not None):
        print(f"wrote {names}: {summary}" if summary else f"wrote {names}")
