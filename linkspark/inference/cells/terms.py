"""`PairTerms` for a model that has its own sums in each of many cells. Whatever has rows and cells is sparse."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import field
from functools import cached_property

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, ratio, scale_rows, stacked
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen
from linkspark.inference.equations import Equations
from linkspark.inference.influence import Adder
from linkspark.inference.linear_terms import LinearTerms
from linkspark.inference.pairs import Crossed, SignedPairs

_MANY_DOMAINS, _LEAST_PART_OF_POOL = 48, 1 / 32
"""A pool of more domains than this is not followed into those that hold less than this part of it. They hardly feel
any one record through the pool's mean. That keeps the terms sparse, and raises a variance by at most this part."""


def by_place(places: Array, values: Array, count: int) -> Matrix:
    """Each row's values, which are by function and row, in the columns of its place: place · functions + function."""
    functions, rows = values.shape
    columns = (places.astype(np.int32)[:, None] * functions + np.arange(functions, dtype=np.int32)).ravel()
    bounds = np.arange(0, values.size + 1, functions, dtype=np.int32)
    return sparse.csr_array((values.T.ravel(), columns, bounds), (rows, count * functions))


@frozen
class CellEquations(Equations):
    """ψ(a, b) is the `scores` of `responses`(b) in the pair's cell, and zero in the others. It estimates sums."""

    theta: Array = field(default_factory=lambda: np.zeros(0), init=False)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of functions."""

    @abstractmethod
    def cell_of(self, base: Shard | Pool) -> Array: ...

    def curvature(self, fitted: Array, responses: Array) -> Array:
        return np.zeros((len(responses), *responses.shape))


@frozen
class Linearised:
    """How figures move with the sums. A *domain* is a cell or a margin, and has `width` figures side by side.

    Under replicates, the first figure of a domain of ratios is the relative change in their divisor.
    """

    members: Matrix
    """By cell and domain: one where the domain holds the cell."""
    in_sums: Matrix
    """With a row for each cell and function."""
    group_of_cell: Array | None = None
    in_sizes: Matrix | None = None
    """With two rows for each group of cells: for its links' analysis weights, and for the weight that they keep."""
    are_totals: bool = False

    @property
    def figures(self) -> int:
        return int(self.in_sums.shape[1])

    @property
    def width(self) -> int:
        return self.figures // int(self.members.shape[1])

    def only(self, domains: Array) -> "Linearised":
        """The other domains' figures do not move."""
        chosen = sparse.diags_array(1.0 * np.repeat(domains, self.width), format="csr")
        in_sizes = None if self.in_sizes is None else self.in_sizes @ chosen
        return Linearised(self.members, self.in_sums @ chosen, self.group_of_cell, in_sizes, self.are_totals)


@frozen
class CellTerms(LinearTerms):
    """For one shard. `sums_by_cell` needs no more than this."""

    equations: CellEquations

    def cell_of(self, base: Shard | Pool) -> Array:
        return np.asarray(self.once("cell", base.cell, lambda: self.equations.cell_of(base)))

    def in_cells(self, base: Shard | Pool, responses: Array) -> Matrix:
        scores = self.equations.scores(self.fitted(base), responses)
        return by_place(self.cell_of(base), scores, self.equations.shape[0])

    def score(self, base: Shard | Pool, responses: Array) -> Array:
        """By cell and function."""
        cell, scores = self.cell_of(base), self.equations.scores(self.fitted(base), responses)
        return np.column_stack([np.bincount(cell, score, self.equations.shape[0]) for score in scores])

    def of_bases(self, pairs: Crossed, into: Adder) -> Matrix:
        """How the sums move with what the base records are lent of each function."""
        functions = self.equations.shape[1]
        return into.sum(
            self.in_cells(pairs.base, np.broadcast_to(pairs.base_weight, (functions, len(pairs.base_weight))))
        )


