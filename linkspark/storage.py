"""Small files and folders at any URI that Spark can reach."""

import os
import re
import shutil
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlparse

from pyarrow import fs as arrow_fs

from linkspark.errors import InputError


class Entry(NamedTuple):
    path: str
    size: int
    modified: float


class Storage(ABC):
    """One file system. Paths are strings that both these methods and Spark understand, after `uri`."""

    local = False

    @abstractmethod
    def absolute(self, path: str) -> str: ...

    def uri(self, path: str) -> str:
        return self.absolute(path)

    @abstractmethod
    def exists(self, path: str) -> bool: ...

    @abstractmethod
    def is_folder(self, path: str) -> bool: ...

    @abstractmethod
    def names(self, folder: str) -> list[str]:
        """What lies directly in a folder; nothing, if it is absent."""

    @abstractmethod
    def files(self, path: str) -> list[Entry]:
        """Every file at or below a path, sorted."""

    @abstractmethod
    def read(self, path: str, limit: int | None = None) -> bytes: ...

    @abstractmethod
    def write(self, path: str, content: bytes) -> None:
        """Creates the folders above it."""

    @abstractmethod
    def move(self, source: str, target: str) -> None:
        """A file or a folder, to a path that does not exist."""

    @abstractmethod
    def delete(self, path: str) -> None:
        """A file or a folder, if it is there."""


class LocalStorage(Storage):
    local = True

    def absolute(self, path: str) -> str:
        return os.path.realpath(os.path.expanduser(re.sub("^file:(//)?", "", path)))

    def uri(self, path: str) -> str:
        return f"file://{self.absolute(path)}"

    def exists(self, path: str) -> bool:
        return os.path.lexists(path)

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path)

    def names(self, folder: str) -> list[str]:
        return sorted(os.listdir(folder)) if os.path.isdir(folder) else []

    def files(self, path: str) -> list[Entry]:
        found = sorted(Path(path).rglob("*")) if os.path.isdir(path) else [Path(path)]
        return [Entry(str(file), file.stat().st_size, file.stat().st_mtime) for file in found if file.is_file()]

    def read(self, path: str, limit: int | None = None) -> bytes:
        with open(path, "rb") as file:
            return file.read(limit)

    def write(self, path: str, content: bytes) -> None:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def move(self, source: str, target: str) -> None:
        os.rename(source, target)

    def delete(self, path: str) -> None:
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.remove(path)


class HadoopStorage(Storage):
    """Through the JVM, with Spark's own connectors and credentials."""

    def __init__(self, session: Any, path: str) -> None:
        self._jvm = session._jvm
        self._path = self._jvm.org.apache.hadoop.fs.Path
        self._system = self._path(path).getFileSystem(session._jsparkSession.sessionState().newHadoopConf())

    def absolute(self, path: str) -> str:
        return str(self._system.makeQualified(self._path(path)).toString())

    def exists(self, path: str) -> bool:
        return bool(self._system.exists(self._path(path)))

    def is_folder(self, path: str) -> bool:
        return self.exists(path) and self._system.getFileStatus(self._path(path)).isDirectory()

    def names(self, folder: str) -> list[str]:
        statuses = self._system.listStatus(self._path(folder)) if self.is_folder(folder) else []
        return sorted(status.getPath().getName() for status in statuses)

    def files(self, path: str) -> list[Entry]:
        found, listing = [], self._system.listFiles(self._path(path), True)
        while listing.hasNext():
            status = listing.next()
            found.append(Entry(status.getPath().toString(), status.getLen(), status.getModificationTime() / 1000))
        return sorted(found)

    def read(self, path: str, limit: int | None = None) -> bytes:
        stream = self._system.open(self._path(path))
        try:
            return bytes(stream.readAllBytes() if limit is None else stream.readNBytes(limit))
        finally:
            stream.close()

    def write(self, path: str, content: bytes) -> None:
        stream = self._system.create(self._path(path), True)
        try:
            stream.write(bytearray(content))
        finally:
            stream.close()

    def move(self, source: str, target: str) -> None:
        if not self._system.rename(self._path(source), self._path(target)):
            raise OSError(0, f"could not rename {source}")

    def delete(self, path: str) -> None:
        self._system.delete(self._path(path), True)


