"""Writing a file whole or not at all."""

import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nlcl_jax.host.interrupt import deferred_interrupt

PARTIAL_PREFIX = ".partial-"


class KeptElsewhere(OSError):
    """A file was written whole, but could not take the place of its target. The message says where it is."""


def _cannot_write(path: Path, error: OSError) -> OSError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        cause = "the disk is full. Free some space or choose another place"
    elif error.errno == errno.EFBIG:
        cause = "there is no room for so large a file (see `ulimit -f`). Choose another place"
    elif error.errno == errno.ENOENT:
        cause = f"the folder {path.parent} does not exist. Create it or choose another place"
    else:
        cause = f"{error.strerror or error}. Choose another place"
    failure = type(error)(f"cannot write {path}: {cause}.")
    failure.errno = error.errno
    return failure


def _scratch_beside(target: Path, suffix: str = "") -> Path:
    """A name that other processes can tell from a real file, should they see it."""
    return target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex}{suffix}")


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the `OSError` that writing `path` would raise, before any work is spent on its contents."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise OSError(f"cannot write {path}: it is a folder or a device. Give the name of a file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only. Choose another name.")
    probe = _scratch_beside(path.resolve())
    try:
        probe.touch(exist_ok=False)
        probe.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(path, error) from error


def unused_name(path: Path, word: str) -> Path:
    """The first of `run-word-1.nc`, `run-word-2.nc` and so on that does not exist, for the `path` run.nc."""
    stem = path.stem.encode(errors="ignore")[:200].decode(errors="ignore")  # a name may have 255 bytes
    names = (path.with_name(f"{stem}-{word}-{k}{path.suffix}") for k in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _flush(path: Path) -> None:
    """A network file system may report a full disk only here. Some file systems cannot flush at all."""
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
                raise


def _kept_elsewhere(scratch: Path, path: Path, error: OSError) -> KeptElsewhere:
    kept = scratch
    with suppress(OSError):
        kept = scratch.rename(unused_name(scratch.with_name(path.name), "new"))
    return KeptElsewhere(
        f"cannot replace {path}: {error.strerror or error}. It may be open in another program. "
        f"The new file is kept as {kept}"
    )


@contextmanager
def atomic_write(path: str | os.PathLike[str], keep: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` only if the block succeeds.

    A request to stop waits for the end of the block. If `path` cannot be replaced, as on Windows while a
    spreadsheet has it open, the new file stays beside it, and `KeptElsewhere` gives its name.

    With `keep`, a file that another process has put there first stays, since others may be reading it.
    """
    path = Path(path)
    with deferred_interrupt():
        check_writable(path)
        target = path.resolve()
        scratch, whole = _scratch_beside(target, path.suffix), False
        try:
            yield scratch
            _flush(scratch)
            if keep:
                with suppress(OSError):  # the target exists, or the file system has no links
                    target.hardlink_to(scratch)
                if target.exists():
                    return
            with suppress(OSError):  # the target is new, or the file system has no modes
                shutil.copymode(target, scratch)
            whole = not keep
            scratch.replace(target)
        except OSError as error:
            if whole and scratch.exists():
                raise _kept_elsewhere(scratch, path, error) from error
            raise _cannot_write(path, error) from error
        finally:
            if not whole:
                with suppress(OSError):
                    scratch.unlink()


def write_text(text: str, path: str | os.PathLike[str]) -> None:
    """Write `text` in UTF-8, whole or not at all."""
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
