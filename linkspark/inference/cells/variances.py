"""The variances of very many figures, without their covariances. See "Tables" in docs/mathematics.md.

A link's influence is sparse, but for what it does through a few *shared* quantities: a pool that spans shards, or the
rate. Those get columns of their own, s, and loadings L, so that Var(t + sL) = Var t + 2·Cov(t, s)·L + Lᵀ·Var s·L.
"""

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, dense, gram, ratio, scale_rows, side_by_side, stacked
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Sums, add
from linkspark.frozen import frozen
from linkspark.inference.cells.sums import Summed, link_weights
from linkspark.inference.cells.terms import FigureTerms, Linearised, pool_loadings
from linkspark.inference.designs.mates import mates_covariance, with_mates
from linkspark.inference.designs.study import Study
from linkspark.inference.designs.variance import RowTerms, covariances, replicate_shifts
from linkspark.inference.influence import Adder, ByRow, influence, mates, own_terms, rate_slope
from linkspark.inference.units import Rows

_OWN, _SHARED = "own", "shared"
_EMPTIED = 1e-6
"""A replicate that leaves a domain this share of its weight has left it only rounding error."""


class Variances(NamedTuple):
    variance: Array
    """By figure. With no design it lacks the factor for few units."""
    outside: Array
    """What must be added for errors that no row shows, as that of an audit known only by its size."""
    squares: Array
    """Of the rows' terms, as if there were no design."""
    covariance: Array | None = None


@frozen
class _PassSums(Sums):
    squares: Array
    shared: Largest = field(default_factory=lambda: Largest(0))
    """The number of shared columns."""
    rate_slope: Matrix | None = None
    of_mates: Array | None = None
    of_estimated: Array | None = None
    with_shared: Matrix | None = None
    among_shared: Matrix | None = None


class _Rows(NamedTuple):
    """By unit. Each list has the whole influence and then, under `reweight_by`, the part that the weight multiplies."""

    own: list[Matrix]
    shared: list[list[Matrix]]
    """The pools', the rate's, and any others."""
    sums: _PassSums


@frozen
class Figures:
    """A set of figures whose variances are wanted."""

    summed: Summed
    linearised: Linearised
    wants_covariance: bool = False
    """Only under a design."""
    by_row: bool = False
    """Whether rows are the units, however small their blocks."""

    def _terms(self) -> FigureTerms:
        summed = self.summed
        return FigureTerms(summed.equations, summed.pools, self.linearised, sorted(summed.sums.bases))

    @property
    def columns(self) -> int:
        return self._terms().columns

    def rows(self, shard: Shard, study: Study | None) -> _Rows:
        problem, correction, terms = self.summed.problem, self.summed.correction, self._terms()
        pairs, is_small = correction.pairs(shard), problem.is_small(shard) & (not self.by_row)
        units = (Rows() if study or self.by_row else problem.sandwich_units).of(shard)
        into: Adder = ByRow() if len(units) == len(shard) else units
        own = [influence(terms, pairs, into, is_small)]
        own += [own_terms(terms, pairs, into)] if study and study.propensity else []
        if self.linearised.in_sizes is not None:
            weight = link_weights(correction, shard)
            sizes = terms.of_sizes(shard, weight, 0 * weight, into)
            own = [part + sizes for part in own]
        count = self.linearised.figures
        shared = [[part[:, count:] for part in own]] if terms.pool_names else []
        sums = _PassSums(np.bincount(own[0].indices, own[0].data ** 2, count)[:count])
        if study:
            sums = replace(sums, of_mates=mates_covariance(shard, mates(terms, pairs, is_small), diagonal=True))
        if correction.stacked:
            slope = rate_slope(terms, correction, shard, _SparselyAgainst)
            sums = replace(sums, rate_slope=slope)
            of_rate = correction.stacked.influence_of_links(shard, units)
            of_rate = sparse.csr_array((len(units), slope.shape[1])) if of_rate is None else of_rate
            shared.append([of_rate, 0 * of_rate])  # No weight enters a rate.
        if self.summed.estimated:
            scores, weighted, of_estimated = self.summed.estimated.scores(shard, by_row=bool(study) or self.by_row)
            shared, sums = [*shared, [scores, weighted]], replace(sums, of_estimated=of_estimated)
        if self.linearised.are_totals and not study:
            shared.append([np.outer(units.sizes, [float(not shard.is_placebo), float(shard.is_placebo)])])
        return _Rows(own, shared, replace(sums, shared=Largest(sum(part[0].shape[1] for part in shared))))

    def loadings(self, sums: _PassSums) -> tuple[Matrix, list[tuple[Matrix, Array]]]:
        """Of the shared columns. And the errors that no column shows, each as its loadings and its covariance."""
        summed, count = self.summed, self.linearised.figures
        bases = [summed.sums.bases[name] for name in sorted(summed.sums.bases)]
        found, unseen = [pool_loadings(bases, summed.equations.shape[1], self.linearised)], []
        if error := summed.correction.stacked:
            assert sums.rate_slope is not None
            slope = sparse.csr_array(sums.rate_slope.T)
            found.append(slope[:, :count] + slope[:, count:] @ found[0])
            unseen += [] if (outside := error.outside_covariance()) is None else [(found[-1], outside)]
        if summed.estimated:
            found.append(sparse.csr_array(summed.estimated.in_sums @ self.linearised.in_sums))
            unseen.append((found[-1], add(summed.estimated.outside, sums.of_estimated)))
        if self.linearised.are_totals and sums.with_shared is not None and sums.among_shared is not None:
            # The numbers of links and of placebo links are fixed, so their terms vary about their own means.
            found.append(scale_rows(sums.with_shared[-2:], ratio(-np.ones(1), np.diag(sums.among_shared)[-2:])))
        return stacked(found), unseen


