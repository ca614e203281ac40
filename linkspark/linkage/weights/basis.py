"""The functions f of each variable, and the products φ of two of them whose sums are calibrated.

See "Link weights" in docs/mathematics.md. Arrays of functions have the file's rows along their last axis.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array, Matrix, dense
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.inference.designs.clusters import group_sums
from linkspark.linkage.weights.variables import LinkedTermsPacker
from linkspark.prepare.steps import Prepared

MOST_MOMENTS = 2_000
MANY_LEVELS = 20
"""A category with more enters fewer products."""
_BASE_PIECES, _LINKED_PIECES = 3, 5
"""Of a number's linear spline. More gained nothing on real files."""
_HEAP_SHARE, _HEAP_RATIO = 0.05, 2
"""The least or greatest value is a heap if it has this share of the rows, and this many times its neighbour's."""
_LEAST_NEW = 0.02
"""Of a function's standard deviation, the part that those before it must leave for it to be kept."""
_SAMPLE_VALUES, _MOST_SAMPLE_ROWS = 4e6, 50_000
_NO_VARIATION = 1e-12
_BASE_FILE, _BOTH_FILES = 0, -1


@frozen
class Variable:
    """A listed term."""

    name: str
    columns: Array
    """Its places in the shards' `x`, or in their `response`."""
    labels: list[str]
    file: int
    """0 for the base, 1 and up for linked files, and −1 if it reads several."""
    is_category: bool
    has_spline: bool

    @property
    def has_many_levels(self) -> bool:
        return len(self.columns) >= MANY_LEVELS


@frozen
class Functions:
    """Of one matrix of a shard: a constant, its columns standardised, and then the splines' other functions."""

    columns: Array
    mean: Array
    scale: Array
    source: Array
    """By hinge or step: the function that it is taken of."""
    knot: Array
    is_step: Array
    mixing: Array
    """From the constant, the columns and then the hinges and steps, to functions that are orthonormal by variable."""

    def __len__(self) -> int:
        return 1 + len(self.columns) + len(self.mixing)

    def __call__(self, matrix: Matrix) -> Array:
        listed = 1 + len(self.columns)
        found = np.empty((len(self), matrix.shape[0]))
        found[0] = 1.0
        np.subtract(dense(matrix).T[self.columns], self.mean[:, None], out=found[1:listed])
        found[1:listed] /= self.scale[:, None]
        found[listed:] = _bent(found[self.source], self.knot, self.is_step)
        found[listed:] = self.mixing @ found
        return found


def _bent(values: Array, knot: Array, is_step: Array) -> Array:
    hinges = np.maximum(values - knot[:, None], 0.0)
    hinges[is_step] = hinges[is_step] > 0
    return hinges


@frozen
class Basis:
    """f is the functions of `x`, which begin with the constant, and then the others of the response."""

    base: Functions
    linked: Functions
    first: Array
    second: Array
    """By moment: the two functions whose product it is."""
    is_listed: Array
    """By moment: whether both are columns as the user listed them, or the constant."""

    def __len__(self) -> int:
        return len(self.first)

    @property
    def functions(self) -> int:
        return len(self.base) + len(self.linked) - 1

    def of_base(self, rows: Shard | Pool) -> Array:
        return self.base(rows.x)

    def of_linked(self, rows: Shard) -> Array:
        return self.linked(rows.response)

    def of(self, rows: Shard, chosen: Array | None = None) -> Array:
        assert rows.response is not None
        x, response = (rows.x, rows.response) if chosen is None else (rows.x[chosen], rows.response[chosen])
        return np.concatenate([self.base(x), self.linked(response)[1:]])

    @cached_property
    def in_base(self) -> Array:
        """By function of f: its place among the base's. Those of the response have the constant's."""
        return np.append(np.arange(len(self.base)), np.zeros(len(self.linked) - 1, int))

    @cached_property
    def in_linked(self) -> Array:
        return np.append(np.zeros(len(self.base), int), np.arange(1, len(self.linked)))

    def moments(self, gram: Array) -> Array:
        """Σ φ, from Σ ffᵀ."""
        return gram[self.first, self.second]

    def products(self, functions: Array, moments: slice = slice(None)) -> Array:
        """φ."""
        found = functions[self.first[moments]]
        found *= functions[self.second[moments]]
        return found

    def form(self, coefficients: Array, functions: Array) -> Array:
        """γ·φ by row, as a quadratic form, which spares forming φ."""
        matrix = np.zeros((self.functions, self.functions))
        matrix[self.first, self.second] = coefficients
        return np.einsum("ij,ij->j", matrix @ functions, functions)


@frozen
class Column:
    """A function that is a listed column, as the report names it."""

    place: int
    label: str
    file: int
    fewest_rows: int
    """If it marks a group: the rows in it or out of it, whichever are fewer. A link's rows count once."""


