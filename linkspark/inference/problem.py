"""What every estimator knows of the file, and what every estimator must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import Kernel
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.newton import Evaluate, Evaluation, Search, Solution
from linkspark.inference.passes import Steps, T, one_pass
from linkspark.inference.points import Points
from linkspark.inference.stacked import Stacked
from linkspark.inference.units import Mates, Rows, SmallBlocks, Units
from linkspark.prepare.file_facts import FileFacts
from linkspark.prepare.packing import SAMPLED_WHOLE

USUAL_PASSES = 100
SIZE_CLASSES = np.array([2, 3, 4, 5, 6, 7, 8, 9, 17, 65])
"""The smallest block of each class that gets a mismatch rate of its own."""


def size_class(size: Array) -> Array:
    return np.maximum(np.searchsorted(SIZE_CLASSES, size, side="right") - 1, 0)


@frozen
class Guess:
    """Starting values."""

    beta: Array
    rates: Array
    """The mismatch rate in each size class."""


@frozen
class Problem:
    family: Family
    facts: FileFacts
    information: Array
    """XᵀWX for the whole file, roughly."""
    max_passes: int = USUAL_PASSES
    share: float = 1.0
    """Below 1 when passes run over a part of the file."""
    thinned: bool = False
    """Whether that part is the driver's sample, in which no block is split."""
    other_units: Units | None = None
    """In place of the small blocks and the rows of large ones."""
    mean_weight: float | None = None
    """Of the analysis weights. None without a design or `reweight_by`."""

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
    def largest_small_block(self) -> float:
        """Blocks up to this size are many enough, in this file, to show their own variance."""
        return max(8, min(self.facts.rows / max(50, 3 * self.columns), SAMPLED_WHOLE))

    def is_enough(self, blocks: int) -> bool:
        """Whether this many block totals can vouch for a model of this size."""
        return self.facts.closed and blocks >= max(self.columns + 30, 3 * self.columns)

    @property
    def sandwich_units(self) -> Units:
        return self.other_units or (SmallBlocks(self.largest_small_block) if self.facts.closed else Rows())

    def is_small(self, shard: Shard) -> Array:
        return SmallBlocks(self.largest_small_block).whole_blocks(shard)

    def units(self, shard: Shard) -> Segments:
        """The independent pieces of a shard, for sandwich variances."""
        return self.sandwich_units.of(shard)

    def weighted(self, shard: Shard, values: Array) -> Array:
        """Values by row, times the analysis weights. Those are scaled to a mean of one, so that `rows` still holds."""
        if self.mean_weight is None or shard.analysis_weight is None:
            return values
        return (values.T * (shard.analysis_weight / self.mean_weight)).T

    def with_family(self, family: Family) -> "Problem":
        return replace(self, family=family)


@frozen
class Estimator(ABC):
    """An estimating function of θ, which begins with β. To add one, see docs/architecture.md."""

    problem: Problem
    may_be_flat: ClassVar[bool] = False
    """Whether a minimum that is not unique, as a median need not be, is still a solution."""
    has_points: ClassVar[bool] = False
    """Whether it has `points` or `replicate_sums`, and so can be solved again for each set of replicate weights."""

    @property
    def stacked(self) -> Stacked | None:
        """What was estimated beforehand. `Evaluation.stacked_slope` says how the score depends on it."""
        return None

    def corrects_sandwich(self) -> bool:
        """Whether the sandwich gets the factor K/(K − d), for K units."""
        return True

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

    def scores_and_checks(self, theta: Array, state: Any, shard: Shard) -> tuple[Matrix, Any]:
        """For an estimator that checks its assumptions in the sandwich's pass."""
        return self.scores(theta, state, shard), {}

    def weighted_scores(self, theta: Array, state: Any, shard: Shard) -> Matrix:
        """The part of each row's score that is proportional to its own analysis weight."""
        return self.scores(theta, state, shard)

    def mates(self, theta: Array, state: Any, shard: Shard) -> Mates | None:
        """What the wrong links of small blocks add to the covariance of `scores` by row."""
        return None

    def points(self, theta: Array, state: Any, shard: Shard) -> Points:
        """The rows' own terms in the equations for β."""
        raise NotImplementedError

    def replicate_sums(
        self, theta: Array, state: Any, shard: Shard, replicates: Array, moves: Array, with_jacobians: bool
    ) -> Stats | None:
        """In place of `points`, where β has several predictors: the sums of `designs/refitting.py`."""
        return None

    def why_hopeless(self, solution: Solution) -> str | None:
        """If the iteration has ended up where no useful solution lies."""
        return None

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        """What the result should say besides the coefficients."""
        return {}


@frozen
class Anchorable(Estimator):
    """An estimator that a large file may fit in one pass (see `anchored`).

    Its evaluation is a function of sums over the rows, all of which are numbers or arrays. One is `score`.
    """

    uses_blocks: ClassVar[bool] = True
    """Whether a row's term depends on its block-mates. If so, it is anchored only where blocks are small."""

    @property
    def may_anchor(self) -> bool:
        return True

    def fixed_sums(self) -> Steps[Any]:
        """Whatever the kernel needs of the whole file. It must not depend on θ."""
        yield from ()

    @abstractmethod
    def sums(self, theta: Array, fixed: Any, shard: Shard) -> Any:
        """The kernel of `evaluate`."""

    @abstractmethod
    def evaluation_of(self, theta: Array, fixed: Any, sums: Any) -> Evaluation:
        """It may change `sums`."""

    def sums_and_scores(self, theta: Array, fixed: Any, shard: Shard) -> tuple[Any, Matrix, Any]:
        """`sums`, and `scores_and_checks`. By default the scores must need no state."""
        return self.sums(theta, fixed, shard), *self.scores_and_checks(theta, None, shard)

    def score(self, theta: Array, fixed: Any, shard: Shard) -> Array:
        """The `score` of `sums`, for an estimator that can get it for less."""
        return self.sums(theta, fixed, shard).score

    def weighted_at(self, theta: Array) -> "Anchorable":
        """With any weights that follow θ held there. That moves the solution a little, and spares it a pass."""
        return self

    def checks(self, theta: Array, fixed: Any, shard: Shard) -> Any:
        """Those of `sums_and_scores`, for an estimator that can get them for less."""
        return self.sums_and_scores(theta, fixed, shard)[2]

    def checks_are_clear(self, by_part: list[Any]) -> bool:
        """Given its checks as each part of the sample tells them: whether their verdict is beyond doubt."""
        return True

    def loading(self, at: Evaluation) -> Array:
        """Turns the columns of `sums_and_scores` into the scores, if some await a factor that only the sums tell."""
        return np.eye(len(at.score))


def over_rows(kernel: Callable[[Shard], T | None]) -> Steps[T]:
    """A pass that skips the parts of a split block that hold register rows only."""
    return one_pass(_OverRows(kernel))


@frozen
class _OverRows:
    kernel: Kernel

    def __call__(self, shard: Shard) -> Any:
        return self.kernel(shard) if len(shard) else {}


@frozen
class _OverParts:
    kernel: Kernel

    def __call__(self, shard: Shard) -> Stats:
        return {} if shard.part_of is None else {shard.part_of: self.kernel(shard)}


def split_totals(problem: Problem, kernel: Kernel) -> Steps[Stats]:
    """A kernel's sum over each split block. It takes a pass only if there are any."""
    if not problem.has_split_blocks:
        return {}
    return (yield from over_split_blocks(kernel))


def over_split_blocks(kernel: Kernel) -> Steps[Stats]:
    return one_pass(_OverParts(kernel))
