"""Python objects as bytes that Spark can shuffle and cache, and that NumPy reads back without a copy.

A parcel is either the packed object itself or, where all tasks share a disk, a pointer to it in a
scratch file. Parcels live only as long as a run, and are never read from anywhere else.
"""

import io
import mmap
import os
import pickle
import struct
import uuid
from typing import Any

import pyarrow as pa

_ALIGN = 64
_SMALLEST_MAPPED = 1 << 14
_INLINE, _POINTER = 0, 1


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Arrow's own pickling of a slice takes along the whole of its parent.
        if not isinstance(obj, pa.Table):
            return NotImplemented
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, obj.schema) as writer:
            writer.write_table(obj)
        return _read_table, (pickle.PickleBuffer(sink.getvalue()),)


def _read_table(buffer: Any) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(buffer)).read_all()


def _pieces(item: Any) -> list[Any]:
    """A header of lengths, the pickle, and its large buffers, each padded to stay aligned."""
    buffers: list[pickle.PickleBuffer] = []
    stream = io.BytesIO()
    _Pickler(stream, protocol=5, buffer_callback=buffers.append).dump(item)
    frames = [stream.getbuffer(), *(buffer.raw() for buffer in buffers)]
    header = struct.pack(f"<{len(frames) + 2}q", _INLINE, len(frames), *map(len, frames))
    return [piece for frame in (header, *frames) for piece in (frame, bytes(-len(frame) % _ALIGN))]


def pack(item: Any, folder: str | None = None) -> bytes:
    pieces = _pieces(item)
    if folder is None or sum(map(len, pieces)) < _SMALLEST_MAPPED:
        return b"".join(pieces)
    # A new name on every attempt, so that a retried task never writes where another reads.
    path = os.path.join(folder, uuid.uuid4().hex)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.writelines(pieces)
    pointer = struct.pack("<q", _POINTER) + os.fsencode(path)
    return pointer + bytes(-len(pointer) % _ALIGN)


def unpack(parcel: Any) -> Any:
    view = memoryview(parcel).cast("B")
    if struct.unpack_from("<q", view)[0] == _POINTER:
        with open(bytes(view[8:]).rstrip(b"\0"), "rb") as file:
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    (count,) = struct.unpack_from("<q", view, 8)
    position, frames = 8 * (count + 2), []
    for length in struct.unpack_from(f"<{count}q", view, 16):
        position += -position % _ALIGN
        frames.append(view[position : position + length])
        position += length
    return pickle.loads(frames[0], buffers=frames[1:])
