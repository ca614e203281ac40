"""The output folder: claimed before the work, filled out of sight, and marked whole last.

A run writes into `_staging`. Only when that is whole does it remove `_SUCCESS`, swap the entries, and write
`_SUCCESS` again. If it dies during the swap, the next run finishes the swap first.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from linkspark.errors import InputError, LinksparkError
from linkspark.publish.locks import MARKER, Lock, is_part_of_lock, locked
from linkspark.publish.status import is_status_file
from linkspark.storage import Storage, lies_within, storage_for, without_credentials

SUCCESS = "_SUCCESS"
RESUME = "_resume"
_STAGING = "_staging"
_READY = "_ready"
"""Lists the staged entries. Once it is there, the new result is whole and the swap may begin."""
_RESULTS = (
    "model.json",
    "coefficients.csv",
    "sensitivity.csv",
    "baseline_hazard.csv",
    "kaplan_meier.csv",
    "report.html",
    "table.csv",
    "table.json",
    "table.html",
    "weights",
    "weights.csv",
    "weights.dta",
    "weights.json",
    "weights.html",
    "records",
    "rejected",
    "predictions",
    "assessment.json",
    "_truth.json",
)


class OutputFolder:
    def __init__(self, storage: Storage, path: str) -> None:
        self.storage = storage
        self.path = path

    def staged(self, name: str) -> str:
        return f"{self.path}/{_STAGING}/{name}"

    def write(self, name: str, text: str) -> None:
        self.storage.write(self.staged(name), text.encode())

    def _refuse_unsafe(self, inputs: Sequence[str]) -> None:
        shown = without_credentials(self.path)
        if any(lies_within(path, self.path) or lies_within(self.path, path) for path in inputs):
            raise InputError(f"The output folder {shown} and an input lie inside one another. Choose another.")
        if self.storage.exists(self.path) and not self.storage.is_folder(self.path):
            raise InputError(f"The output {shown} is a file, not a folder.")
        names = self.storage.names(self.path)
        if MARKER not in names and not all(is_status_file(self.storage, f"{self.path}/{name}") for name in names):
            raise InputError(f"The output folder {shown} holds files that linkspark did not write. Choose another.")

    def _make_room(self, overwrite: bool) -> None:
        if self.storage.exists(self.staged(_READY)):
            self._swap()
        if self.storage.exists(f"{self.path}/{SUCCESS}") and not overwrite:
            raise InputError(f"{without_credentials(self.path)} already holds a result. Set overwrite to replace it.")
        self.storage.delete(self.staged(""))

    def _publish(self, lock: Lock) -> None:
        if not lock.is_held():
            raise LinksparkError("Another run has taken over the output folder. Nothing was published.")
        names = self.storage.names(self.staged(""))
        self.storage.write_whole(self.staged(_READY), json.dumps(names).encode())
        self._swap()
        self.storage.delete(f"{self.path}/{RESUME}")

    def _swap(self) -> None:
        """Safe to repeat from any point."""
        storage = self.storage
        names = json.loads(storage.read(self.staged(_READY)))
        storage.delete(f"{self.path}/{SUCCESS}")
        for name in storage.names(self.path):
            if is_result(name) and name not in names:
                storage.delete(f"{self.path}/{name}")
        for name in names:
            if storage.exists(self.staged(name)):
                self._replace(name)
        storage.write(f"{self.path}/{SUCCESS}", b"")
        storage.delete(self.staged(_READY))
        storage.delete(self.staged(""))

    def _replace(self, name: str) -> None:
        target = f"{self.path}/{name}"
        # Once the old entry is gone, whatever stands in its place is a part of the new one, and must stay.
        cleared = f"_cleared-{name}"
        if not self.storage.exists(self.staged(cleared)):
            self.storage.delete(target)
            self.write(cleared, "")
        self._move(self.staged(name), target)

    def _move(self, source: str, target: str) -> None:
        """An object store moves a folder file by file, so an interrupted move may have done a part."""
        if self.storage.is_folder(target):
            for name in self.storage.names(source):
                self._move(f"{source}/{name}", f"{target}/{name}")
        else:
            self.storage.delete(target)
            self.storage.move(source, target)

    def _abandon(self, made_here: bool) -> None:
        """After a failure. A whole staged result is kept for the next run to swap in, and so is the journal."""
        if not self.storage.exists(self.staged(_READY)):
            self.storage.delete(self.staged(""))
        if made_here and all(map(is_part_of_lock, self.storage.names(self.path))):
            self.storage.delete(self.path)


def is_result(name: str) -> bool:
    """Whatever else a user has put in the folder is left alone."""
    return name in _RESULTS or (name.startswith("part-") and name.endswith(".parquet"))


@contextmanager
def output_folder(
    path: str, overwrite: bool, session: Any = None, inputs: Sequence[str] = ()
) -> Iterator[OutputFolder]:
    """Claim a folder. What is staged in it is published if the block ends without an error."""
    storage, root = storage_for(path, session)
    folder = OutputFolder(storage, root)
    folder._refuse_unsafe([storage_for(name, session)[1] for name in inputs])
    existed = storage.exists(root)
    with locked(storage, root) as lock:
        folder._make_room(overwrite)
        try:
            yield folder
            folder._publish(lock)
        except BaseException:
            with suppress(Exception):  # Cleaning up must not hide the cause.
                if lock.is_held():
                    folder._abandon(made_here=not existed)
            raise
