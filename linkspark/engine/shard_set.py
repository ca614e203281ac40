"""The shards of a file, over which kernels are summed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from linkspark.engine.bags import Bag
from linkspark.engine.local import LocalEngine
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen

T = TypeVar("T")
Kernel: TypeAlias = Callable[[Shard], Any]
"""A pure function from a shard to additive statistics, with its parameters already bound."""

PassHook: TypeAlias = Callable[[Sequence[Kernel], Callable[[], list[Stats]]], list[Stats]]
"""Given a pass's kernels and a way to run it, returns its sums. It may log, store or replay them."""


def _run_kernels(kernels: Sequence[Kernel], shard: Shard) -> Stats:
    shard = shard.fresh()
    # A trial step may overflow. The driver sees the NaN and shortens the step.
    with np.errstate(all="ignore"):
        return {position: kernel(shard) for position, kernel in enumerate(kernels)}


@frozen
class ShardSet:
    bag: Bag[Shard]
    hook: PassHook | None = None

    @classmethod
    def of(cls, shards: Sequence[Shard]) -> "ShardSet":
        """Shards held in this process."""
        return cls(LocalEngine().spread(shards))

    def sum_all(self, kernels: Sequence[Kernel]) -> list[Any]:
        """One pass, shared by the kernels."""

        def run() -> list[Stats]:
            sums = self.bag.lean().sum(partial(_run_kernels, kernels))
            return [sums.get(position, {}) for position in range(len(kernels))]

        return self.hook(kernels, run) if self.hook else run()

    def sum(self, kernel: Callable[[Shard], T | None]) -> T:
        return self.sum_all([kernel])[0]
