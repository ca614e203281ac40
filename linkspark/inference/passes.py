"""Drivers are generators: they yield the kernels of a pass, and are sent the sums.

So any number of them can share passes without knowing of each other.
"""

from collections.abc import Callable, Generator, Mapping
from functools import wraps
from typing import Any, TypeAlias, TypeVar

import numpy as np

from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import Kernel, ShardSet
from linkspark.errors import EstimationError

T = TypeVar("T")
U = TypeVar("U")
Steps: TypeAlias = Generator[list[Kernel], list[Any], T]


def one_pass(kernel: Callable[[Shard], T | None]) -> Steps[T]:
    (sums,) = yield [kernel]
    return sums


def once_a_pass(function: Callable[[Shard], T]) -> Callable[[Shard], T]:
    """For what many kernels work out alike. It is kept on the pass's own shell of the shard. Do not change it."""
    key = f"{function.__module__}.{function.__name__}"

    @wraps(function)
    def remembering(shard: Shard) -> T:
        known = vars(shard)
        if key not in known:
            known[key] = function(shard)
        return known[key]

    return remembering


def remembered(holder: Any, name: str, given: Any, make: Callable[[], T]) -> T:
    """What `make` gives, kept on `holder` for as long as it is asked for with this very `given`. Do not change it."""
    known = vars(holder).get(name)
    if known is None or known[0] is not given:
        known = vars(holder)[name] = given, make()
    value: T = known[1]
    return value


def together(drivers: Mapping[Any, Steps[T]]) -> Steps[dict[Any, T | EstimationError]]:
    """Run drivers in step. One that fails gives its error as its result, and the others go on."""
    results: dict[Any, T | EstimationError] = {}
    replies: dict[Any, Any] = dict.fromkeys(drivers)
    while True:
        requests = {}
        for name, reply in replies.items():
            try:
                requests[name] = drivers[name].send(reply)
            except StopIteration as finished:
                results[name] = finished.value
            except EstimationError as error:
                results[name] = error
            except (np.linalg.LinAlgError, ArithmeticError):
                results[name] = EstimationError("Its equations are numerically singular on this file.")
        if not requests:
            return {name: results[name] for name in drivers}
        sums = iter((yield [kernel for kernels in requests.values() for kernel in kernels]))
        replies = {name: [next(sums) for _ in kernels] for name, kernels in requests.items()}


def both(first: Steps[T], second: Steps[U]) -> Steps[tuple[T, U]]:
    """In shared passes. If either fails, so does the whole."""
    drivers: dict[int, Steps[Any]] = {0: first, 1: second}
    found: dict[int, Any] = yield from together(drivers)
    for outcome in found.values():
        if isinstance(outcome, EstimationError):
            raise outcome
    return found[0], found[1]


def counting_passes(steps: Steps[T]) -> Steps[tuple[T, int]]:
    sums: Any = None
    passes = 0
    while True:
        try:
            kernels = steps.send(sums)
        except StopIteration as finished:
            return finished.value, passes
        sums, passes = (yield kernels), passes + 1


def run(shards: ShardSet, steps: Steps[T]) -> T:
    sums: Any = None
    while True:
        try:
            with np.errstate(all="ignore"):  # Drivers test for NaN themselves.
                kernels = steps.send(sums)
        except StopIteration as finished:
            return finished.value
        sums = shards.sum_all(kernels)
