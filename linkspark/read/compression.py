"""Compressed files and zip archives, told by their first bytes and unpacked as a stream."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa

from linkspark.errors import InputError
from linkspark.read.files import is_damage

_CODECS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
}
SUFFIXES = ("gz", "bz2", "zst", "zstd", "xz", "zip")
_NOT_DATA = re.compile(r"(^|/)([._]|(read_?me|licen[cs]e)[^/]*$)|\.(pdf|md|html?|docx?|rtf)$", re.IGNORECASE)


def codec_of(content: IO[bytes]) -> str | None:
    content.seek(0)
    start = content.read(8)
    content.seek(0)
    return next((codec for codec, magic in _CODECS.items() if re.match(magic, start)), None)


def archive_members(content: IO[bytes], name: str) -> list[str]:
    """The files in a zip archive that may hold data."""
    with damage_named(name), zipfile.ZipFile(content) as archive:
        entries = [entry for entry in archive.infolist() if entry.file_size and not _NOT_DATA.search(entry.filename)]
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{name} is protected by a password. Unpack it first.")
    if not entries:
        raise InputError(f"{name} is an archive with no data in it.")
    return sorted({entry.filename for entry in entries})


def unpacked(content: IO[bytes], member: str | None = None) -> Any:
    """The content from its start. Read it under `damage_named`."""
    codec = codec_of(content)
    if codec == "zip" and member:
        try:
            return zipfile.ZipFile(content).open(member)
        except NotImplementedError:
            raise InputError("The archive is packed by a method that cannot be read here. Unpack it first.") from None
    if codec == "zstd":
        return pa.CompressedInputStream(pa.PythonFile(_LeftOpen(content), mode="r"), "zstd")
    openers: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    return openers[codec](content) if codec in openers else content


class _LeftOpen:
    """Arrow closes a file when it has done with it, but the file is the caller's."""

    closed = False

    def __init__(self, content: IO[bytes]) -> None:
        self.read = content.read

    def close(self) -> None:
        self.closed = True


@contextmanager
def damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if not is_damage(error):
            raise
        raise InputError(f"{name} is compressed, and damaged or cut short.") from None
