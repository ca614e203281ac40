"""Whatever is done to it first, a `@frozen` class is the frozen dataclass of the standard library."""

import inspect
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import FrozenInstanceError, dataclass, field, fields, replace

import pytest

from linkspark.frozen import frozen


def unused(base_decorator=frozen, decorator=frozen):
    @base_decorator
    class Base:
        x: int

    @decorator
    class Point(Base):
        y: int = 2

    return Point


@pytest.mark.parametrize("base_decorator", [frozen, dataclass(frozen=True)])
@pytest.mark.parametrize("decorator", [frozen, dataclass(frozen=True)])
def test_it_is_a_dataclass_and_mixes_with_others(base_decorator, decorator):
    kind = unused(base_decorator, decorator)
    point = kind(1)
    assert repr(point).endswith("Point(x=1, y=2)")
    assert point == kind(x=1, y=2) != replace(point, y=3)
    assert hash(point) == hash((1, 2))
    with pytest.raises(FrozenInstanceError):
        point.x = 5
    with pytest.raises(TypeError, match="'x'"):
        kind()


def test_nothing_is_compiled_until_the_fields_are_asked_for():
    kind = unused()
    assert "__init__" not in vars(kind)
    assert [one.name for one in fields(kind)] == ["x", "y"]
    assert list(inspect.signature(kind.__init__).parameters) == ["self", "x", "y"]


def test_a_default_given_by_field_can_be_read_from_the_class():
    @frozen
    class Options:
        size: int = field(default=3, compare=False)

    assert Options.size == 3
    assert Options(1) == Options(2)


def test_an_instance_may_first_come_from_a_pickle(monkeypatch):
    def importable():
        kind = unused()
        kind.__qualname__ = "Point"
        monkeypatch.setattr(sys.modules[__name__], "Point", kind, raising=False)
        return kind

    stored = pickle.dumps(importable()(1))
    importable()
    assert pickle.loads(stored) == pickle.loads(stored)


def test_threads_may_meet_at_the_first_use():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as threads:
            for kind in (unused() for _ in range(30)):
                assert [(point.x, point.y) for point in threads.map(kind, range(4))] == [(x, 2) for x in range(4)]
    finally:
        sys.setswitchinterval(interval)
