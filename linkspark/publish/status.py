"""The status file: how a command ended, for a scheduler that cannot trust what `spark-submit` returns."""

import json
from datetime import UTC, datetime
from typing import Any

from linkspark import __version__
from linkspark.errors import InputError
from linkspark.storage import Storage, has_jvm, storage_for, without_credentials

_FIRST_KEY = "linkspark_version"
_OPENING = f'{{\n  "{_FIRST_KEY}"'.encode()


def is_status_file(storage: Storage, path: str) -> bool:
    return not storage.is_folder(path) and storage.read(path, len(_OPENING)) == _OPENING


class StatusFile:
    """It says "running" from the start, so that a killed run never leaves an earlier run's success standing."""

    def __init__(self, path: str, session: Any) -> None:
        self._storage, self._path = storage_for(path, session)
        if self._storage.exists(self._path) and not self._may_replace():
            raise InputError(f"{without_credentials(path)} exists and is not a status file. Choose another name.")
        self._status = {
            _FIRST_KEY: __version__,
            "state": "running",
            "exit_status": None,
            "message": None,
            "started": _now(),
            "finished": None,
            "application_id": session.sparkContext.applicationId if has_jvm(session) else None,
        }
        self._write()

    def finish(self, exit_status: int, message: str | None) -> None:
        state = "failed" if exit_status else "succeeded"
        self._status |= {"state": state, "exit_status": exit_status, "message": message, "finished": _now()}
        self._write()

    def _may_replace(self) -> bool:
        """An empty file is what `mktemp` gives a scheduler."""
        if self._storage.is_folder(self._path):
            return False
        return is_status_file(self._storage, self._path) or not self._storage.read(self._path, 1)

    def _write(self) -> None:
        text = json.dumps(self._status, indent=2) + "\n"
        self._storage.write_whole(self._path, text.encode())


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