class _Function(NamedTuple):
    variable: Variable
    label: str | None = None
    """None unless it is a listed column."""
    fewest_rows: int = 0


@frozen
class _ColumnSums(Sums):
    rows: int
    total: Array
    squares: Array
    nonzero: Array
    links: Array
    """Those that have a row where the column is not zero, and those that have one where it is."""
    sample: list[Array]

    @classmethod
    def of(cls, values: Array, is_sampled: Array, link: Array | None) -> "_ColumnSums":
        squares, nonzero = np.einsum("ij,ij->j", values, values), np.count_nonzero(values, axis=0)
        links = np.array([nonzero, len(values) - nonzero])
        if link is not None:
            distinct, number = np.unique(link, return_inverse=True)
            by_link = (group_sums(number, len(distinct), 1.0 * marks) for marks in (values != 0, values == 0))
            links = np.array([np.count_nonzero(rows, axis=0) for rows in by_link])
        return cls(len(values), values.sum(axis=0), squares, nonzero, links, [values[is_sampled]])

    def mean_and_scale(self) -> tuple[Array, Array]:
        """The scale of a constant column is zero."""
        mean, mean_square = self.total / self.rows, self.squares / self.rows
        if not np.isfinite(mean_square).all():
            raise InputError("The values of a linked variable are too large to compute with. Rescale it.")
        variance = mean_square - mean**2
        return mean, np.sqrt(variance * (variance > _NO_VARIATION * mean_square))

    def fewest_rows(self) -> Array:
        is_indicator = np.isclose(self.squares, self.nonzero)
        return np.where(is_indicator, self.links.min(axis=0), self.links[0])


def _both_sums(share: float, shard: Shard) -> Stats:
    rows = slice(None) if shard.is_described.all() else shard.is_described
    matrices = {"x": shard.x, "response": shard.response}
    is_sampled, link = shard.draw[rows] < share, shard.histories.link[rows] if shard.histories else None
    return {name: _ColumnSums.of(dense(one)[rows], is_sampled, link) for name, one in matrices.items()}


def learn_basis(prepared: Prepared, files: Mapping[str, int]) -> tuple[Basis, list[Column]]:
    """`files` numbers the file of each linked column from 1."""
    packer = prepared.response
    assert isinstance(packer, LinkedTermsPacker)
    in_x = _variables(prepared.design, prepared.columns, files)
    in_response = _variables(packer.linked, np.arange(len(packer.shift)), files)
    width = len(prepared.columns) + len(packer.shift)
    _refuse_too_many([*in_x, *in_response], width, at_least=True)
    share = min(_SAMPLE_VALUES / width, _MOST_SAMPLE_ROWS) / prepared.facts.rows
    # Past the hook, since it would store the sampled rows for `resume`.
    sums = prepared.shards.bag.lean().sum(partial(_both_sums, share))

    base, of_base = _functions(in_x, sums["x"])
    linked, of_linked = _functions(in_response, sums["response"])
    described = [*of_base, *of_linked]
    first, second, is_listed = _chosen_products(described)
    _refuse_too_many([*in_x, *in_response], len(first), at_least=False)
    columns = [
        Column(place, one.label, one.variable.file, one.fewest_rows)
        for place, one in enumerate(described, 1)
        if one.label is not None
    ]
    return Basis(base, linked, first, second, is_listed), columns


def _variables(design: Design, kept: Array, files: Mapping[str, int]) -> list[Variable]:
    """Of terms in the same columns, as age and I(age^2) are, only the first has a spline."""
    found, splined = [], set()
    for factors, places in groupby(range(1, len(kept)), key=lambda place: design.column_factors[kept[place]]):
        columns = np.array(list(places))
        read = frozenset(column for name in factors for column in design.formula.factors[name].column_kinds())
        file, *other_files = {files.get(column, _BASE_FILE) for column in read}
        is_category = all(name in design.levels for name in factors)
        has_spline = len(factors) == len(columns) == 1 and not is_category and read not in splined
        splined |= {read} if has_spline and factors[0] not in design.formula.logicals else set()
        labels = [design.terms[column] for column in kept[columns]]
        file = _BOTH_FILES if other_files else file
        found.append(Variable(":".join(factors), columns, labels, file, is_category, has_spline))
    return found


