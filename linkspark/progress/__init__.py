"""What a run tells of itself while it works: its log, and how far each stage has come."""

from linkspark.progress.logs import log, log_to_stderr
from linkspark.progress.stages import Stopwatch, counted_tasks, numbered_pass, observed_by
from linkspark.progress.time_left import Tally

__all__ = ["Stopwatch", "Tally", "counted_tasks", "log", "log_to_stderr", "numbered_pass", "observed_by"]
