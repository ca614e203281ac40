"""A response of categories: text, labelled codes or numbers. The first level is the reference."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import linalg

from linkspark.arrays import Array, cross, gram, side_by_side
from linkspark.engine.selection import Scan
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.formula.algebra import MAX_COLUMNS
from linkspark.formula.categories import Category
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.learning import near_twins
from linkspark.formula.response import Response
from linkspark.frozen import frozen
from linkspark.prepare.aliasing import DroppedColumns, independent_columns
from linkspark.prepare.blocks.bucket import inside
from linkspark.prepare.columns.checking import RowChecks, without_fault
from linkspark.prepare.columns.conversion import Request
from linkspark.prepare.columns.text_response import TypedResponse, in_natural_order
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.responses import DecideTypes, ResponsePacker, ResponseReader
from linkspark.read.values import NA_WORDS

MOST_LEVELS = 30
"""A pass costs about levels² times a binomial's."""
NO_OFFSET = "one number cannot say how it shifts the odds of each category"
_ROWS_PER_COEFFICIENT = 5
"""In the smaller category of a logit. With fewer, estimates are biased away from zero."""


def _response(formula: Formula) -> Response:
    assert formula.response
    return formula.response


def level_names(design: Design) -> list[str]:
    response = _response(design.formula)
    names = Category.of(response.first).names(response.levels or ())
    return [f"{name:.15g}" if isinstance(name, float) else str(name) for name in names]


@frozen
class LevelPacker(ResponsePacker):
    rows: Array
    scores: Array
    """These two are by level. A row's score is its `y`."""
    lost_levels: int
    """Those of the input that only rejected rows have, or rows outside the subpopulation."""

    def of_linked(self, table: pa.Table, trials: Array) -> dict[str, Any]:
        """A level that is not the model's, as outside a subpopulation, counts for none."""
        level = np.nan_to_num(self.design.response(table) if len(table) else np.zeros(0), nan=-1).astype(np.int8)
        return {"response": level, "y": np.append(self.scores, 0.0)[level]}

    def can_code(self, table: pa.Table) -> Array:
        return ~np.isnan(self.design.response(table))

    def identified(
        self, shards: ShardSet, gram: Array, columns: Array, dropped: DroppedColumns
    ) -> tuple[Array, DroppedColumns]:
        if (coefficients := len(columns) * (len(self.rows) - 1)) > MAX_COLUMNS:
            raise InputError(
                f"With {len(self.rows)} categories the model has {coefficients:,} coefficients, and the limit is "
                f"{MAX_COLUMNS:,}. Merge categories, or drop terms."
            )
        return columns, dropped

    def warnings(self) -> Iterator[str]:
        name, least = _response(self.design.formula).name, _ROWS_PER_COEFFICIENT * len(self.design.terms)
        if self.lost_levels:
            yield f"{self.lost_levels} of the categories of {name} are in no row that is fitted, and are left out."
        if rare := [level for level, rows in zip(level_names(self.design), self.rows, strict=True) if rows < least]:
            remedy = ", or make a common one the reference with relevel" if self.rows[0] < least else ""
            yield (
                f"Rare categories of {name}: {', '.join(rare)}. With under {least:,} rows, a category's coefficients "
                f"are biased away from zero, and their standard errors may be far too small. Merge them{remedy}."
            )

    def disclosure_warnings(self, min_cell: int) -> Iterator[str]:
        if rare := int(np.sum(self.rows < min_cell)):
            yield (
                f"Disclosure risk: {rare} of the categories of {_response(self.design.formula).name} have fewer than "
                f"{min_cell} rows. Their names and coefficients may reveal single records."
            )