@frozen
class _SparselyAgainst:
    columns: Matrix

    def sum(self, values: Matrix, weight: Array | None = None) -> Matrix:
        return sparse.csr_array(self.columns.T) @ ByRow().sum(values, weight)


def variances(sets: Sequence[Figures], shards: ShardSet, study: Study | None) -> list[Variances]:
    """The sets share a pass, and a shuffle if the design has clusters."""
    if study:
        return _by_replicates(sets, shards, study) if study.replicates else _by_design(sets, shards, study)
    found = shards.sum_all([partial(_unit_sums, one) for one in sets])
    return list(map(_by_units, sets, found))


def _unit_sums(figures: Figures, shard: Shard) -> _PassSums | None:
    if not len(shard):
        return None
    (own,), shared, sums = figures.rows(shard, None)
    if not shared:
        return sums
    scores = side_by_side([part[0] for part in shared])
    with_shared = (sparse.csr_array(scores.T) @ own)[:, : figures.linearised.figures]
    return replace(sums, with_shared=with_shared, among_shared=gram(scores))


def _quadratic(loadings: Matrix, covariance: Matrix, with_figures: Matrix | None = None) -> Array:
    """The diagonal of LᵀCL + 2·LᵀX."""
    right = sparse.csr_array(covariance) @ loadings
    right = right if with_figures is None else right + 2 * sparse.csr_array(with_figures)
    return np.asarray(loadings.multiply(right).sum(axis=0))


def _finished(sums: _PassSums, variance: Array, unseen: list[tuple[Matrix, Array]]) -> Variances:
    variance = with_mates(variance, None if sums.of_mates is None else sums.of_mates[: len(variance)])
    return Variances(variance, sum((_quadratic(*one) for one in unseen), np.zeros(len(variance))), sums.squares)


def _by_units(figures: Figures, sums: _PassSums) -> Variances:
    loadings, unseen = figures.loadings(sums)
    through_shared = _quadratic(loadings, sums.among_shared, sums.with_shared) if sums.shared.value else 0.0
    return _finished(sums, sums.squares + through_shared, unseen)


def _joint_rows(sets: Sequence[Figures], study: Study, shard: Shard) -> RowTerms:
    """Every set's own columns, and then all the shared ones."""
    found = [one.rows(shard, study) for one in sets]
    parts = [rows.own for rows in found] + [part for rows in found for part in rows.shared]
    weighted = side_by_side([part[1] for part in parts]) if study.propensity else None
    return RowTerms(side_by_side([part[0] for part in parts]), weighted, dict(enumerate(r.sums for r in found)))


def _own_columns(sets: Sequence[Figures]) -> tuple[list[slice], int]:
    """And the first shared one."""
    starts = np.cumsum([0, *(one.columns for one in sets)]).tolist()
    return [slice(start, start + one.linearised.figures) for start, one in zip(starts, sets, strict=False)], starts[-1]


def _shared_columns(sums: Mapping[int, _PassSums]) -> list[slice]:
    """Among the shared ones."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *(one.shared.value for one in sums.values())]))]


def _by_design(sets: Sequence[Figures], shards: ShardSet, study: Study) -> list[Variances]:
    spans, first_shared = _own_columns(sets)
    whole = {str(n): spans[n] for n, one in enumerate(sets) if one.wants_covariance}
    columns = {_OWN: slice(first_shared), _SHARED: slice(first_shared, None)} | whole
    pairs = [(_SHARED, _OWN), *((name, name) for name in columns)]
    meat, sums = covariances(study, shards, partial(_joint_rows, sets, study), columns, pairs, diagonal=[_OWN])
    found = []
    for n, (one, own, shared) in enumerate(zip(sets, spans, _shared_columns(sums), strict=True)):
        loadings, unseen = one.loadings(sums[n])
        among, with_own = meat[_SHARED, _SHARED][shared, shared], meat[_SHARED, _OWN][shared, own]
        result = _finished(sums[n], meat[_OWN, _OWN][own] + _quadratic(loadings, among, with_own), unseen)
        if one.wants_covariance:
            half = loadings.T @ (with_own + among @ dense(loadings) / 2)
            result = _with_covariance(result, meat[str(n), str(n)] + half + half.T, unseen)
        found.append(result)
    return found


def _by_replicates(sets: Sequence[Figures], shards: ShardSet, study: Study) -> list[Variances]:
    """A ratio is taken anew in each replicate, as its divisor moves too. One that empties the domain leaves it be."""
    assert study.replicates
    spans, first_shared = _own_columns(sets)
    shifts, sums = replicate_shifts(study, shards, partial(_joint_rows, sets, study))
    found = []
    for n, (one, own, shared) in enumerate(zip(sets, spans, _shared_columns(sums), strict=True)):
        loadings, unseen = one.loadings(sums[n])
        moves, width = shifts[:, own] + shifts[:, first_shared:][:, shared] @ loadings, one.linearised.width
        divisors = np.repeat(1 + moves[:, ::width], width, axis=1)
        moves = ratio(moves, np.where(divisors > _EMPTIED, divisors, 0.0))
        deviations = study.replicates.deviations(moves)
        result = _finished(sums[n], np.sum(deviations**2, axis=0), unseen)
        found.append(_with_covariance(result, gram(deviations), unseen) if one.wants_covariance else result)
    return found


def _with_covariance(found: Variances, covariance: Array, unseen: list[tuple[Matrix, Array]]) -> Variances:
    return found._replace(covariance=covariance + sum(part.T @ (outside @ dense(part)) for part, outside in unseen))
