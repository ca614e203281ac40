"""One run at a time in an output folder."""

import json
import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Protocol

from linkspark.engine.scratch import try_lock
from linkspark.errors import InputError
from linkspark.progress import log
from linkspark.storage import Storage, without_credentials

MARKER = "_linkspark"
"""The file that marks a folder as linkspark's."""
_BEAT_PREFIX = "_heartbeat-"

BEAT_SECONDS = 10.0
"""Also about how long a second run must watch before it knows that the first is alive."""
LAPSE_SECONDS = 120.0
"""Silence after which a run counts as dead. A long garbage collection or a NameNode's failover is shorter."""
_LOOKS_PER_BEAT = 5


class Lock(Protocol):
    def is_held(self) -> bool:
        """Whether the folder is still this run's."""


def locked(storage: Storage, folder: str) -> AbstractContextManager[Lock]:
    return _FileLock(folder).held() if storage.local else _Heartbeat(storage, folder).held()


def is_part_of_lock(name: str) -> bool:
    return name == MARKER or name.startswith(_BEAT_PREFIX)


def _busy(folder: str) -> InputError:
    return InputError(f"Another run is writing to {without_credentials(folder)}.")


class _FileLock:
    """The operating system drops it when the process ends, and not before."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def is_held(self) -> bool:
        return True

    @contextmanager
    def held(self) -> Iterator[Lock]:
        os.makedirs(self._folder, exist_ok=True)
        with open(f"{self._folder}/{MARKER}", "a") as marker:
            if not try_lock(marker.fileno()):
                raise _busy(self._folder)
            yield self


class _Heartbeat:
    """Remote stores have no lock that dies with its holder, so the holder keeps showing signs of life.

    A beat is an empty file with a new name, made before the last one is removed. Nothing is overwritten, so at no
    moment does the folder look free. Ages are measured by the store's clock, so the machines' clocks may differ.

    A newcomer removes lapsed beats and then looks for others. A holder writes its next beat and then looks for its
    last. So if a stalled holder wakes during a takeover, at least one of the two sees the other and gives way.
    """

    def __init__(self, storage: Storage, folder: str) -> None:
        self._storage = storage
        self._folder = folder
        self._own_prefix = f"{_BEAT_PREFIX}{uuid.uuid4().hex}-"
        self._count = 0
        self._beat: str | None = None
        self._changing = threading.RLock()

    def is_held(self) -> bool:
        with self._changing:
            self._renew()
            return self._beat is not None and self._earlier_releases_beat() is None

    @contextmanager
    def held(self) -> Iterator[Lock]:
        done = threading.Event()
        beating = threading.Thread(target=self._keep_beating, args=(done,), daemon=True)
        try:
            self._acquire()
            beating.start()
            yield self
        finally:
            done.set()
            with self._changing, suppress(Exception):  # A beat that cannot be removed will lapse.
                self._withdraw()

    def _acquire(self) -> None:
        """A restarted driver finds its dead predecessor's beat, so a beat is watched until it lapses or is renewed."""
        marker = self._path(MARKER)
        if not self._storage.exists(marker):
            self._storage.write(marker, b"")
        elif (written := self._earlier_releases_beat()) is not None:
            if time.time() - written < LAPSE_SECONDS:
                raise _busy(self._folder)
            self._storage.write(marker, b"")
        if not (rivals := self._try_to_take()):
            return
        log.info("Another run holds the output folder. Waiting up to %d s to see if it has died.", LAPSE_SECONDS)
        lapse = time.monotonic() + LAPSE_SECONDS - min(rivals.values())
        while (beats := self._other_beats()) and time.monotonic() < lapse:
            if beats - rivals.keys():
                raise _busy(self._folder)
            time.sleep(BEAT_SECONDS / _LOOKS_PER_BEAT)
        if self._try_to_take(known_lapsed=frozenset(rivals)):
            raise _busy(self._folder)

    def _try_to_take(self, known_lapsed: frozenset[str] = frozenset()) -> dict[str, float]:
        """Take the folder, or else return the ages of the beats that stand in the way."""
        self._beat = self._write_beat()
        ages = self._ages()
        lapsed = {name for name, age in ages.items() if age > LAPSE_SECONDS or name in known_lapsed}
        for name in lapsed:
            self._storage.delete(self._path(name))
        rivals = {name: ages.get(name, 0.0) for name in self._other_beats() | (ages.keys() - lapsed)}
        if rivals:
            self._withdraw()
        return rivals

    def _ages(self) -> dict[str, float]:
        """Of the other runs' beats, in seconds before this run's."""
        now = self._storage.modified(self._path(str(self._beat)))
        ages = {}
        for name in self._other_beats():
            written = self._storage.modified(self._path(name))
            ages[name] = 0.0 if now is None or written is None else now - written
        return ages

    def _other_beats(self) -> set[str]:
        beats = (name for name in self._storage.names(self._folder) if name.startswith(_BEAT_PREFIX))
        return {name for name in beats if not name.startswith(self._own_prefix)}

    def _keep_beating(self, done: threading.Event) -> None:
        while not done.wait(BEAT_SECONDS):
            with self._changing, suppress(Exception):  # A missed beat is harmless: publishing asks `is_held`.
                self._renew()

    def _renew(self) -> None:
        if (last := self._beat) is None:
            return
        if not self._storage.exists(self._path(last)):  # Writing would bring a removed folder back.
            self._withdraw()
            return
        new = self._write_beat()
        if self._storage.exists(self._path(last)):
            self._beat = new
            self._storage.delete(self._path(last))
        else:
            self._withdraw()

    def _write_beat(self) -> str:
        self._count += 1
        name = f"{self._own_prefix}{self._count}"
        self._storage.write(self._path(name), b"")
        return name

    def _withdraw(self) -> None:
        self._beat = None
        for name in self._storage.names(self._folder):
            if name.startswith(self._own_prefix):
                self._storage.delete(self._path(name))

    def _path(self, name: str) -> str:
        return f"{self._folder}/{name}"

    def _earlier_releases_beat(self) -> float | None:
        """The first release beats by writing the time into the marker, and may share a cluster with this one."""
        try:
            return float(json.loads(self._storage.read(self._path(MARKER))).get("at", 0))
        except ValueError:
            return None
