"""Scratch folders hold confidential data: owner-only, and removed on exit or by the next run."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from linkspark.errors import InputError

_PREFIX = "linkspark-scratch-"
_LOCK = "lock"


def try_lock(descriptor: int) -> bool:
    """Take a lock that the system drops when this process ends, however it ends."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


@contextmanager
def scratch_folder(parent: str | None = None) -> Iterator[str]:
    root = Path(parent or tempfile.gettempdir()).absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
        _sweep(root)
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=root))
    except OSError as error:
        raise InputError(f"Cannot use {root} as scratch: {error.strerror}.") from None
    try:
        # The lock gets its name only once held, so that a sweep never takes a new folder for a dead one.
        with open(folder / "starting", "w") as lock:
            try_lock(lock.fileno())
            os.rename(lock.name, folder / _LOCK)
            yield str(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _sweep(root: Path) -> None:
    """Remove this user's folders whose runs have died, which is when their locks can be taken."""
    for folder in root.glob(f"{_PREFIX}*"):
        with suppress(OSError), open(folder / _LOCK, "r+") as lock:
            if folder.lstat().st_uid == os.getuid() and try_lock(lock.fileno()):
                shutil.rmtree(folder)
