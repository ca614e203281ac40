"""How a command ends: its exit status and its last words."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import click

from linkspark.errors import InputError, LinksparkError

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3


def status_of(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def message_of(error: BaseException) -> str:
    # Py4J may report a call that the signal cut short as a network error.
    if isinstance(error, click.Abort | KeyboardInterrupt) or signal.getsignal(signal.SIGTERM) == signal.SIG_IGN:
        return "Stopped by a signal. Nothing was published; resume continues from the last finished pass."
    if isinstance(error, LinksparkError):
        return str(error)
    if isinstance(error, ImportError):
        return f"A library could not be loaded: {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename or 'the run stopped'}."
    from linkspark.engine.tasks import describe  # It loads NumPy, which `main` must come before.

    return f"Unexpected {describe(error)}. Its message is left out, since it could quote a record."


def _on_sigterm(number: int, frame: FrameType | None) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # Py4J knows how to abandon a call for this one, and the job unwinds, removing its scratch and staged files.
    raise KeyboardInterrupt


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """A host that runs jobs inside its own process, as Databricks does, gets its handler back."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, _on_sigterm)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
