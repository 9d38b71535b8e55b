import os
import shlex
import shutil
import signal
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from nlcl_jax.cli import main

os.environ["NLCL_CACHE"] = "off"  # the tests leave the user's cache alone


@pytest.fixture
def nlcl(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds scenario.toml, and its result.nc and sweep.nc."""
    shutil.copytree(Path(__file__).parents[1] / "io" / "version_1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("NLCL_TRACEBACK", raising=False)

    def call(line, code=0):
        returned = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert returned == code, err
        return SimpleNamespace(out=out, err=err)

    return call


@pytest.fixture
def edit():
    """Replaces text in scenario.toml."""

    def replace(old, new):
        path = Path("scenario.toml")
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    return replace


@pytest.fixture
def ctrl_c(monkeypatch, default_signals):
    """`ctrl_c("run")` sends this process a real SIGINT, or `signals`, when that command has done a tenth."""

    def arm(command, *signals):
        pending = list(signals or [signal.SIGINT])

        def report(fraction):
            while fraction > 0.1 and pending:
                signal.raise_signal(pending.pop())

        monkeypatch.setattr(f"nlcl_jax.cli.{command}.progress_bar", lambda label: nullcontext(report))

    return arm
