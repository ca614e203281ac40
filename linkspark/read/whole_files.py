"""What the formats share that cannot be split, and that the driver therefore reads whole."""

from importlib import import_module
from typing import IO, Any

from linkspark.errors import InputError

MAX_BYTES = 1 << 30
_STEP_BYTES = 1 << 24


def optional_library(name: str, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"Reading {kind} files needs an optional extra: pip install '.[formats]'.") from None


def refuse_large(size: int, kind: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"The {kind} file holds more than the limit of {MAX_BYTES:,} bytes. Export it as Parquet.")


def read_whole(stream: IO[bytes], kind: str) -> bytes:
    """In steps, since a compressed file does not tell its size."""
    steps, size = [], 0
    while step := stream.read(_STEP_BYTES):
        steps.append(step)
        refuse_large(size := size + len(step), kind)
    return b"".join(steps)
