"""`@frozen` is `@dataclass(frozen=True)`, put off until the class is first used.

`dataclass` compiles six methods for each class. For all of ours that takes longer than a small fit, on the driver and
in every worker, and a job uses less than half of them.
"""

import threading
from dataclasses import MISSING, Field, dataclass, field
from functools import cache
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")
_lock = threading.RLock()


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    """A class is used when it gets an instance, from a pickle too, or when it is asked for its fields."""
    if any(isinstance(value, Field) and value.default is not MISSING for value in vars(cls).values()):
        return dataclass(frozen=True)(cls)  # Until then, its attribute would be the `field` and not the default.
    cls.__new__ = staticmethod(_new)  # type: ignore[method-assign, assignment]
    cls.__dataclass_fields__ = _FieldsToCome()  # type: ignore[attr-defined]
    return cls


def _new(cls: Any, /, *arguments: Any, **keywords: Any) -> Any:
    _complete(cls)
    return object.__new__(cls)


class _FieldsToCome:
    """`fields`, `is_dataclass` and a subclass's `dataclass` all read the attribute that this stands in for."""

    def __get__(self, instance: object, owner: Any) -> Any:
        _complete(owner)
        return owner.__dataclass_fields__


@cache
def _complete(cls: type) -> None:
    with _lock:
        for base in reversed(cls.__mro__):
            if isinstance(vars(base).get("__dataclass_fields__"), _FieldsToCome):
                base.__doc__ = base.__doc__ or base.__name__  # Or `dataclass` would take its time to write one.
                dataclass(frozen=True)(base)
