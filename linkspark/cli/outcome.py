"""How a command ends: its exit status, its last words, and the status file that records both."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from types import FrameType
from typing import Any

import click

from linkspark.engine import runtime
from linkspark.engine.tasks import describe
from linkspark.errors import InputError, LinksparkError
from linkspark.progress import log, log_to_stderr
from linkspark.publish.folder import SUCCESS, is_result
from linkspark.publish.locks import is_part_of_lock
from linkspark.publish.status import StatusFile

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3
_NOT_CONVERGED_MESSAGE = "Results were written, but the recommended method did not converge."


def status_of(error: BaseException) -> int:
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def message_of(error: BaseException) -> str:
    # Py4J may report a call that the signal cut short as a network error.
    if isinstance(error, click.Abort | KeyboardInterrupt) or signal.getsignal(signal.SIGTERM) == signal.SIG_IGN:
        return "Stopped by a signal. Nothing was published; resume continues from the last finished pass."
    if isinstance(error, LinksparkError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename or 'the run stopped'}."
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


def with_status_file(command: Callable[..., int]) -> Callable[..., int]:
    """Adds --status-file. It is no setting, since it must also tell of a settings file that cannot be read."""

    @click.option("--status-file", metavar="FILE", help="Where to record how the run ended, as JSON, for a scheduler.")
    @wraps(command)
    def recorded(status_file: str | None, **flags: Any) -> int:
        if not status_file:
            return command(**flags)
        log_to_stderr(flags.get("log_format") or "text", bool(flags.get("quiet")))  # The file itself may be what fails.
        name = status_file.rpartition("/")[2]
        if name == SUCCESS or is_result(name) or is_part_of_lock(name):
            raise InputError(f"The status file cannot be named {name}, as a part of a result is.")
        # The session that reaches the file is started first, so that it is stopped last.
        with runtime.session_reaching(status_file, flags.get("engine"), flags.get("scratch")) as session:
            status = StatusFile(status_file, session)
            try:
                exit_status = command(**flags)
            except BaseException as error:
                _record_failure(status, error)
                raise
            status.finish(exit_status, _NOT_CONVERGED_MESSAGE if exit_status == NOT_CONVERGED else None)
        return exit_status

    return recorded


def _record_failure(status: StatusFile, error: BaseException) -> None:
    try:
        status.finish(status_of(error), message_of(error))
    except Exception:  # The first failure is the one to report. The file still says "running".
        log.warning("The status file could not be written.")