@frozen
class FigureTerms(CellTerms):
    """There is a column for each figure, and then one for each function and pool that spans shards.

    A record in such a pool bears on every figure. So its term is what it lends the pool, and `pool_loadings` takes that
    to the figures once the squares have been summed.
    """

    linearised: Linearised
    pool_names: Sequence[str]

    @property
    def columns(self) -> int:
        return self.linearised.figures + len(self.pool_names) * self.equations.shape[1]

    def _padded(self, terms: Matrix) -> Matrix:
        return sparse.csr_array((terms.data, terms.indices, terms.indptr), (terms.shape[0], self.columns))

    @cached_property
    def _in_sums(self) -> Matrix:
        return self._padded(self.linearised.in_sums)

    def _terms(self, base: Shard | Pool, responses: Array, into: Adder, x: Matrix | None = None) -> Matrix:
        return sparse.csr_array(into.sum(self.in_cells(base, responses))) @ self._in_sums

    def of_sizes(self, shard: Shard, weight: Array, kept: Array, into: Adder) -> Matrix:
        groups, in_sizes = self.linearised.group_of_cell, self.linearised.in_sizes
        assert groups is not None and in_sizes is not None
        sizes = by_place(groups[self.cell_of(shard)], np.array([weight, kept]), in_sizes.shape[0] // 2)
        return sparse.csr_array(into.sum(sizes)) @ self._padded(in_sizes)

    def of_own_base(self, pairs: SignedPairs, crossed: list[Crossed], into: Adder) -> Matrix:
        terms = self._terms(pairs.shard, self.unmixed(pairs, crossed), into)
        if self.linearised.in_sizes is None or pairs.kept is None:
            return terms
        return terms + self.of_sizes(pairs.shard, 0 * pairs.kept, pairs.kept, into)

    def by_partner(self, shard: Shard, pairs: Crossed, into: Adder, centred: bool) -> Matrix:
        lent = self.lent(shard, pairs, centred)
        if pairs.pool is None:
            by_block = sparse.csr_array(into.sum(by_place(shard.blocks.index, lent, len(shard.blocks))))
            return by_block @ self.once("blocks", pairs, lambda: self._block_loadings(pairs))
        place = np.full(len(shard), self.pool_names.index(pairs.pool))
        terms = by_place(place, lent, len(self.pool_names))
        terms = (terms.data, terms.indices + self.linearised.figures, terms.indptr)
        return sparse.csr_array(into.sum(sparse.csr_array(terms, (len(shard), self.columns))))

    def _block_loadings(self, pairs: Crossed) -> Matrix:
        """With a row for each block and function."""
        blocks, (cells, functions) = pairs.base.blocks, self.equations.shape
        loadings = by_function(self.of_bases(pairs, blocks), functions) @ self._in_sums
        if np.diff(loadings.indptr).max(initial=0) <= _MANY_DOMAINS:
            return loadings
        weight = np.abs(pairs.base_weight)
        parts = blocks.sum(by_place(self.cell_of(pairs.base), weight[None], cells)) @ self.linearised.members
        parts = sparse.csr_array(scale_rows(parts, ratio(np.ones(1), blocks.sum(weight))))
        domains = np.diff(parts.indptr)
        parts.data = 1.0 * ((parts.data >= _LEAST_PART_OF_POOL) | np.repeat(domains <= _MANY_DOMAINS, domains))
        parts.eliminate_zeros()
        followed = sparse.kron(parts, np.ones((functions, self.linearised.width)), format="csr")
        return sparse.csr_array(loadings.multiply(self._padded(followed)))


def by_function(bases: Matrix, functions: int) -> Matrix:
    """From a row for each pool to one for each pool and function, which keeps that function's columns alone."""
    entries = sparse.coo_array(bases)
    rows = entries.row * functions + entries.col % functions
    return sparse.csr_array((entries.data, (rows, entries.col)), (bases.shape[0] * functions, bases.shape[1]))


def pool_loadings(bases: Sequence[Matrix], functions: int, linearised: Linearised) -> Matrix:
    """`bases` are the totals of `of_bases`, for each pool that spans shards."""
    if not bases:
        return sparse.csr_array((0, linearised.figures))
    return by_function(stacked(bases), functions) @ linearised.in_sums
