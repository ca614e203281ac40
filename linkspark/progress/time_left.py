"""Estimates of the time left, from the pace of the tasks that have finished."""

from collections.abc import Hashable
from dataclasses import dataclass


@dataclass
class Tally:
    """The tasks of one step: a scan of the data, or one side of a shuffle."""

    step: Hashable
    done: int
    total: int


class Pace:
    """Follows one step after another."""

    def __init__(self) -> None:
        self._step: Hashable = None
        self._done = 0
        self._began = self._last_finish = self._last_look = 0.0

    def seconds_left(self, tally: Tally | None, now: float) -> float | None:
        """Of the step. None until one of its tasks has finished."""
        last_look, self._last_look = self._last_look or now, now
        if tally is None:
            return None
        if tally.step != self._step:
            self._step, self._done, self._began = tally.step, 0, last_look
        if tally.done != self._done:
            self._done, self._last_finish = tally.done, now
        if not tally.done or self._last_finish == self._began:
            return None
        per_task = (self._last_finish - self._began) / tally.done
        left = per_task * (tally.total - tally.done) - (now - self._last_finish)
        return max(left, 0.0)


def in_words(seconds: float) -> str:
    """No more exactly than an estimate deserves: the next unit takes over at one and a half."""
    if seconds < 90:
        return f"{max(1, round(seconds))} s"
    if seconds < 90 * 60:
        return f"{round(seconds / 60)} min"
    return f"{seconds / 3600:.1f} h"
