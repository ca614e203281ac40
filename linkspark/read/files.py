"""Which files an input consists of. The list is made once, here, and every reader is handed it."""

import io
import os
import re
from collections.abc import Mapping
from typing import IO, Any
from urllib.parse import unquote

from pyarrow import fs as arrow_fs

from linkspark.errors import InputError, LinksparkError
from linkspark.frozen import frozen
from linkspark.storage import Entry, Storage, has_jvm, without_credentials

_TRANSACTION_LOG = re.compile(r"/(_delta_log|_spark_metadata|\.hoodie)/|/metadata/[^/]*\.metadata\.json(\.gz)?$")
_LOG_FOLDERS = ("_delta_log", "_spark_metadata", ".hoodie")
_HIVE_TRANSACTION = re.compile(r"/(base_\d{7,}|(delete_)?delta_\d{7,}_\d{7,})[^/]*/")
_HIDDEN = re.compile(r"/(\.|_[^/=]*(/|$))")
"""As Hadoop's tools have it: markers, checksums and unfinished work, but not a partition such as _year=2020."""
_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "")
_REMOTE_BUFFER_BYTES = 1 << 16


@frozen
class InputFile:
    path: str
    size: int
    partition: Mapping[str, str | None]
    """What folders such as year=2020, between the input's own folder and the file, say of its rows."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def open_on_disk(self) -> IO[bytes]:
        """For a task. The file was there when it was listed, so what goes wrong here is no fault of the input."""
        if os.path.getsize(self.path) != self.size:
            raise LinksparkError(f"{self.name} changed while the job was running.")
        return open(self.path, "rb")


def data_entries(storage: Storage, root: str) -> list[Entry]:
    """Every file with content at or below `root`, at any depth."""
    listed = _with_linked_folders(storage, root) if storage.local else storage.files(root)
    if any(_TRANSACTION_LOG.search(entry.path.removeprefix(root)) for entry in listed):
        raise InputError("The folder is a table with a transaction log. Read it by its name in the catalog.")
    if any(_HIVE_TRANSACTION.search(entry.path) for entry in listed) or _lies_in_table(storage, root):
        raise InputError(
            "The folder is part of a table with a transaction log, and may hold files that the table has dropped. "
            "Read the table by its name in the catalog, and choose partitions with where."
        )
    entries = [entry for entry in listed if entry.size and not _HIDDEN.search(entry.path.removeprefix(root))]
    if not entries:
        raise InputError(f"{without_credentials(root)} is empty.")
    return sorted(entries, key=lambda entry: entry.path.split("/"))


def _lies_in_table(storage: Storage, root: str) -> bool:
    """A single file is read as it is, since whoever names it has chosen it."""
    if not storage.is_folder(root):
        return False
    top = re.match(r"([\w+.-]+://[^/]*)?", root)
    assert top
    folder, _, child = root.rstrip("/").rpartition("/")
    while folder and len(folder) >= top.end() and not _HIDDEN.search(f"/{child}"):
        try:
            if any(storage.exists(f"{folder}/{name}") for name in _LOG_FOLDERS):
                return True
            names = storage.names(f"{folder}/metadata") if child == "data" or "=" in child else []
        except Exception:  # The right to read a folder need not reach those above it, and stores say so in many ways.
            return False
        if any(_TRANSACTION_LOG.search(f"/metadata/{name}") for name in names):
            return True
        folder, _, child = folder.rpartition("/")
    return False


def _with_linked_folders(storage: Storage, root: str) -> list[Entry]:
    """A listing passes over links to folders, and their rows would be missed."""

    def refuse(error: OSError) -> None:
        if isinstance(error, PermissionError) and not _HIDDEN.search(error.filename.removeprefix(root)):
            raise error

    entries, seen = set(storage.files(root)), {root}
    for folder, _, _ in os.walk(root, onerror=refuse, followlinks=True):
        if folder != root and os.path.realpath(folder) in seen:
            raise InputError("A link in the input leads to a folder that is read already.")
        seen.add(os.path.realpath(folder))
        if os.path.islink(folder):
            entries.update(storage.files(folder))
    return list(entries)


def input_files(entries: list[Entry], root: str) -> list[InputFile]:
    """With their partition values. Of names that differ only in letter case, the first stands for all."""
    spellings: dict[str, str] = {}
    files = []
    for entry in entries:
        partition = {}
        for folder in entry.path.removeprefix(root).split("/")[:-1]:
            name, equals, value = map(unquote, folder.partition("="))
            if name and equals:
                partition[spellings.setdefault(name.casefold(), name)] = None if value in _NO_VALUE else value
        files.append(InputFile(entry.path, entry.size, partition))
    return files


def partition_names(files: list[InputFile]) -> list[str]:
    return list(dict.fromkeys(name for file in files for name in file.partition))


@frozen
class Opener:
    """Opens an input's files on the driver, wherever they are, for reading at any position."""

    storage: Storage
    session: Any

    def __call__(self, file: InputFile) -> IO[bytes]:
        if self.storage.local:
            return open(file.path.removeprefix("file://"), "rb")
        stream = _HadoopStream(self.session, file.path) if has_jvm(self.session) else _ArrowStream(file.path)
        return io.BufferedReader(_RemoteFile(stream, file), _REMOTE_BUFFER_BYTES)


class _HadoopStream:
    def __init__(self, session: Any, path: str) -> None:
        place = session._jvm.org.apache.hadoop.fs.Path(path)
        self._stream = place.getFileSystem(session._jsparkSession.sessionState().newHadoopConf()).open(place)
        self._read = session._jvm.org.apache.commons.io.IOUtils.toByteArray

    def read_at(self, count: int, position: int) -> bytes:
        self._stream.seek(position)
        return bytes(self._read(self._stream, count))

    def close(self) -> None:
        self._stream.close()


class _ArrowStream:
    def __init__(self, path: str) -> None:
        system, inner = arrow_fs.FileSystem.from_uri(re.sub("^s3[an]:", "s3:", path.replace("%", "%25")))
        self._stream = system.open_input_file(inner)
        self.close = self._stream.close

    def read_at(self, count: int, position: int) -> bytes:
        return bytes(self._stream.read_at(count, position))


class _RemoteFile(io.RawIOBase):
    _MOST_AT_ONCE = 1 << 24
    """Py4J holds several copies of what it passes."""

    def __init__(self, stream: _HadoopStream | _ArrowStream, file: InputFile) -> None:
        self._stream, self._file, self._position = stream, file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._file.size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self._file.size - self._position, self._MOST_AT_ONCE)
        if count <= 0:
            return 0
        try:
            content = self._stream.read_at(count, self._position)
        except Exception as error:  # Parsers would take the storage's failure for damage.
            raise LinksparkError(f"The storage failed to deliver {self._file.name} ({type(error).__name__}).") from None
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)

    def close(self) -> None:
        if not self.closed:
            self._stream.close()
        super().close()


def is_damage(error: BaseException) -> bool:
    """Whether an error in decoding speaks of the content, and not of the disk, the network or the memory."""
    return not isinstance(error, LinksparkError | MemoryError) and getattr(error, "errno", None) is None
