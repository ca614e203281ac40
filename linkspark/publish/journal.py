"""The sums of finished passes, kept so that `resume` can replay them instead of running them again.

The driver is deterministic, so the same sums lead to the same next pass. Each entry names the kernels that
it answers, and one that does not match is computed afresh. Entries are aggregates, stored as JSON.
"""

import base64
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any

import numpy as np

from linkspark.engine.selection import Counts
from linkspark.engine.shard_set import Kernel
from linkspark.engine.stats import Largest, Stats
from linkspark.errors import InputError
from linkspark.progress import log
from linkspark.publish.folder import RESUME, OutputFolder

_WRAPPERS = {"Largest": Largest, "Counts": Counts}
_MAY_CHANGE = ("output", "overwrite", "resume", "storage", "scratch", "log_format", "quiet")


def _encoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            "dict": [[int(key) if isinstance(key, np.integer) else key, _encoded(item)] for key, item in value.items()]
        }
    if type(value) in _WRAPPERS.values():
        return {type(value).__name__: [_encoded(getattr(value, field.name)) for field in fields(value)]}
    array = np.asarray(value)
    return {"array": [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]}


def _decoded(stored: Mapping[str, Any]) -> Any:
    ((kind, content),) = stored.items()
    if kind == "dict":
        return {key: _decoded(item) for key, item in content}
    if kind == "array":
        return np.frombuffer(base64.b64decode(content[2]), content[0]).reshape(content[1]).copy()[()]
    return _WRAPPERS[kind](*map(_decoded, content))


def _feed(digest: Any, value: Any) -> None:
    """Everything that a kernel was bound to. Pickle would not do: its bytes depend on object identity."""
    parts: Any = None
    if isinstance(value, partial):
        parts = [value.func, value.args]
    elif hasattr(value, "__self__") and hasattr(value, "__func__"):
        parts = [value.__func__, value.__self__]
    elif hasattr(value, "__code__"):
        parts = [value.__qualname__, [cell.cell_contents for cell in value.__closure__ or ()]]
    elif is_dataclass(value):
        parts = [type(value).__name__, [getattr(value, field.name) for field in fields(value)]]
    elif isinstance(value, dict | list | tuple):
        parts = value.items() if isinstance(value, dict) else value
    if parts is None:
        numeric = isinstance(value, np.ndarray | np.generic | float | int)
        digest.update(np.asarray(value).tobytes() if numeric else repr(value).encode())
    for part in parts or ():
        _feed(digest, part)


class Journal:
    def __init__(
        self, folder: OutputFolder, settings: Mapping[str, Any], inputs: Mapping[str, Any], version: str
    ) -> None:
        self._storage, self._root = folder.storage, f"{folder.path}/{RESUME}"
        run = {
            "version": version,
            "settings": {k: v for k, v in settings.items() if k not in _MAY_CHANGE},
            "inputs": inputs,
        }
        self._run = json.loads(json.dumps(run))
        self._started = False
        self._stored: set[str] = set()
        if settings["resume"] and self._storage.exists(f"{self._root}/run.json"):
            self._refuse_changes(json.loads(self._storage.read(f"{self._root}/run.json")))
            self._stored, self._started = set(self._storage.names(self._root)), True
        elif settings["resume"]:
            log.info("There is no interrupted run to resume. Starting from the beginning.")

    def _refuse_changes(self, before: Mapping[str, Any]) -> None:
        now = self._run
        changed = [name for name, value in now["settings"].items() if before["settings"].get(name) != value]
        problems = {
            f"these settings have changed: {', '.join(changed)}": changed,
            "linkspark's version has changed": before["version"] != now["version"],
            "the input has changed": before["inputs"] != now["inputs"],
            "nothing shows whether the input has changed": any("fingerprint" not in i for i in now["inputs"].values()),
        }
        for problem, found in problems.items():
            if found:
                raise InputError(f"Cannot resume: {problem}. Run without resume to start again.")

    def _write(self, name: str, content: Any) -> None:
        self._storage.write(f"{self._root}/{name}.part", json.dumps(content).encode())
        self._storage.delete(f"{self._root}/{name}")
        self._storage.move(f"{self._root}/{name}.part", f"{self._root}/{name}")

    def replay_or_run(self, kernels: Sequence[Kernel], run: Callable[[], list[Stats]]) -> tuple[list[Stats], bool]:
        """The sums, and whether they were replayed."""
        digest = hashlib.sha256()
        _feed(digest, list(kernels))
        name = f"{digest.hexdigest()[:32]}.json"
        if name in self._stored:
            return [_decoded(sums) for sums in json.loads(self._storage.read(f"{self._root}/{name}"))], True
        sums = run()
        if not self._started:
            self._storage.delete(self._root)
            self._write("run.json", self._run)
            self._started = True
        self._write(name, [_encoded(part) for part in sums])
        return sums, False
