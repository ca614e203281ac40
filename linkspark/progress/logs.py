"""The log, as text or as JSON lines on standard error."""

import json
import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime

from linkspark.progress.live_line import LIVE_LINE

log = logging.getLogger("linkspark")


def _clear_the_way(record: logging.LogRecord) -> bool:
    """Whichever handler writes the record, it starts on a clean line."""
    LIVE_LINE.clear()
    return True


log.addFilter(_clear_the_way)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": moment, "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps(line | getattr(record, "fields", {}))


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        if record.levelno >= logging.WARNING:
            return f"{record.levelname.lower()}: {record.getMessage()}"
        return f"{self.formatTime(record, '%H:%M:%S')} {record.getMessage()}"


class _ToStderr(logging.Handler):
    """Whatever standard error is when the line is written."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # A full or closed log must not stop the job.
            print(self.format(record), file=sys.stderr, flush=True)


def log_to_stderr(log_format: str = "text", quiet: bool = False) -> None:
    """For the command line. As a library, linkspark leaves its logger for the caller to set up."""
    handler = _ToStderr()
    handler.setFormatter(_JsonLines() if log_format == "json" else _Text())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.WARNING if quiet else logging.INFO)


def logs_json() -> bool:
    return any(isinstance(handler.formatter, _JsonLines) for handler in log.handlers)
