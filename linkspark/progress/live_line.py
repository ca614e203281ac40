"""One line that rewrites itself, for a person who is watching.

A carriage return does that on terminals and in notebooks alike, so it takes no library and no widget.
"""

import shutil
import sys
import threading
from contextlib import suppress
from typing import TextIO


def watched_stream() -> TextIO | None:
    """Where a person would see the line: a notebook's output, or a terminal."""
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return sys.stdout  # Notebooks paint standard error red.
    with suppress(AttributeError, ValueError):  # There is no standard error, or it is closed.
        if sys.stderr.isatty():
            return sys.stderr
    return None


class _LiveLine:
    def __init__(self) -> None:
        self._stream: TextIO | None = None
        self._width = 0
        self._writing = threading.RLock()

    def show(self, stream: TextIO, text: str) -> None:
        if stream.isatty():  # A line that wraps cannot be rewritten.
            text = text[: shutil.get_terminal_size().columns - 1]
        with self._writing:
            self._stream = stream
            self._write(f"\r{text.ljust(self._width)}")
            self._width = len(text)

    def clear(self) -> None:
        with self._writing:
            self._write(f"\r{' ' * self._width}\r")
            self._stream, self._width = None, 0

    def _write(self, text: str) -> None:
        if self._stream:
            with suppress(OSError, ValueError):  # A closed terminal must not stop the job.
                self._stream.write(text)
                self._stream.flush()


LIVE_LINE = _LiveLine()
