"""Splink's table of predictions: pairs of records, each named by its data set and its id, with the pair's odds."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.meeting import if_any
from linkspark.prepare.blocks.row_counts import count_faults
from linkspark.prepare.columns.checking import IMPOSSIBLE, RowChecks
from linkspark.prepare.columns.conversion import Request, find_column
from linkspark.prepare.columns.typed_source import decide_types
from linkspark.read.source import Source

MATCH_PROBABILITY, MATCH_WEIGHT = "match_probability", "match_weight"
DATASET_COLUMN = "source_dataset"
ENDS = ("_l", "_r")
ID, DATASET = "§id", "§dataset"
"""With an end's suffix, the columns of the checked pairs. So are the `retained` columns' own names."""
RESPONSE, COVARIATE, ODDS = "§response", "§covariate", "§odds"
"""The columns of pairs whose sides are known."""

MOST_DATASETS = 20
"""With more, the column is not of data sets' names, and its values must not be shown."""
_SATURATED_WEIGHT = 19.0
"""Beyond these log₂ odds, a probability in single precision has few digits left to tell them by."""
_CERTAIN_WEIGHT, _LARGEST_WEIGHT = 53.0, 300.0
"""The log₂ odds of a probability that has rounded to 1, and a cap that keeps products of odds finite."""


@frozen
class Predictions:
    pairs: Bag[pa.Table]
    rows: int
    between: dict[tuple[str, str], int]
    """The number of pairs, by the data sets on their left and right."""
    retained: Sequence[str]
    """Columns of both files whose values Splink copied into the pairs."""

    @classmethod
    def of(cls, source: Source, id_column: str, dataset_column: str, shared: Sequence[str]) -> "Predictions":
        """Without columns of data sets, the two ends of the pairs are the data sets "l" and "r"."""
        present = {name.casefold() for name in source.schema.names}

        def at_both_ends(target: str, name: str, required: bool = True) -> list[Request]:
            return [Request(target + end, _column(name + end, source), "key", required) for end in ENDS]

        keys = at_both_ends(ID, id_column)
        if dataset_column != DATASET_COLUMN or any(dataset_column + end in present for end in ENDS):
            keys += at_both_ends(DATASET, dataset_column)
        retained = [name for name in shared if all((name + end).casefold() in present for end in ENDS)]
        keys += [request for name in retained for request in at_both_ends(name, name, required=False)]
        numbers = [Request(roles.PROBABILITY, _column(MATCH_PROBABILITY, source), "number")]
        if MATCH_WEIGHT in present:
            numbers.append(Request(MATCH_WEIGHT, _column(MATCH_WEIGHT, source), "number", required=False))
        typed = decide_types(source, keys + numbers, "table of predictions", [key.target for key in keys])
        checks = RowChecks(typed.conversions)
        pairs = source.rows(checks.columns).map(checks).map(_with_datasets).keep()
        found = pairs.sum(partial(_count, dataset_column))
        _refuse_faults(found["faults"])
        _refuse_many_datasets({name for names in found["between"] for name in names}, dataset_column)
        return cls(pairs, typed.prescan.rows, found["between"], retained)

    @property
    def datasets(self) -> list[str]:
        return sorted({name for names in self.between for name in names})

    def count_between(self, first: str, second: str) -> int:
        return self.between.get((first, second), 0) + self.between.get((second, first), 0)

    def oriented(self, responses: str, covariates: str) -> Bag[pa.Table]:
        """The pairs between these two data sets, whichever end each is at."""
        return self.pairs.map(partial(_oriented, responses, covariates)).flat_map(if_any)


def _column(name: str, source: Source) -> str:
    return find_column(name, source, "in the predictions")


def _with_datasets(pairs: pa.Table) -> pa.Table:
    for end in ENDS:
        if DATASET + end not in pairs.column_names:
            pairs = pairs.append_column(DATASET + end, pa.repeat(end.lstrip("_"), len(pairs)))
    return pairs


def _count(dataset_column: str, pairs: pa.Table) -> Stats:
    ends = [DATASET + end for end in ENDS]
    counts = pairs.select(ends).drop_null().group_by(ends, use_threads=False).aggregate([([], "count_all")])
    left, right = (counts[name].to_pylist() for name in ends)
    _refuse_many_datasets({*left, *right}, dataset_column)
    between = dict(zip(zip(left, right, strict=True), counts["count_all"].to_pylist(), strict=True))
    return {"faults": count_faults(pairs), "between": between}


def _refuse_many_datasets(names: set[str], dataset_column: str) -> None:
    if len(names) > MOST_DATASETS:
        raise InputError(f"{dataset_column!r} must name the data sets, but has more than {MOST_DATASETS} values.")


def _refuse_faults(faults: dict[str, int]) -> None:
    """A pair that was dropped would make its rivals look surer than they are."""
    # Splink gives an infinite weight where a level is never seen among non-matches.
    faults = {reason: rows for reason, rows in faults.items() if reason.casefold() != f"not finite: {MATCH_WEIGHT}"}
    if faults:
        listed = (f"{reason.removeprefix(IMPOSSIBLE)} ({rows:,} rows)" for reason, rows in sorted(faults.items()))
        raise InputError(f"Some rows of the predictions cannot be used: {'; '.join(listed)}.")


def _oriented(responses: str, covariates: str, pairs: pa.Table) -> pa.Table:
    def lying(left: str, right: str) -> pa.ChunkedArray:
        return pc.and_(pc.equal(pairs[DATASET + "_l"], left), pc.equal(pairs[DATASET + "_r"], right))

    on_left, on_right = lying(responses, covariates), lying(covariates, responses)
    left, right = (pairs[ID + end] for end in ENDS)
    columns = {RESPONSE: pc.if_else(on_left, left, right), COVARIATE: pc.if_else(on_left, right, left)}
    return pa.table(columns | {ODDS: _odds(pairs)}).filter(pc.or_(on_left, on_right))


def _odds(pairs: pa.Table) -> Array:
    """From the probability, but where that is too near 1 to tell two candidates apart."""
    probability = pairs[roles.PROBABILITY].to_numpy()
    odds = probability / np.maximum(1 - probability, 2**-_CERTAIN_WEIGHT)
    if MATCH_WEIGHT not in pairs.column_names:
        return np.asarray(odds)
    weight = pairs[MATCH_WEIGHT].to_numpy()
    saturated = (odds > 2**_SATURATED_WEIGHT) & (weight > _SATURATED_WEIGHT)
    return np.where(saturated, np.exp2(np.minimum(weight, _LARGEST_WEIGHT)), odds)
