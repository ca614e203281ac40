"""The output folder: claimed before the work, filled out of sight, and marked whole last.

A run writes into `_staging`. Only when that is whole does it remove `_SUCCESS`, swap the entries, and write
`_SUCCESS` again. If it dies during the swap, the next run finishes the swap first.
"""

import json
import os
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from linkspark.engine.scratch import try_lock
from linkspark.errors import InputError, LinksparkError
from linkspark.storage import Storage, storage_for, without_credentials

SUCCESS = "_SUCCESS"
RESUME = "_resume"
_MARKER = "_linkspark"
_STAGING = "_staging"
_READY = "_ready"
_RESULTS = (
    "model.json",
    "coefficients.csv",
    "report.html",
    "records",
    "rejected",
    "predictions",
    "_truth.json",
)
_HEARTBEAT_SECONDS = 20
_STALE_SECONDS = 120


class OutputFolder:
    def __init__(self, storage: Storage, path: str) -> None:
        self.storage = storage
        self.path = path
        self._run = uuid.uuid4().hex

    def staged(self, name: str) -> str:
        return f"{self.path}/{_STAGING}/{name}"

    def write(self, name: str, text: str) -> None:
        self.storage.write(self.staged(name), text.encode())

    def publish(self) -> None:
        if not self.storage.local and self._holder().get("run") != self._run:
            raise LinksparkError("Another run has taken over the output folder. Nothing was published.")
        names = self.storage.names(self.staged(""))
        self.write(f"{_READY}.part", json.dumps(names))
        self.storage.move(self.staged(f"{_READY}.part"), self.staged(_READY))
        self._swap()
        self.storage.delete(f"{self.path}/{RESUME}")

    def _swap(self) -> None:
        """Safe to repeat from any point."""
        storage = self.storage
        names = json.loads(storage.read(self.staged(_READY)))
        storage.delete(f"{self.path}/{SUCCESS}")
        for name in storage.names(self.path):
            if _is_result(name) and name not in names:
                storage.delete(f"{self.path}/{name}")
        for name in names:
            source, target = self.staged(name), f"{self.path}/{name}"
            if not storage.exists(source):
                continue
            if not storage.exists(self.staged(f"_cleared-{name}")):
                storage.delete(target)
                self.write(f"_cleared-{name}", "")
            self._move(source, target)
        storage.write(f"{self.path}/{SUCCESS}", b"")
        storage.delete(self.staged(_READY))
        storage.delete(self.staged(""))

    def _move(self, source: str, target: str) -> None:
        """An object store moves a folder file by file, so an interrupted move may have done a part."""
        if self.storage.is_folder(target):
            for name in self.storage.names(source):
                self._move(f"{source}/{name}", f"{target}/{name}")
        else:
            self.storage.delete(target)
            self.storage.move(source, target)

    def _holder(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self.storage.read(f"{self.path}/{_MARKER}")))
        except Exception:  # Absent, empty or half written: each means that nobody holds it.
            return {}

    def _beat(self) -> None:
        self.storage.write(f"{self.path}/{_MARKER}", json.dumps({"run": self._run, "at": time.time()}).encode())

    @contextmanager
    def _locked(self) -> Iterator[None]:
        busy = InputError(f"Another run is writing to {without_credentials(self.path)}.")
        if self.storage.local:
            os.makedirs(self.path, exist_ok=True)
            with open(f"{self.path}/{_MARKER}", "a") as marker:
                if not try_lock(marker.fileno()):
                    raise busy
                yield
            return
        # Remote stores have no lock that dies with its holder, so the holder keeps showing signs of life.
        if time.time() - self._holder().get("at", 0) < _STALE_SECONDS:
            raise InputError(f"{busy} If that run has died, try again in {_STALE_SECONDS} seconds.")
        self._beat()
        time.sleep(1)
        if self._holder().get("run") != self._run:
            raise busy
        done = threading.Event()

        def keep_beating() -> None:
            while not done.wait(_HEARTBEAT_SECONDS):
                with suppress(Exception):  # A missed beat is harmless; `publish` checks who holds the folder.
                    if self._holder().get("run") == self._run:
                        self._beat()

        beating = threading.Thread(target=keep_beating, daemon=True)
        beating.start()
        try:
            yield
        finally:
            done.set()
            beating.join()
            with suppress(Exception):
                if self._holder().get("run") == self._run:
                    self.storage.write(f"{self.path}/{_MARKER}", b"")

    def _check(self, inputs: Sequence[str]) -> None:
        shown = without_credentials(self.path)
        if any(f"{a}/".startswith(f"{b}/") for i in inputs for a, b in ((i, self.path), (self.path, i))):
            raise InputError(f"The output folder {shown} and an input lie inside one another. Choose another.")
        if self.storage.exists(self.path) and not self.storage.is_folder(self.path):
            raise InputError(f"The output {shown} is a file, not a folder.")
        names = self.storage.names(self.path)
        if names and _MARKER not in names:
            raise InputError(f"The output folder {shown} holds files that linkspark did not write. Choose another.")


def _is_result(name: str) -> bool:
    """Whatever else a user has put in the folder is left alone."""
    return name in _RESULTS or (name.startswith("part-") and name.endswith(".parquet"))


@contextmanager
def output_folder(
    path: str, overwrite: bool, session: Any = None, inputs: Sequence[str] = ()
) -> Iterator[OutputFolder]:
    """Claim a folder. What is staged in it is published if the block ends without an error."""
    folder = OutputFolder(*storage_for(path, session))
    storage, root = folder.storage, folder.path
    folder._check([storage_for(name, session)[1] for name in inputs])
    existed = storage.exists(root)
    with folder._locked():
        if storage.exists(folder.staged(_READY)):
            folder._swap()
        if storage.exists(f"{root}/{SUCCESS}") and not overwrite:
            raise InputError(f"{without_credentials(root)} already holds a result. Set overwrite to replace it.")
        storage.delete(folder.staged(""))
        try:
            yield folder
            folder.publish()
        except BaseException:
            with suppress(Exception):  # Cleaning up must not hide the cause.
                if storage.local or folder._holder().get("run") == folder._run:
                    if not storage.exists(folder.staged(_READY)):
                        storage.delete(folder.staged(""))
                    if not existed and storage.names(root) == [_MARKER]:
                        storage.delete(root)
            raise
