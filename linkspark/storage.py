"""Small files and folders at any URI that Spark can reach.

Neither fsspec nor pyarrow.fs can stand in for all of this: both need connectors and credentials of their own (and
libhdfs), whereas a cluster has set those up for Spark's JVM alone. pyarrow.fs serves where there is no JVM.
"""

import os
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlparse

from pyarrow import fs as arrow_fs

from linkspark.errors import InputError, LinksparkError

_TRANSFER_BYTES = 16 << 20
"""Bytes that cross from the JVM at a time. Py4J sends them as text, with several copies on the heap."""
_NOT_SET_UP = (
    "ClassNotFound|NoClassDefFound|UnsupportedFileSystem|No FileSystem for scheme|URISyntax|NoAuthWithAWS"
    "|Incomplete HDFS URI|Empty Mount table"
)
"""What Hadoop says of a URI that no later try will reach."""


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
        """Creates the folders above it. Meanwhile a reader may find the file empty or cut short."""

    @abstractmethod
    def move(self, source: str, target: str) -> None:
        """A file or a folder, to a path that does not exist."""

    @abstractmethod
    def delete(self, path: str) -> None:
        """A file or a folder, if it is there."""

    def modified(self, file: str) -> float | None:
        """When the file was written, by the store's clock; None if it is not there, or has just gone."""
        try:
            return self.files(file)[0].modified
        except Exception:
            if self.exists(file):
                raise
            return None

    def write_whole(self, path: str, content: bytes) -> None:
        """A reader finds the old content, the new, or for a moment no file, but never a part."""
        self.write(f"{path}.part", content)
        self.delete(path)
        self.move(f"{path}.part", path)


class LocalStorage(Storage):
    local = True

    def absolute(self, path: str) -> str:
        bare = re.sub("^file:(//)?", "", path)
        return os.path.realpath(os.path.expanduser(bare))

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
        configuration = session._jsparkSession.sessionState().newHadoopConf()
        self._system = self._path(path).getFileSystem(configuration)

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
        listing = self._system.listFiles(self._path(path), True)
        found = []
        while listing.hasNext():
            status = listing.next()
            seconds = status.getModificationTime() / 1000
            found.append(Entry(status.getPath().toString(), status.getLen(), seconds))
        return sorted(found)

    def read(self, path: str, limit: int | None = None) -> bytes:
        size = self._system.getFileStatus(self._path(path)).getLen()
        wanted = size if limit is None else min(size, limit)
        # Java 8, which Spark 3.5 runs on, has no readAllBytes. Spark always brings Commons IO.
        read_exactly = self._jvm.org.apache.commons.io.IOUtils.toByteArray
        with _closed_after(self._system.open(self._path(path))) as stream:
            lengths = (min(_TRANSFER_BYTES, wanted - start) for start in range(0, wanted, _TRANSFER_BYTES))
            return b"".join(read_exactly(stream, length) for length in lengths)

    def write(self, path: str, content: bytes) -> None:
        with _closed_after(self._system.create(self._path(path), True)) as stream:
            for start in range(0, len(content), _TRANSFER_BYTES):
                stream.write(bytearray(content[start : start + _TRANSFER_BYTES]))

    def move(self, source: str, target: str) -> None:
        if not self._system.rename(self._path(source), self._path(target)):
            raise LinksparkError(f"The storage could not rename {without_credentials(source)}.")

    def delete(self, path: str) -> None:
        self._system.delete(self._path(path), True)


@contextmanager
def _closed_after(java_stream: Any) -> Iterator[Any]:
    try:
        yield java_stream
    finally:
        java_stream.close()


