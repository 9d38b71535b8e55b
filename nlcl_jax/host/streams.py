"""Standard output and error that stop no work when nobody reads them any more."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO


class _Lenient:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _whether_read_or_not(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EIO):
                raise
            with open(
                os.devnull, "wb"
            ) as nowhere:  # for what is still buffered, which Python flushes at exit
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, text: str) -> int:
        with self._whether_read_or_not():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                encoding = self._stream.encoding
                self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._whether_read_or_not():
            self._stream.flush()


@contextmanager
def lenient_streams() -> Iterator[None]:
    """Let printing survive a closed terminal or pipe, and a character that the stream's encoding lacks.

    Otherwise a progress bar or a summary would end a command before it had written its files.
    """
    out: Any = sys.stdout and _Lenient(sys.stdout)
    err: Any = sys.stderr and _Lenient(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        yield
