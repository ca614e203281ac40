"""Design-based variances of sums over rows. Fits and tables both get theirs here.

`study.steps.weigh(prepared)` gives a `Study`, or None where there is no design and no `reweight_by`. From then on the
shards have `analysis_weight`. A *kernel* takes a shard with rows, and gives `RowTerms`: each row's linearised part in
some sums, with the analysis weight already in it. They may be sparse, with 100,000 columns.

    variances(study, shards, kernel)      of each sum, as a vector
    covariance(study, shards, kernel)     of all sums, as a matrix
    covariances(...)                      of chosen pairs of named groups of columns
    replicate_shifts(...)                 how far each sum moves in each replicate, to recompute ratios from

Each takes one pass, and one shuffle if there are clusters. Each allows for strata, clusters or replicates, and for the
estimation of the chance of being linked. Intervals take `study.degrees_of_freedom`.

With t the totals of the nₕ units of stratum h, the variance is Σₕ nₕ/(nₕ − 1)·(Σ ttᵀ − (Σt)(Σt)ᵀ/nₕ). A unit with no
row in the shards has t = 0, so rejected rows and rows outside a subpopulation count through nₕ alone.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix, cross, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats, Sums, add
from linkspark.frozen import frozen
from linkspark.inference.designs.clusters import Totals, by_cluster, group_sums
from linkspark.inference.designs.propensity import Propensity
from linkspark.inference.designs.study import Study


class RowTerms(NamedTuple):
    scores: Matrix
    """A row for each row of the shard."""
    weighted: Matrix | None = None
    """The part that is proportional to the row's own analysis weight, if that is not all of it.

    After unmixing it is the weight times the unmixed term, without the row's effect on its block's mean.
    """
    sums: Stats | None = None
    """Anything else to be added up in the same pass."""


Kernel: TypeAlias = Callable[[Shard], RowTerms]
Pair: TypeAlias = tuple[str, str]
Columns: TypeAlias = Mapping[str, slice]
_ALL = "all"


@frozen
class _Beside(Sums):
    """What is added up in the same pass as the scores."""

    of_kernel: Stats
    slope: Any = None
    """Of the scores' sums, in the coefficients of the model of being linked."""


@frozen
class _Meat(Sums):
    """Products of the scores, of the propensity model's scores, and of one with the other."""

    scores: dict[Pair, Array]
    linkage: Array | None
    both: Array | None


@frozen
class _UnitSums(Sums):
    products: _Meat
    stratum_scores: Matrix | None
    stratum_linkage: Matrix | None
    beside: _Beside


@frozen
class _Shifts(Sums):
    """By replicate."""

    scores: Array
    linkage: Array | None
    beside: _Beside


def variances(study: Study, shards: ShardSet, kernel: Kernel) -> Array:
    return covariances(study, shards, kernel, {_ALL: slice(None)}, [(_ALL, _ALL)], diagonal=[_ALL])[0][_ALL, _ALL]


def covariance(study: Study, shards: ShardSet, kernel: Kernel) -> Array:
    return covariances(study, shards, kernel, {_ALL: slice(None)}, [(_ALL, _ALL)])[0][_ALL, _ALL]


def covariances(
    study: Study,
    shards: ShardSet,
    kernel: Kernel,
    columns: Columns,
    pairs: Sequence[Pair],
    diagonal: Collection[str] = (),
) -> tuple[dict[Pair, Array], Stats]:
    """With the total of the kernel's `sums`. A group that is `diagonal` gives only variances with itself."""
    products = _Products(columns, pairs, diagonal)
    if study.replicates:
        shifts, sums = replicate_shifts(study, shards, kernel)
        return products.of_scores(study.replicates.deviations(shifts), None), sums

    strata, model = study.strata, study.propensity
    rows = shards.bag.flat_map(partial(_fitted_rows, kernel, model))
    others = study.other_rows.map(partial(_other_rows, model)) if study.other_rows and model else None
    summed = partial(_unit_sums, products, strata.factors)
    if study.is_clustered:
        found = by_cluster(rows.union(others) if others else rows, study.rows, int(strata.units.sum())).sum(summed)
    else:
        found = add(rows.sum(summed), others and others.sum(summed))
    meat = found.products + products.of(found.stratum_scores, found.stratum_linkage, -strata.centring)
    if model:
        return products.stacked(meat, model.leverage(found.beside.slope)), found.beside.of_kernel
    return meat.scores, found.beside.of_kernel


