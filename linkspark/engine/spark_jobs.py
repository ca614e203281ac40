"""linkspark's jobs as Spark sees them: named in its UI, and counted for the display of progress."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from linkspark.progress import Tally, observed_by
from linkspark.storage import has_jvm

_DESCRIPTION = "spark.job.description"


@contextmanager
def observed(session: Any) -> Iterator[None]:
    jobs = _ClassicJobs(session) if has_jvm(session) else _ConnectJobs(session)
    try:
        with observed_by(jobs):
            yield
    finally:
        with suppress(Exception):  # Spark may be gone already.
            jobs.close()


class _ClassicJobs:
    """A tag tells our jobs from the caller's. The job group stays the caller's, since notebooks cancel by it."""

    def __init__(self, session: Any) -> None:
        self._context = session.sparkContext
        self._callers_description = self._context.getLocalProperty(_DESCRIPTION)
        self._tag = f"linkspark-{uuid.uuid4().hex}"
        self._context.addJobTag(self._tag)

    def describe(self, work: str | None) -> None:
        with suppress(Exception):  # A label must not hide why a stage failed.
            self._context.setLocalProperty(_DESCRIPTION, f"linkspark: {work}" if work else self._callers_description)

    def tally(self) -> Tally | None:
        tracker = self._context.statusTracker()
        if not (active := set(tracker.getActiveStageIds())):
            return None
        ours = self._context._jsc.sc().statusTracker().getJobIdsForTag(self._tag)
        for job in filter(ours.__contains__, tracker.getActiveJobsIds()):
            for step in sorted(active.intersection(tracker.getJobInfo(job).stageIds)):
                info = tracker.getStageInfo(step)
                return Tally(step, info.numCompletedTasks, info.numTasks)
        return None

    def close(self) -> None:
        self.describe(None)
        self._context.removeJobTag(self._tag)


class _ConnectJobs:
    """Spark Connect lets a client set no description, so the name goes in a tag. It reports progress from Spark 4."""

    def __init__(self, session: Any) -> None:
        self._session = session
        self._tag: str | None = None
        self._tally: Tally | None = None
        self._reports = hasattr(type(session), "registerProgressHandler")
        if self._reports:
            session.registerProgressHandler(self._on_progress)

    def describe(self, work: str | None) -> None:
        if self._tag:
            self._session.removeTag(self._tag)
        self._tag = f"linkspark: {work.replace(',', '')}" if work else None  # A tag may hold no comma.
        if self._tag:
            self._session.addTag(self._tag)

    def _on_progress(self, stages: Iterable[Any] | None, done: bool, **_: Any) -> None:
        running = [] if done else [stage for stage in stages or () if not stage.done]
        step = min(running, key=lambda stage: stage.stage_id, default=None)
        self._tally = Tally(step.stage_id, step.num_completed_tasks, step.num_tasks) if step else None

    def tally(self) -> Tally | None:
        return self._tally

    def close(self) -> None:
        self.describe(None)
        if self._reports:
            self._session.removeProgressHandler(self._on_progress)
