"""A digest of a pass's kernels and of everything bound to them, the same in every process.

Pickle would not do: its bytes depend on which objects happen to be shared.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for token in _tokens(value, ()):
        digest.update(len(token).to_bytes(8, "little"))
        digest.update(token)
    return digest.hexdigest()


def _tokens(value: Any, enclosing: tuple[int, ...]) -> Iterator[bytes]:
    if id(value) in enclosing:  # It refers back to something that holds it.
        yield f"cycle {enclosing.index(id(value))}".encode()
    elif _is_numeric(value):
        array = np.asarray(value)
        yield f"{array.dtype.str} {array.shape}".encode()
        yield array.tobytes()
    elif (parts := _parts(value)) is None:
        yield repr(value).encode()
    else:
        yield f"{type(value).__qualname__} of {len(parts)}".encode()
        for part in parts:
            yield from _tokens(part, (*enclosing, id(value)))


def _is_numeric(value: Any) -> bool:
    """A number is the same whether Python's or NumPy's."""
    if isinstance(value, Enum) or not isinstance(value, np.ndarray | np.generic | int | float):
        return False
    return not np.asarray(value).dtype.hasobject


def _parts(value: Any) -> list[Any] | None:
    """What a value is made of, or None if its `repr` says it all. An address in a `repr` only prevents a replay."""
    if isinstance(value, Enum | type | str):
        return None
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        place = [value.__module__, value.__qualname__, value.__code__.co_firstlineno, value.__code__.co_code]
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return [place, value.__defaults__, value.__kwdefaults__, captured]
    if is_dataclass(value):
        return [getattr(value, field.name, None) for field in fields(value)]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    return _parts_of_container(value)


def _parts_of_container(value: Any) -> list[Any] | None:
    """These print only their first entries, or only their address."""
    if isinstance(value, np.ndarray):
        return [value.shape, *value.flat]
    if sparse.issparse(value):
        matrix = value.tocsr()
        return [matrix.shape, matrix.data, matrix.indices, matrix.indptr]
    if isinstance(value, pa.Table | pa.Array | pa.ChunkedArray):
        return list(value.to_pylist())
    if type(value).__repr__ is object.__repr__ and hasattr(value, "__dict__"):
        return sorted(vars(value).items())
    return None