class ArrowStorage(Storage):
    """Through PyArrow, where there is no JVM at hand: Spark Connect, and `load` without Spark."""

    def __init__(self, path: str) -> None:
        self._system, _ = arrow_fs.FileSystem.from_uri(re.sub("^s3[an]:", "s3:", path))
        parts = urlparse(path)
        in_bucket = self._system.type_name in ("s3", "gcs")
        self._prefix = f"{parts.scheme}://" if in_bucket else f"{parts.scheme}://{parts.netloc}"

    def _inner(self, path: str) -> str:
        return path.removeprefix(self._prefix)

    def _info(self, path: str) -> Any:
        return self._system.get_file_info(self._inner(path))

    def _below(self, folder: str, recursive: bool) -> list[Any]:
        selector = arrow_fs.FileSelector(self._inner(folder), allow_not_found=True, recursive=recursive)
        return list(self._system.get_file_info(selector))

    def _make_parent(self, path: str) -> None:
        parent, _, _ = self._inner(path).rpartition("/")
        self._system.create_dir(parent)

    def absolute(self, path: str) -> str:
        return path.rstrip("/")

    def exists(self, path: str) -> bool:
        return bool(self._info(path).type != arrow_fs.FileType.NotFound)

    def is_folder(self, path: str) -> bool:
        return bool(self._info(path).type == arrow_fs.FileType.Directory)

    def names(self, folder: str) -> list[str]:
        return sorted(info.base_name for info in self._below(folder, recursive=False))

    def files(self, path: str) -> list[Entry]:
        found = self._below(path, recursive=True) if self.is_folder(path) else [self._info(path)]
        files = [info for info in found if info.is_file]
        return sorted(Entry(self._prefix + info.path, info.size, info.mtime.timestamp()) for info in files)

    def read(self, path: str, limit: int | None = None) -> bytes:
        with self._system.open_input_stream(self._inner(path), compression=None) as stream:
            return bytes(stream.read(limit))

    def write(self, path: str, content: bytes) -> None:
        self._make_parent(path)
        with self._system.open_output_stream(self._inner(path), compression=None) as stream:
            stream.write(content)

    def move(self, source: str, target: str) -> None:
        # Object stores cannot move a folder.
        for entry in self.files(source):
            moved = target + entry.path.removeprefix(source)
            self._make_parent(moved)
            self._system.move(self._inner(entry.path), self._inner(moved))
        self.delete(source)

    def delete(self, path: str) -> None:
        if self.is_folder(path):
            self._system.delete_dir(self._inner(path))
        elif self.exists(path):
            self._system.delete_file(self._inner(path))


def has_scheme(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path))


def is_remote(path: str) -> bool:
    """By its spelling alone. A bare path may be remote too: see `storage_for`."""
    return has_scheme(path) and not path.startswith("file:")


def has_jvm(session: Any) -> bool:
    """Whether this is a Spark session with a JVM behind it, which one over Spark Connect is not."""
    return session is not None and not any("connect" in kind.__module__ for kind in type(session).__mro__)


def without_credentials(path: str) -> str:
    """A URI that is safe to log and to store: without `user:secret@`, and without a query such as `?sig=…`."""
    if not has_scheme(path):
        return path
    scheme, slashes, rest = path.partition("://")
    authority = rest.partition("/")[0]
    # A secret may hold a slash, so it can run past the authority. A port cannot, and a bucket has no port.
    is_host_and_port = re.fullmatch(r"(\[.*\]|[^:]*)(:\d+)?", authority) is not None
    if ":" in authority and (scheme.lower().startswith("s3") or not is_host_and_port):
        host_onward = rest[len(authority.rpartition("@")[0]) :] if "@" in authority else rest
        path = scheme + slashes + host_onward.split("@", 1)[-1]
    return re.sub(r"\?[^/=]*=.*", "", path)


def lies_within(inner: str, outer: str) -> bool:
    """Whether one absolute path is at or below another, however each spells its file system."""
    return f"{_place(inner)}/".startswith(f"{_place(outer)}/")


def _place(path: str) -> str:
    """Without the scheme and the port: s3a and s3, or a default port and none, lead to the same files."""
    found = re.fullmatch(r"[^:/]+://([^/]*?)(?::\d+)?(/.*)?", without_credentials(path), re.DOTALL)
    place = f"{found[1].lower()}:{found[2] or ''}" if found else path
    return place.rstrip("/")


def storage_for(path: str, session: Any = None) -> tuple[Storage, str]:
    """The file system of a path, and the path in full. A bare path means what it means to Spark."""
    try:
        storage = _storage_of(path, session)
    except Exception as error:
        shown = without_credentials(path)
        # PySpark turns Hadoop's failed look-up of a host into an error of its own.
        from_hadoop = hasattr(error, "java_exception") or "UnknownHost" in str(error)
        if from_hadoop and not re.search(_NOT_SET_UP, str(error)):
            raise LinksparkError(f"Cannot reach {shown}: its storage does not answer. Trying again may help.") from None
        raise InputError(f"Cannot reach {shown}: no connector for it is installed, or it is not set up.") from None
    return storage, storage.absolute(path)


def _storage_of(path: str, session: Any) -> Storage:
    if is_remote(path):
        return HadoopStorage(session, path) if has_jvm(session) else ArrowStorage(path)
    if has_jvm(session) and not path.startswith("file:"):
        default = session._jsc.hadoopConfiguration().get("fs.defaultFS", "file:")
        if not default.startswith("file:"):
            return HadoopStorage(session, path)
    return LocalStorage()