class ArrowStorage(Storage):
    """Through PyArrow, where there is no JVM at hand: Spark Connect, and `load` without Spark."""

    def __init__(self, path: str) -> None:
        self._system, _ = arrow_fs.FileSystem.from_uri(re.sub("^s3[an]:", "s3:", path))
        parts = urlparse(path)
        in_bucket = self._system.type_name in ("s3", "gcs")
        self._prefix = f"{parts.scheme}://" if in_bucket else f"{parts.scheme}://{parts.netloc}"

    def _inner(self, path: str) -> str:
        return path.removeprefix(self._prefix)

    def _below(self, folder: str, recursive: bool) -> list[Any]:
        selector = arrow_fs.FileSelector(self._inner(folder), allow_not_found=True, recursive=recursive)
        return list(self._system.get_file_info(selector))

    def absolute(self, path: str) -> str:
        return path.rstrip("/")

    def exists(self, path: str) -> bool:
        return bool(self._system.get_file_info(self._inner(path)).type != arrow_fs.FileType.NotFound)

    def is_folder(self, path: str) -> bool:
        return bool(self._system.get_file_info(self._inner(path)).type == arrow_fs.FileType.Directory)

    def names(self, folder: str) -> list[str]:
        return sorted(info.base_name for info in self._below(folder, recursive=False))

    def files(self, path: str) -> list[Entry]:
        infos = self._below(path, True) if self.is_folder(path) else [self._system.get_file_info(self._inner(path))]
        return sorted(Entry(self._prefix + i.path, i.size, i.mtime.timestamp()) for i in infos if i.is_file)

    def read(self, path: str, limit: int | None = None) -> bytes:
        with self._system.open_input_stream(self._inner(path), compression=None) as stream:
            return bytes(stream.read(limit))

    def write(self, path: str, content: bytes) -> None:
        self._system.create_dir(self._inner(path).rpartition("/")[0])
        with self._system.open_output_stream(self._inner(path), compression=None) as stream:
            stream.write(content)

    def move(self, source: str, target: str) -> None:
        # Object stores cannot move a folder.
        for entry in self.files(source):
            moved = self._inner(target + entry.path.removeprefix(source))
            self._system.create_dir(moved.rpartition("/")[0])
            self._system.move(self._inner(entry.path), moved)
        self.delete(source)

    def delete(self, path: str) -> None:
        if self.exists(path):
            (self._system.delete_dir if self.is_folder(path) else self._system.delete_file)(self._inner(path))


def has_scheme(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path))


def without_credentials(path: str) -> str:
    """A URI that is safe to log and to store."""
    return re.sub(r"\?.*", "", re.sub(r"//[^/@]*:[^@]*@", "//", path)) if has_scheme(path) else path


def storage_for(path: str, session: Any = None) -> tuple[Storage, str]:
    """The file system of a path, and the path in full. A bare path means what it means to Spark."""
    classic = session is not None and "connect" not in type(session).__module__
    storage: Storage = LocalStorage()
    try:
        if classic and not path.startswith("file:"):
            default = session._jsc.hadoopConfiguration().get("fs.defaultFS", "file:")
            if has_scheme(path) or not default.startswith("file:"):
                storage = HadoopStorage(session, path)
        elif has_scheme(path) and not path.startswith("file:"):
            storage = ArrowStorage(path)
    except Exception:
        raise InputError(
            f"Cannot reach {without_credentials(path)}: no connector for it is installed, or it is not set up."
        ) from None
    return storage, storage.absolute(path)