@frozen
class LevelReader(ResponseReader):
    def formula(self, formula: Formula, settings: Mapping[str, Any]) -> Formula:
        if formula.offsets:
            raise InputError(f"The multinomial family takes no offset: {NO_OFFSET}.")
        return super().formula(formula, settings)

    def typed(
        self, decide: DecideTypes, requests: Sequence[Request], schema: pa.Schema, formula: Formula, has_trials: bool
    ) -> TypedResponse:
        response = _response(formula)
        linked = decide([replace(one, kind="category") if one.target == response.column else one for one in requests])
        if response.column and not response.first.is_category:  # NA is then a missing value, and not a category.
            words = replace(linked.targets[response.column], na_words=linked.source.style.na_values or NA_WORDS)
            linked = replace(linked, conversions=list((linked.targets | {response.column: words}).values()))
        return TypedResponse(formula.with_response_levels(_levels(response, linked)), linked)

    def packer(self, design: Design, scan: Scan, sample: pa.Table, is_for_fit: bool) -> ResponsePacker:
        response = _response(design.formula)
        sums = scan(partial(_sums, design))
        rows = sums["by_level"][0].astype(np.int64)
        if np.count_nonzero(rows) < 2:
            raise InputError(f"The response {response.name!r} is the same in every row.")
        used = [level for level, count in zip(response.levels or (), rows, strict=True) if count]
        design = replace(design, formula=design.formula.with_response_levels(used))
        return LevelPacker(
            design, rows[rows > 0], _scores(sums["gram"], sums["by_level"][:, rows > 0]), int(np.sum(rows == 0))
        )


def _levels(response: Response, linked: TypedSource) -> list[Any]:
    """It costs a pass over the response's columns."""
    checks = RowChecks([linked.targets[name] for name in response.column_kinds()])
    found = linked.source.rows(checks.columns).sum(partial(_some_levels, response, checks))
    if len(found) > MOST_LEVELS:
        raise InputError(
            f"The response {response.name!r} has more than {MOST_LEVELS} categories, which is the limit. Merge them. "
            "If it is a measurement, use another family."
        )
    if near_twins(found) and not response.first.is_category:
        raise InputError(
            f"Some categories of the response {response.name!r} differ only in letter case, letter width or a final "
            "period. Mend them, or keep them apart by writing the response in factor()."
        )
    if not found:
        raise InputError(f"The response {response.name!r} is missing in every row.")
    return Category.of(response.first).arranged(in_natural_order(found, linked, response.column))


def _some_levels(response: Response, checks: RowChecks, raw: pa.Table) -> Stats:
    table = checks(raw)
    if not len(table := table.filter(without_fault(table))):
        return {}
    found = response.first.category_values(table, {}).drop_null().unique()[: MOST_LEVELS + 2].to_pylist()
    return {level: 1 for level in found if not isinstance(level, float) or np.isfinite(level)}


def _sums(design: Design, table: pa.Table) -> Stats:
    """Of a constant and the columns: their products with each other, and their sums in each level."""
    if not len(table := inside(table)):
        return {}
    x = side_by_side([np.ones((len(table), 1)), design.matrix(table)])
    levels = np.arange(len(_response(design.formula).levels or ()))
    return {"gram": gram(x), "by_level": cross(x, 1.0 * (design.response(table)[:, None] == levels))}


def _scores(products: Array, by_level: Array) -> Array:
    """The numbers for the levels that the covariates predict best, since wrong links show most in those.

    They are the first principal component of the fitted indicators, so they do not depend on the levels' order.
    """
    if not np.isfinite(products).all():  # The fit refuses such columns, and names them.
        return np.linspace(-1, 1, by_level.shape[1])
    kept = independent_columns(products)
    scale = np.sqrt(np.diag(products))[kept]
    root = np.linalg.cholesky(products[np.ix_(kept, kept)] / np.outer(scale, scale))
    explained = linalg.solve_triangular(root, by_level[kept] / scale[:, None], lower=True)[1:]
    values, vectors = np.linalg.eigh(explained.T @ explained)
    scores = vectors[:, -1] if values[-1] > 1e-9 else np.linspace(-1, 1, len(values))
    return scores * np.sign(scores[np.flatnonzero(np.abs(scores) > 1e-3)[-1]])
