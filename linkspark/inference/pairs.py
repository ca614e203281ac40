"""Signed pairs: all that a model is told of the linkage. See "One correction" in docs/mathematics.md.

A link joins a *base* record to a *linked* record. A `Correction` gives pairs of such records with weights of either
sign, under which the sum of any function of a pair is unbiased for its sum over the right links.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Decoys, Pool, Shard
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.problem import Problem
from linkspark.inference.stacked import Stacked


@frozen
class Matched:
    """Pairs that are written out, one in each of `rows`."""

    rows: Shard
    weight: Array
    decoys: Decoys | None = None
    """It says which link each pair counts for, and who lent to it. Without it, pair k has link k's base record."""
    echo_weight: Array | None = None
    """By pair, if some are here only for their partner's sake. They have no `weight`, and this is the one they echo."""


@frozen
class Crossed:
    """Every base record of a pool with every linked record of it. Pair (i, j) weighs base_weight[i]·partner_weight[j].

    A model that is linear in a few functions of the linked record needs only their sums over the pool.
    """

    base: Pool
    base_weight: Array
    partner_weight: Array | None
    """By row of the shard. None stands for ones."""
    partner_total: Array
    """The sum of `partner_weight` over each block, or over the pool that is named."""
    pool: str | None = None
    """The name of a pool that spans shards, such as the file. Without one, each block of the shard is a pool."""
    counts_for: Literal["base", "partner", "nobody"] = "base"
    """The link whose term it is. Base records from a register are no links. A term of second order is nobody's."""


class Permutation(NamedTuple):
    """Where a block's links are a permutation of its right ones."""

    draw: Matched | Crossed
    """Those of the other pairs that stand for a fresh draw from the block."""
    redrawn: Array
    """By link: a, the chance of that draw."""


@frozen
class SignedPairs:
    """A shard's. Every weight has the analysis weight in it."""

    shard: Shard
    own: Array
    """The weight of each link as it was made."""
    others: Sequence[Matched | Crossed] = ()
    kept: Array | None = None
    """By link: the sum of the weights of its pairs, if that is not `own`."""
    permutation: Permutation | None = None

    @property
    def link_totals(self) -> Array:
        """By link: the sum of the weights of its pairs."""
        return self.own if self.kept is None else self.kept

    @property
    def on_own_base(self) -> list[Matched]:
        """Each link's base record with another outcome."""
        return [some for some in self.others if isinstance(some, Matched) and some.decoys is None]

    @property
    def written_out(self) -> list[Matched]:
        return [some for some in self.others if isinstance(some, Matched) and some.decoys is not None]

    @property
    def crossed(self) -> list[Crossed]:
        return [some for some in self.others if isinstance(some, Crossed)]


@frozen
class Correction(ABC):
    """Ask for the `pairs` of `under(problem, totals)`. If it `spans_shards`, those are its `totals` over the file."""

    mean_weight: float | None = field(default=None, kw_only=True)
    """Of the analysis weights, which are scaled to a mean of one. If it is None they are not used."""
    known: Any = field(default=None, kw_only=True)

    @abstractmethod
    def pairs(self, shard: Shard) -> SignedPairs: ...

    @property
    def stacked(self) -> Stacked | None:
        """The error of the rates γ on which the weights depend."""
        return None

    def slopes(self, shard: Shard) -> Iterator[tuple[SignedPairs, Matrix]]:
        """For each part of γ in turn: the weights' derivatives in each link's rate, and that rate's in γ."""
        yield from ()

    def spans_shards(self, problem: Problem) -> bool:
        return False

    def totals(self, shard: Shard) -> Any:
        """This shard's part of the sums that the weights need. They do not depend on the model."""
        return {}

    def spanning(self, shard: Shard) -> dict[str, Array]:
        """By pool that spans shards: its `partner_weight`, which needs no totals."""
        return {}

    def without_a_pass(self, problem: Problem) -> tuple[Any, Stats] | None:
        """If every pool that spans shards is the whole file, evenly weighted: the totals, and each pool's weight."""
        return None

    def under(self, problem: Problem, totals: Any = None) -> Self:
        return replace(self, mean_weight=problem.mean_weight, known=totals)

    def analysis_weight(self, rows: Shard | Pool) -> Array | None:
        if self.mean_weight is None or rows.analysis_weight is None:
            return None
        return rows.analysis_weight / self.mean_weight

    def weighted(self, rows: Shard | Pool, values: Array) -> Array:
        weight = self.analysis_weight(rows)
        return values if weight is None else values * weight

    def details(self) -> dict[str, Any]:
        """What the result should say of it."""
        return {}


@frozen
class AsLinked(Correction):
    """Every link is taken as right."""

    view: Callable[[Shard], Shard] | None = None
    """It may set some weights to zero."""

    def pairs(self, shard: Shard) -> SignedPairs:
        return SignedPairs(self.view(shard) if self.view else shard, self.weighted(shard, np.ones(len(shard))))
