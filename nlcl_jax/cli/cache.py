"""Keeping compiled programs between runs of the command."""

import glob
import logging
import os
import platform
import re
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

MAX_BYTES = 256 * 2**20
UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


def _processor() -> str:
    """A name for this kind of processor: the hosts of a cluster share a home folder, but not machine code."""
    flags = b""
    with suppress(OSError), open("/proc/cpuinfo", "rb") as lines:
        flags = next((line for line in lines if line.startswith((b"flags", b"Features"))), b"")
    return f"{platform.machine()}-{zlib.crc32(flags):08x}"


def cache_folder() -> Path | None:
    """The folder that `NLCL_CACHE` names, or the usual one of the platform. None if it is turned off."""
    chosen = os.environ.get("NLCL_CACHE", "")
    if chosen.lower() in ("off", "0", "no", "false"):
        return None
    if chosen:
        return Path(chosen).expanduser() / _processor()
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / usual) / "nlcl" / _processor()


def prune(folder: Path, max_bytes: int) -> None:
    """Remove the oldest programs beyond `max_bytes`, and the empty files that a full disk leaves."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    total = 0
    for stat, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += stat.st_size
        if total > max_bytes or not stat.st_size:
            path.unlink(missing_ok=True)


def _drop_unreadable(folder: Path) -> None:
    """When JAX warns that it cannot read a program, remove it, so that the one compiled instead is kept.

    JAX writes in place, and never over an entry. Its warning names only the function, so namesakes go too.
    """
    show = warnings.showwarning

    def drop_or_show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if not (found := re.match(UNREADABLE, str(message))):
            return show(message, *args, **kwargs)
        with suppress(OSError):
            for path in folder.glob(f"{glob.escape(found[1])}-*-cache"):
                path.unlink(missing_ok=True)

    warnings.showwarning = drop_or_show
    warnings.filterwarnings("always", UNREADABLE)


def _mute_false_alarm() -> None:
    """On each load jaxlib 0.10 logs an error of 4 kB (github.com/jax-ml/jax/issues/38445).

    Only the log of its C++ is muted. That of Python is where JAX reports a fall from the GPU to the CPU.
    """
    if jax.__version_info__ < (0, 12) and "JAX_LOGGING_LEVEL" not in os.environ:
        jax.config.update("jax_logging_level", "CRITICAL")
        for name in ("jax", "jaxlib"):
            logging.getLogger(name).setLevel(logging.WARNING)


def use_cache() -> None:
    """Turn on JAX's persistent cache. A folder that cannot be used costs only the compilation."""
    # On a GPU, XLA would keep its autotuning there too, and fail the compilation where it cannot write.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    with suppress(OSError, RuntimeError):  # RuntimeError: the user has no home folder
        folder = cache_folder()
        if folder is None or jax.config.values["jax_compilation_cache_dir"]:
            return
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        _drop_unreadable(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        _mute_false_alarm()
        prune(folder, MAX_BYTES)
