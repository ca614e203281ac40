"""The sums of finished passes, kept so that `resume` can replay them instead of running them again.

The driver is deterministic, so the same sums lead to the same next pass. Each entry is named after the kernels
that it answers, and a pass with no entry, or a damaged one, is computed afresh.
"""

import json
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from linkspark import progress
from linkspark.engine.shard_set import Kernel, PassHook
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.progress import log
from linkspark.publish.fingerprint import fingerprint
from linkspark.publish.folder import RESUME, OutputFolder
from linkspark.publish.stored_sums import decoded, encoded

_MAY_CHANGE = ("output", "overwrite", "resume", "storage", "scratch", "log_format", "quiet")
"""Settings that have no bearing on the sums."""
_RUN_FILE = "run.json"


class Journal:
    def __init__(
        self, folder: OutputFolder, settings: Mapping[str, Any], inputs: Mapping[str, Any], version: str
    ) -> None:
        self._storage = folder.storage
        self._root = f"{folder.path}/{RESUME}"
        fixed = {name: value for name, value in settings.items() if name not in _MAY_CHANGE}
        # As it will read back from JSON, with lists for tuples.
        self._run = json.loads(json.dumps({"version": version, "settings": fixed, "inputs": inputs}))
        self._entries: set[str] = set()
        self._times_asked: Counter[str] = Counter()
        self._started = False
        if settings["resume"]:
            self._take_up()

    def _take_up(self) -> None:
        names = set(self._storage.names(self._root))
        if _RUN_FILE not in names:
            log.info("There is no interrupted run to resume. Starting from the beginning.")
            return
        before = json.loads(self._storage.read(f"{self._root}/{_RUN_FILE}"))
        if obstacle := self._obstacle(before):
            raise InputError(f"Cannot resume: {obstacle}. Run without resume to start again.")
        self._entries = names
        self._started = True

    def _obstacle(self, before: Mapping[str, Any]) -> str | None:
        now = self._run
        if before["version"] != now["version"]:
            return "linkspark's version has changed"
        if changed := [name for name, value in now["settings"].items() if before["settings"].get(name) != value]:
            return f"these settings have changed: {', '.join(changed)}"
        if before["inputs"] != now["inputs"]:
            return "the input has changed"
        if any("fingerprint" not in source for source in now["inputs"].values()):
            return "nothing shows whether the input has changed"
        return None

    def replay_or_run(self, kernels: Sequence[Kernel], run: Callable[[], list[Stats]]) -> tuple[list[Stats], bool]:
        """The sums, and whether they were replayed."""
        asked = fingerprint(list(kernels))
        # The same kernels may be run again over other shards, such as the candidate pairs'.
        self._times_asked[asked] += 1
        name = f"{asked}-{self._times_asked[asked]}.json"
        if name in self._entries:
            content = self._storage.read(f"{self._root}/{name}")
            with suppress(ValueError, KeyError, TypeError):  # The run was killed while writing it.
                return decoded(json.loads(content)), True
        sums = run()
        self._store(name, sums)
        return sums, False

    def _store(self, name: str, sums: list[Stats]) -> None:
        try:
            content = json.dumps(encoded(sums))
        except TypeError:  # Not only aggregates. This pass will be run again.
            return
        if not self._started:
            self._storage.delete(self._root)
            self._storage.write_whole(f"{self._root}/{_RUN_FILE}", json.dumps(self._run).encode())
            self._started = True
        self._storage.write(f"{self._root}/{name}", content.encode())


def pass_hook(journal: Journal | None, distributed: bool) -> PassHook:
    """Numbers the passes over the whole file. On Spark they are slow enough to be logged and journalled too."""
    passes = 0

    def hook(kernels: Sequence[Kernel], run: Callable[[], list[Stats]]) -> list[Stats]:
        nonlocal passes
        passes += 1
        began = time.perf_counter()
        with progress.numbered_pass(passes):
            sums, replayed = journal.replay_or_run(kernels, run) if journal and distributed else (run(), False)
        if distributed:
            seconds = round(time.perf_counter() - began, 3)
            fields = {
                "event": "pass",
                "pass": passes,
                "kernels": len(kernels),
                "replayed": replayed,
                "seconds": seconds,
            }
            log.info("pass %d: %s", passes, "replayed" if replayed else f"{seconds:.1f} s", extra={"fields": fields})
        return sums

    return hook
