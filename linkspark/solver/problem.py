"""What every estimator knows of the file, and what every estimator must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import Kernel
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.prepare.file_facts import FileFacts
from linkspark.prepare.packing import SAMPLED_WHOLE
from linkspark.solver.newton import Evaluate, Evaluation, Search, Solution
from linkspark.solver.passes import Steps, one_pass

SIZE_CLASSES = np.array([2, 3, 4, 5, 6, 7, 8, 9, 17, 65])
"""The smallest block of each class that gets a mismatch rate of its own."""


def size_class(size: Array) -> Array:
    return np.maximum(np.searchsorted(SIZE_CLASSES, size, side="right") - 1, 0)


@dataclass(frozen=True)
class Guess:
    """Starting values."""

    beta: Array
    rates: Array
    """The mismatch rate in each size class."""


@dataclass(frozen=True)
class Problem:
    family: Family
    facts: FileFacts
    information: Array
    """XᵀWX for the whole file, roughly."""
    max_passes: int = 100
    share: float = 1.0
    """Below 1 when passes run over a part of the file."""
    thinned: bool = False
    """Whether that part is the driver's sample, in which no block is split."""

    @property
    def columns(self) -> int:
        return len(self.information)

    @property
    def rows(self) -> float:
        return self.facts.rows * self.share

    @property
    def metric(self) -> Array:
        return self.information * self.share

    @property
    def has_split_blocks(self) -> bool:
        return bool(self.facts.split_blocks) and not self.thinned

    @property
    def largest_cluster(self) -> float:
        """Variances are summed over blocks up to this size. Larger ones are too few, and count row by row."""
        return max(8, min(self.facts.rows / max(50, 3 * self.columns), SAMPLED_WHOLE))

    def is_enough(self, blocks: int) -> bool:
        """Whether this many block totals can vouch for a model of this size."""
        return blocks >= max(self.columns + 30, 3 * self.columns)

    def clustered(self, shard: Shard) -> Array:
        return (shard.size <= self.largest_cluster) & (shard.part_of is None)

    def units(self, shard: Shard) -> Segments:
        """The independent pieces of a shard, for sandwich variances."""
        clustered = self.clustered(shard)
        if clustered.all():
            return shard.blocks
        first = np.append(shard.blocks.spread(~clustered), True)
        first[shard.blocks.starts] = True
        return Segments(np.flatnonzero(first).astype(np.int32))

    def with_family(self, family: Family) -> "Problem":
        return replace(self, family=family)


@dataclass(frozen=True)
class Estimator(ABC):
    """An estimating function of θ, which begins with β. To add one, see docs/architecture.md."""

    problem: Problem
    corrects_sandwich: ClassVar[bool] = True
    may_be_flat: ClassVar[bool] = False
    """Whether a minimum that is not unique, as a median need not be, is still a solution."""

    def start(self, guess: Guess) -> Array:
        return guess.beta

    def search(self) -> Search:
        # On a large file the pass that only confirms convergence is dear, and changes nothing that can be seen.
        return Search(self.problem.metric, self.problem.max_passes, trust_contraction=self.problem.rows >= 1e6)

    @abstractmethod
    def evaluate(self, theta: Array) -> Steps[Evaluation]:
        """Sum the kernel over the shards."""

    def evaluator(self) -> Evaluate:
        """For an estimator whose driver remembers something between evaluations."""
        return self.evaluate

    def finish(self, solution: Solution) -> Steps[Solution]:
        yield from ()
        return solution

    @abstractmethod
    def scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        """The estimating function's terms, one row for each of `problem.units(shard)`."""

    def why_hopeless(self, solution: Solution) -> str | None:
        """If the iteration has ended up where no useful solution lies."""
        return None

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        """What the result should say besides the coefficients."""
        return {}


def over_rows(kernel: Kernel) -> Steps[Stats]:
    """A pass that skips the parts of a split block that hold register rows only."""
    return one_pass(_OverRows(kernel))


@dataclass(frozen=True)
class _OverRows:
    kernel: Kernel

    def __call__(self, shard: Shard) -> Stats:
        return self.kernel(shard) if len(shard) else {}


@dataclass(frozen=True)
class _OverParts:
    kernel: Kernel

    def __call__(self, shard: Shard) -> Stats:
        return {} if shard.part_of is None else {shard.part_of: self.kernel(shard)}


def split_totals(problem: Problem, kernel: Kernel) -> Steps[Stats]:
    """A kernel's sum over each split block. It takes a pass only if there are any."""
    if not problem.has_split_blocks:
        return {}
    return (yield from one_pass(_OverParts(kernel)))
