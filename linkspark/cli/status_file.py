"""The flag --status-file, which records how a command ended."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from linkspark.cli.outcome import NOT_CONVERGED, message_of, status_of
from linkspark.engine import runtime
from linkspark.errors import InputError
from linkspark.progress import log, log_to_stderr
from linkspark.publish.folder import SUCCESS, is_result
from linkspark.publish.locks import is_part_of_lock
from linkspark.publish.status import StatusFile

_NOT_CONVERGED_MESSAGE = "Results were written, but the recommended method did not converge."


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
