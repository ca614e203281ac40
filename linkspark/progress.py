"""Progress by stage and pass, on standard error, and the time that each stage took."""

import json
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

log = logging.getLogger("linkspark")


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


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        log.info("%s", name, extra={"fields": {"event": "start", "stage": name}})
        began = time.perf_counter()
        yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - began, 3)
        fields = {"event": "end", "stage": name, "seconds": self.seconds[name]}
        log.info("%s: done in %.1f s", name, self.seconds[name], extra={"fields": fields})
