"""Stages and passes: how long each took, and how far the running one has come.

The engines count their tasks, and a thread reports on them while the driver waits. What is running is kept in
context variables, so that fits in different threads do not mix.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Protocol, TextIO

from linkspark.progress.live_line import LIVE_LINE, watched_stream
from linkspark.progress.logs import log, logs_json
from linkspark.progress.time_left import Pace, Tally, in_words

PATIENCE_SECONDS = 2.0
"""A stage that ends sooner shows no progress."""
LOOK_SECONDS = 0.5
"""Between looks at the tasks. Spark updates its own counts about this often."""
LOG_SECONDS = 30.0
"""Between lines of progress in a log, which keeps them all."""
_JOIN_SECONDS = 2.0
"""How long a stage waits for its reporter, which may be asking a JVM that no longer answers."""
_USUAL_PASSES = {"estimate": 2}
"""Newton's method stops when it has converged, so a stage's passes can only be guessed: a large file takes few."""


class Observer(Protocol):
    """An engine whose tasks run elsewhere."""

    def describe(self, work: str | None) -> None:
        """Name the work that starts now. None means that no stage is running."""

    def tally(self) -> Tally | None:
        """Called from the reporting thread."""


class _Stage:
    def __init__(self, name: str, observer: Observer | None) -> None:
        self.name = name
        self.observer = observer
        self.began = time.perf_counter()
        self.own_tasks: Tally | None = None
        self.pass_number: int | None = None
        self.pass_began = 0.0
        self.pass_seconds: list[float] = []
        self._pace = Pace()

    @property
    def label(self) -> str:
        return self.name if self.pass_number is None else f"{self.name}, pass {self.pass_number}"

    def look(self) -> tuple[str, dict[str, Any]]:
        """How far it has come, in words and as a log's fields."""
        now = time.perf_counter()
        tally = self.own_tasks or (self.observer.tally() if self.observer else None)
        step_left = self._pace.seconds_left(tally, now)
        stage_left = self._stage_left(step_left, now)
        words = [f"{in_words(now - self.began)} so far"]
        fields: dict[str, Any] = {"event": "progress", "stage": self.name}
        if tally:
            words.append(f"{tally.done} of {tally.total} tasks")
            fields |= {"tasks_done": tally.done, "tasks": tally.total}
        if stage_left is not None:
            words.append(f"about {in_words(stage_left)} left")
            fields["stage_seconds_left"] = round(stage_left)
        elif step_left is not None:
            words.append(f"about {in_words(step_left)} left in this {'pass' if self.pass_number else 'step'}")
        if step_left is not None:
            fields["step_seconds_left"] = round(step_left)
        return f"{self.label}: {', '.join(words)}", fields

    def _stage_left(self, step_left: float | None, now: float) -> float | None:
        """None unless the stage is made of passes, and is still within their usual number."""
        later_passes = _USUAL_PASSES.get(self.name, 0) - len(self.pass_seconds) - 1
        if later_passes < 0:
            return None
        spent = now - self.pass_began if self.pass_number else 0.0
        if self.pass_number and step_left is not None:
            one_pass = spent + step_left
        elif self.pass_seconds:
            one_pass = max(self.pass_seconds[-1], spent)
        else:
            return None
        return one_pass - spent + later_passes * one_pass


_STAGE: ContextVar[_Stage | None] = ContextVar("stage", default=None)
_OBSERVER: ContextVar[Observer | None] = ContextVar("observer", default=None)


class Stopwatch:
    def __init__(self, quiet: bool = False) -> None:
        self.seconds: dict[str, float] = {}
        self._quiet = quiet

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        log.info("%s", name, extra={"fields": {"event": "start", "stage": name}})
        stage = _Stage(name, _OBSERVER.get())
        with _running(stage), _reported(stage, self._quiet):
            yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - stage.began, 3)
        fields = {"event": "end", "stage": name, "seconds": self.seconds[name]}
        log.info("%s: done in %.1f s", name, self.seconds[name], extra={"fields": fields})


@contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    token = _OBSERVER.set(observer)
    try:
        yield
    finally:
        _OBSERVER.reset(token)


@contextmanager
def numbered_pass(number: int) -> Iterator[None]:
    if (stage := _STAGE.get()) is None:
        yield
        return
    stage.pass_began = time.perf_counter()
    stage.pass_number = number
    _announce()
    try:
        yield
    finally:
        stage.pass_number = None
    stage.pass_seconds.append(time.perf_counter() - stage.pass_began)
    _announce()


@contextmanager
def counted_tasks(total: int) -> Iterator[Callable[[], None]]:
    """For tasks in this process. Gives a function to call as each one finishes."""
    tally = Tally(object(), 0, total)

    def finished() -> None:
        tally.done += 1

    if stage := _STAGE.get():
        stage.own_tasks = tally
    try:
        yield finished
    finally:
        if stage:
            stage.own_tasks = None


@contextmanager
def _running(stage: _Stage) -> Iterator[None]:
    token = _STAGE.set(stage)
    try:
        _announce()
        yield
    finally:
        _STAGE.reset(token)
        _announce()


def _announce() -> None:
    stage, observer = _STAGE.get(), _OBSERVER.get()
    if observer:
        observer.describe(stage.label if stage else None)


@contextmanager
def _reported(stage: _Stage, quiet: bool) -> Iterator[None]:
    stream = None if logs_json() else watched_stream()
    if quiet or not (stream or log.isEnabledFor(logging.INFO)):
        yield
        return
    ended = threading.Event()
    reporter = threading.Thread(target=_report, args=(stage, stream, ended), daemon=True)
    reporter.start()
    try:
        yield
    finally:
        ended.set()
        reporter.join(_JOIN_SECONDS)
        LIVE_LINE.clear()


def _report(stage: _Stage, stream: TextIO | None, ended: threading.Event) -> None:
    next_line = stage.began + LOG_SECONDS
    while not ended.wait(LOOK_SECONDS):
        with suppress(Exception):  # Reporting must never stop the job. The driver will meet the same failure.
            text, fields = stage.look()
            now = time.perf_counter()
            if ended.is_set() or now - stage.began < PATIENCE_SECONDS:
                continue
            if stream:
                LIVE_LINE.show(stream, text)
            elif now >= next_line:
                log.info("%s", text, extra={"fields": fields})
                next_line = now + LOG_SECONDS
