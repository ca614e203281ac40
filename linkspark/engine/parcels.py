"""Python objects as bytes that Spark can shuffle and cache.

A parcel is either the packed object itself or, where all tasks share a disk, a pointer to it in a
scratch file. Bytes that go through the JVM are narrowed first, while a mapped file is used as it lies. Parcels live
only as long as a run, and are never read from anywhere else.

    inline:   _INLINE, the number of frames, each frame's length | the pickle | its large buffers …
    pointer:  _POINTER, the path of a file that holds an inline parcel
"""

import io
import mmap
import os
import pickle
import struct
import uuid
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.engine.narrowing import narrow_array, narrow_table

ALIGNMENT = 64
"""Each frame starts at a multiple of this, as Arrow and vectorized arithmetic want."""
_SMALLEST_MAPPED = 16 << 10
"""Below this many bytes, opening a file costs more than carrying them."""
_INLINE, _POINTER = 0, 1
_NUMBER = struct.Struct("<q")


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Arrow's own pickling of a slice takes along the whole of its parent.
        if not isinstance(obj, pa.Table):
            return NotImplemented
        # Measuring first spares a growing buffer its copies.
        counter = pa.MockOutputStream()
        _write_table(obj, counter)
        content = np.empty(counter.size(), np.uint8)
        _write_table(obj, pa.FixedSizeBufferWriter(pa.py_buffer(content)))
        return _read_table, (pickle.PickleBuffer(content.data),)


class _NarrowingPickler(_Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is np.ndarray:
            return narrow_array(obj) or NotImplemented
        return (isinstance(obj, pa.Table) and narrow_table(obj)) or super().reducer_override(obj)


def _write_table(table: pa.Table, sink: pa.NativeFile) -> None:
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)


def _read_table(buffer: Any) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(buffer)).read_all()


def _padding(length: int) -> bytes:
    return bytes(-length % ALIGNMENT)


def _pieces(item: Any, pickler: type[_Pickler]) -> list[Any]:
    """An inline parcel, not yet joined."""
    buffers: list[pickle.PickleBuffer] = []
    stream = io.BytesIO()
    pickler(stream, protocol=5, buffer_callback=buffers.append).dump(item)
    frames = [stream.getbuffer(), *(buffer.raw() for buffer in buffers)]
    header = b"".join(map(_NUMBER.pack, [_INLINE, len(frames), *map(len, frames)]))
    pieces: list[Any] = []
    for frame in (header, *frames):
        pieces += [frame, _padding(len(frame))]
    return pieces


def pack(item: Any, folder: str | None = None) -> bytes:
    pieces = _pieces(item, _Pickler if folder else _NarrowingPickler)
    if folder is None or sum(map(len, pieces)) < _SMALLEST_MAPPED:
        return b"".join(pieces)
    # A new name on every attempt, so that a retried task never writes where another reads.
    path = os.path.join(folder, uuid.uuid4().hex)
    owner_only = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(owner_only, "wb") as file:
        file.writelines(pieces)
    pointer = _NUMBER.pack(_POINTER) + os.fsencode(path)
    return pointer + _padding(len(pointer))


def _path(parcel: memoryview) -> bytes | None:
    return bytes(parcel[_NUMBER.size :]).rstrip(b"\0") if _number_at(parcel, 0) == _POINTER else None


def unpack_once(parcel: bytearray) -> Any:
    """For the driver: its arrays come out writable, and its file is removed."""
    if path := _path(memoryview(parcel)):
        parcel = bytearray(os.path.getsize(path))
        with open(path, "rb") as file:
            file.readinto(parcel)
        os.remove(path)
    return unpack(parcel)


def unpack(parcel: Any) -> Any:
    view = memoryview(parcel).cast("B")
    if path := _path(view):
        with open(path, "rb") as file:
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    count = _number_at(view, 1)
    position = _NUMBER.size * (2 + count)
    frames = []
    for frame in range(count):
        length = _number_at(view, 2 + frame)
        position += -position % ALIGNMENT
        frames.append(view[position : position + length])
        position += length
    return pickle.loads(frames[0], buffers=frames[1:])


def _number_at(header: memoryview, index: int) -> int:
    return int(_NUMBER.unpack_from(header, index * _NUMBER.size)[0])
