"""Progress: the estimate, and where it is shown."""

import io
import json
import sys
import time
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark import progress
from linkspark.progress import Stopwatch, Tally, stages
from linkspark.progress.time_left import Pace


@given(st.integers(2, 200), st.floats(0.5, 100))
def test_at_a_steady_pace_the_estimate_is_right(tasks, seconds_each):
    pace = Pace()
    for start, step in ((1000, "first"), (1000 + tasks * seconds_each, "second")):
        assert pace.seconds_left(None, start) is None
        for done in range(1, tasks):
            left = pace.seconds_left(Tally(step, done, tasks), start + done * seconds_each)
            assert left == pytest.approx((tasks - done) * seconds_each)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def hurried(monkeypatch):
    for name in ("PATIENCE_SECONDS", "LOOK_SECONDS", "LOG_SECONDS"):
        monkeypatch.setattr(stages, name, 0.01)
    monkeypatch.setattr(progress.log, "handlers", [])


def work_until(stream, words, quiet=False, seconds=20):
    deadline = time.monotonic() + seconds
    with Stopwatch(quiet).stage("estimate"), progress.numbered_pass(1), progress.counted_tasks(4) as finished:
        time.sleep(0.05)
        while words not in stream.getvalue() and time.monotonic() < deadline:
            if "0 of 4" in stream.getvalue():
                finished()
            time.sleep(0.02)
    return stream.getvalue()


def test_a_terminal_gets_one_line_that_is_rewritten_and_cleared(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    shown = work_until(terminal, "left")
    assert "\restimate, pass 1: 1 s so far, " in shown
    assert " of 4 tasks, about " in shown
    assert "\n" not in shown
    assert shown.split("\r")[-2].isspace()


def test_a_notebook_gets_it_on_standard_output(monkeypatch):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object())))
    monkeypatch.setattr(sys, "stdout", cell := io.StringIO())
    assert "left" in work_until(cell, "left")


def test_quiet_shows_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert work_until(terminal, "left", quiet=True, seconds=0.2) == ""


def test_a_json_log_stays_json_even_on_a_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    progress.log_to_stderr("json")
    lines = [json.loads(line) for line in work_until(terminal, "stage_seconds_left").splitlines()]
    assert {line["event"] for line in lines} == {"start", "progress", "end"}
    assert any(line.get("tasks") == 4 and "stage_seconds_left" in line for line in lines)