def _functions(variables: Sequence[Variable], sums: _ColumnSums) -> tuple[Functions, list[_Function]]:
    """With what each is, after the constant."""
    (mean, scale), fewest, sample = sums.mean_and_scale(), sums.fewest_rows(), np.concatenate(sums.sample)
    described, columns, splines = [], [], {}
    for variable in variables:
        for column, label in zip(variable.columns, variable.labels, strict=True):
            if not scale[column]:
                continue
            described.append(_Function(variable, label, int(fewest[column])))
            columns.append(column)
            if variable.has_spline:
                pieces = _BASE_PIECES if variable.file == _BASE_FILE else _LINKED_PIECES
                splines[len(columns)] = _spline(np.sort((sample[:, column] - mean[column]) / scale[column]), pieces)
    source = np.array([place for place, spline in splines.items() for _ in spline.knots], int)
    knot, is_step = np.zeros(len(source)), np.zeros(len(source), bool)
    mixing = np.zeros((len(source), 1 + len(columns) + len(source)))
    for place, spline in splines.items():
        rows = np.flatnonzero(source == place)
        knot[rows], is_step[rows] = spline.knots, spline.is_step
        mixing[np.ix_(rows, np.append([0, place], 1 + len(columns) + rows))] = spline.mixing
    described += [_Function(described[place - 1].variable) for place in source]
    chosen = np.array(columns, int)
    return Functions(chosen, mean[chosen], scale[chosen], source, knot, is_step, mixing), described


class _Spline(NamedTuple):
    knots: Array
    is_step: Array
    mixing: Array
    """Its part of `Functions.mixing`."""


def _knots(values: Array, pieces: int) -> tuple[Array, Array]:
    """For a sorted sample: the knots, and which are steps. A heap at an end, such as a top code, has a step."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= pieces + 1:
        return distinct[1:-1], np.zeros(len(distinct[1:-1]), bool)
    steps = []
    for end, neighbour in ((0, 1), (-1, -2)):
        if counts[end] > max(_HEAP_SHARE * counts.sum(), _HEAP_RATIO * counts[neighbour]):
            steps.append((distinct[end] + distinct[neighbour]) / 2)
            values = values[values != distinct[end]]
    hinges = np.unique(values[np.arange(1, pieces) * len(values) // pieces])
    return np.append(hinges, steps), np.arange(len(hinges) + len(steps)) >= len(hinges)


def _spline(values: Array, pieces: int) -> _Spline:
    """With only those knots that add something."""
    knots, is_step = _knots(values, pieces)
    if not len(knots):
        return _Spline(knots, is_step, np.zeros((0, 2)))
    raw = np.vstack([np.ones(len(values)), values, _bent(np.tile(values, (len(knots), 1)), knots, is_step)])
    covariance, kept = raw @ raw.T / len(values), [0, 1]
    for place in range(2, len(raw)):
        shared = covariance[kept, place]
        left = covariance[place, place] - shared @ np.linalg.solve(covariance[np.ix_(kept, kept)], shared)
        kept += [place] if left > _LEAST_NEW**2 * raw[place].var() > 0 else []
    mixing = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(kept, kept)]))[2:]
    chosen = np.array(kept[2:], int) - 2
    return _Spline(knots[chosen], is_step[chosen], mixing)


def _chosen_products(functions: Sequence[_Function]) -> tuple[Array, Array, Array]:
    """Across files, all products. Within a file, those of listed columns, and those within a spline.

    A category of many levels is only multiplied by the listed columns of other files. The constant is first.
    """
    variables = [function.variable for function in functions]
    is_listed = np.array([True, *(function.label is not None for function in functions)])
    number = np.array([-1, *(id(variable) for variable in variables)])
    file = np.array([_BOTH_FILES, *(variable.file for variable in variables)])
    is_category = np.array([False, *(variable.is_category for variable in variables)])
    is_large = np.array([False, *(variable.has_many_levels for variable in variables)])
    second, first = np.tril_indices(len(number))
    across = (file[first] != file[second]) | (file[first] == _BOTH_FILES)
    listed = is_listed[first] & is_listed[second]
    between = np.where(is_large[first] | is_large[second], across & listed, across | listed)
    within = ~is_category[first] & (~is_large[first] | (first == second))
    chosen = (first == 0) | np.where(number[first] == number[second], within, between)
    return first[chosen], second[chosen], listed[chosen]


def _refuse_too_many(variables: Sequence[Variable], moments: int, at_least: bool) -> None:
    if moments > MOST_MOMENTS:
        widest = max(variables, key=lambda variable: len(variable.columns))
        advice = f"{widest.name!r} has {len(widest.columns):,} columns: merge its levels, or leave it out. "
        raise InputError(
            f"These variables give {'at least ' * at_least}{moments:,} moments to calibrate, and the limit is "
            f"{MOST_MOMENTS:,}. {advice if len(widest.columns) > _LINKED_PIECES else ''}List fewer variables, above "
            "all fewer linked ones, or make one set of weights for each topic. Effects that an analysis only absorbs "
            "need not be listed."
        )
