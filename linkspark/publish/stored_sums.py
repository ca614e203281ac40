"""A pass's sums as JSON, exact to the last bit. Reading them back runs no code."""

import base64
import sys
from dataclasses import fields
from enum import Enum
from functools import reduce
from typing import Any

import numpy as np

from linkspark.engine.selection import Counts
from linkspark.engine.stats import Largest, Sums

_WRAPPERS = {"Largest": Largest, "Counts": Counts}
_SEQUENCES = {"list": list, "tuple": tuple}


def encoded(value: Any) -> Any:
    """Raises TypeError for what is not an aggregate, such as rows."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, Enum):
        return {"enum": [kind.__module__, kind.__qualname__, value.name]}
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject and not value.dtype.names:
        content = base64.b64encode(value.tobytes()).decode()
        return {"array" if isinstance(value, np.ndarray) else "scalar": [value.dtype.str, value.shape, content]}
    if isinstance(value, dict):
        return {"dict": [[encoded(key), encoded(item)] for key, item in value.items()]}
    if kind in _SEQUENCES.values():
        return {kind.__name__: [encoded(item) for item in value]}
    if kind in _WRAPPERS.values():
        return {kind.__name__: [encoded(getattr(value, field.name)) for field in fields(value)]}
    if isinstance(value, Sums):
        items = [encoded(getattr(value, field.name)) for field in fields(value)]
        return {"sums": [kind.__module__, kind.__qualname__, items]}
    raise TypeError(f"A {kind.__name__} is not stored.")


def decoded(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    if kind == "enum":
        return _loaded_class(content[0], content[1], Enum)[content[2]]
    if kind == "sums":
        return _loaded_class(content[0], content[1], Sums)(*map(decoded, content[2]))
    if kind in ("array", "scalar"):
        dtype, shape, text = content
        array = np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
        return array if kind == "array" else array[()]
    if kind == "dict":
        return {decoded(key): decoded(item) for key, item in content}
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](map(decoded, content))
    return _WRAPPERS[kind](*map(decoded, content))


def _loaded_class(module: str, qualified_name: str, base: type) -> Any:
    """Nothing is imported for it."""
    found: Any = reduce(lambda owner, part: vars(owner)[part], qualified_name.split("."), sys.modules[module])
    if not issubclass(found, base):
        raise TypeError(f"{qualified_name} is no {base.__name__}.")
    return found