def replicate_shifts(study: Study, shards: ShardSet, kernel: Kernel) -> tuple[Array, Stats]:
    """A row for each replicate, and the total of the kernel's `sums`. `study.replicates.deviations` scales them."""
    model = study.propensity
    found = shards.bag.sum(partial(_shifts, kernel, model))
    if model is None:
        return found.scores, found.beside.of_kernel
    linkage = add(found.linkage, study.other_rows and study.other_rows.sum(partial(_other_shifts, model)))
    return found.scores + linkage @ model.leverage(found.beside.slope).T, found.beside.of_kernel


def _fitted_rows(kernel: Kernel, model: Propensity | None, shard: Shard) -> Iterator[Totals]:
    if not len(shard):
        return
    with np.errstate(all="ignore"):  # A fit that failed may overflow. Its variance is then NaN.
        terms = kernel(shard.fresh())
        beside, linkage = _Beside(terms.sums or {}), None
        if model:
            linkage = model.scores(shard, linked=1.0) * (not shard.is_placebo)
            slope = model.slope(shard, terms.scores if terms.weighted is None else terms.weighted)
            beside = replace(beside, slope=slope)
    yield Totals(shard.sampling.stratum, shard.sampling.cluster, terms.scores, linkage, beside)


def _other_rows(model: Propensity, shard: Shard) -> Totals:
    return Totals(shard.sampling.stratum, shard.sampling.cluster, None, model.scores(shard, shard.y), {})


def _shifts(kernel: Kernel, model: Propensity | None, shard: Shard) -> _Shifts | None:
    for rows in _fitted_rows(kernel, model, shard):
        assert shard.sampling.replicates is not None
        change = shard.sampling.replicates - 1
        return _Shifts(cross(change, rows.scores), cross(change, rows.linkage) if model else None, rows.sums)
    return None


def _other_shifts(model: Propensity, shard: Shard) -> Array:
    assert shard.sampling.replicates is not None
    return cross(shard.sampling.replicates - 1, model.scores(shard, shard.y))


@frozen
class _Products:
    """The products that are wanted of the scores, and those with the propensity model's scores that they need."""

    columns: Columns
    pairs: Sequence[Pair]
    diagonal: Collection[str]

    def _product(self, a: str, b: str, left: Matrix, right: Matrix, weight: Array | None) -> Array:
        if a != b or a not in self.diagonal:
            return gram(left, weight) if left is right else cross(left, right, weight)
        return (left * right).T @ (np.ones(left.shape[0]) if weight is None else weight)

    def of_scores(self, scores: Matrix, weight: Array | None) -> dict[Pair, Array]:
        groups = {name: scores[:, span] for name, span in self.columns.items()}
        return {(a, b): self._product(a, b, groups[a], groups[b], weight) for a, b in self.pairs}

    def of(self, scores: Matrix | None, linkage: Matrix | None, weight: Array) -> _Meat:
        return _Meat(
            {} if scores is None else self.of_scores(scores, weight),
            None if linkage is None else gram(linkage, weight),
            None if scores is None or linkage is None else cross(scores, linkage, weight),
        )

    def stacked(self, meat: _Meat, leverage: Array) -> dict[Pair, Array]:
        """Of s + Lg, for the propensity model's score g. That sum is dense, and so is never formed by row."""
        assert meat.both is not None and meat.linkage is not None
        shared = meat.both + leverage @ meat.linkage / 2

        def added(a: str, b: str) -> Array:
            return self._product(a, b, leverage[self.columns[a]].T, shared[self.columns[b]].T, None)

        return {(a, b): meat.scores[a, b] + added(a, b) + added(b, a).T for a, b in self.pairs}


def _unit_sums(products: _Products, factors: Array, units: Totals) -> _UnitSums:
    assert units.stratum is not None
    present, place = np.unique(units.stratum, return_inverse=True)

    def by_stratum(values: Matrix | None) -> Matrix | None:
        """Sparse, since a task may see few of very many strata."""
        if values is None:
            return None
        return group_sums(present, len(factors), sparse.csr_array(group_sums(place, len(present), values)))

    with np.errstate(all="ignore"):
        of_units = products.of(units.scores, units.linkage, factors[units.stratum])
        return _UnitSums(of_units, by_stratum(units.scores), by_stratum(units.linkage), units.sums)
