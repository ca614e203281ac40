"""Which of Splink's data sets is the responses, and which the covariates. Ids overlap, so it is never guessed."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.linkage.splink.files import RecordFile
from linkspark.linkage.splink.predictions import DATASET, ENDS, ID, Predictions
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.meeting import Met, meet
from linkspark.read.values import exact, labels, plain, tidy

_CONTENT = "§content"
"""A hash of a record's retained columns."""


@frozen
class Sides:
    """Names of data sets."""

    responses: str
    covariates: str


@frozen
class Overlap:
    """The records of one data set that are in any pair, against one file."""

    records: int = 0
    absent: int = 0
    """Those whose id the file lacks."""
    differing: int = 0
    """Those whose id the file has, but with other values in the retained columns."""


@frozen
class _Evidence:
    """By the name of the data set."""

    responses: dict[str, Overlap]
    covariates: dict[str, Overlap]

    def of(self, sides: Sides) -> tuple[Overlap, Overlap]:
        return self.responses[sides.responses], self.covariates[sides.covariates]

    def has_all_ids(self, sides: Sides) -> bool:
        return not any(overlap.absent for overlap in self.of(sides))

    def has_same_values(self, sides: Sides) -> bool:
        return not any(overlap.differing for overlap in self.of(sides))

    def favours_the_reverse(self, sides: Sides) -> bool:
        reverse = Sides(sides.covariates, sides.responses)
        fits, reverse_fits = (self.has_all_ids(way) and self.has_same_values(way) for way in (sides, reverse))
        return reverse_fits and not fits


def stated_dataset(file: RecordFile, dataset_column: str, datasets: Sequence[str]) -> str | None:
    """The data set that a file says it is, in a column of its own."""
    if dataset_column not in file.readers:
        return None

    def tally(table: pa.Table) -> Stats:
        names = _text(table[DATASET])
        return {name: pc.equal(names, name).true_count for name in datasets}

    found = file.keyed(ID, {dataset_column: DATASET}).sum(tally)
    named = [name for name, rows in found.items() if rows]
    return named[0] if len(named) == 1 else None


def tell_sides(
    predictions: Predictions,
    files: tuple[RecordFile, RecordFile],
    named: tuple[str | None, str | None],
    buckets: int,
) -> Sides:
    """`files`, and what is `named` of them, are the responses and then the covariates."""
    possible = _possible_sides(predictions, *named)
    records = predictions.pairs.flat_map(partial(_records_in, predictions.retained))
    evidence = _Evidence(*(_overlaps(records, file, predictions.retained, buckets) for file in files))
    fitting = possible if len(possible) == 1 else list(filter(evidence.has_all_ids, possible))
    if len(fitting) > 1:
        fitting = list(filter(evidence.has_same_values, fitting)) or fitting
    if len(fitting) != 1:
        cause = "Their ids fit the files either way" if fitting else "No way round do the files hold all their ids"
        also = " and covariates_dataset" if len(predictions.datasets) > 2 else ""
        raise InputError(
            f"It is not clear which of the predictions' data sets ({_listed(predictions.datasets)}) is the responses. "
            f"{cause}. Set responses_dataset{also}."
        )
    (sides,) = fitting
    if evidence.favours_the_reverse(sides):
        raise InputError(
            f"The responses are said to be the data set {sides.responses!r}, but the records of the two files fit "
            "the predictions only the other way round. Check that name, and the order of the files."
        )
    _refuse_absent(sides, *evidence.of(sides))
    return sides


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def _possible_sides(predictions: Predictions, responses: str | None, covariates: str | None) -> list[Sides]:
    datasets = predictions.datasets
    for setting, name in (("responses_dataset", responses), ("covariates_dataset", covariates)):
        if name is not None and name not in datasets:
            raise InputError(f"{setting} is {name!r}, but the predictions' data sets are {_listed(datasets)}.")
    possible = [
        Sides(first, second)
        for first, second in permutations(datasets, 2)
        if responses in (None, first) and covariates in (None, second) and predictions.count_between(first, second)
    ]
    if not possible:
        raise InputError(
            "The predictions have no pair between a data set of responses and another of covariates. Their data "
            f"sets are {_listed(datasets)}."
        )
    return possible


def _refuse_absent(sides: Sides, responses: Overlap, covariates: Overlap) -> None:
    """Some responses may be left out. A candidate may not, as it could be the best."""
    if covariates.absent:
        raise InputError(
            f"{covariates.absent:,} of the {covariates.records:,} records of {sides.covariates!r} in the predictions "
            "are not in the covariates. Give the whole file that was linked, and check which data set is which."
        )
    if responses.absent == responses.records:
        raise InputError(f"No record of {sides.responses!r} in the predictions has the id of a response.")


def _text(column: pa.ChunkedArray) -> pa.Array:
    return labels(tidy(exact(plain(column), pa.string()), ()))


def _with_content(table: pa.Table, kept: dict[str, str], retained: Sequence[str]) -> pa.Table:
    """The `kept` columns under new names, and a hash of the retained ones."""
    texts = pa.table({ID: table.column(0)} | {name: _text(table[name]) for name in retained})
    content = row_hashes(texts, retained)
    return table.select(list(kept)).rename_columns(list(kept.values())).append_column(_CONTENT, pa.array(content))


def _distinct(table: pa.Table) -> pa.Table:
    return table.group_by(table.column_names, use_threads=False).aggregate([])


def _records_in(retained: Sequence[str], pairs: pa.Table) -> Iterator[pa.Table]:
    for end in ENDS:
        kept = {ID + end: ID, DATASET + end: DATASET}
        yield _distinct(_with_content(pairs, kept, [name + end for name in retained]))


def _overlaps(records: Bag[pa.Table], file: RecordFile, retained: Sequence[str], buckets: int) -> dict[str, Overlap]:
    rows = file.keyed(ID, {name: name for name in retained})
    rows = rows.map(partial(_with_content, kept={ID: ID}, retained=retained))
    return {dataset: Overlap(**counts) for dataset, counts in meet(ID, buckets, records, rows).sum(_compare).items()}


def _compare(met: Met) -> Stats:
    if met[0] is None:
        return {}
    records = _distinct(met[0])
    file = records.slice(0, 0) if met[1] is None else met[1]
    position = pc.index_in(plain(records[ID]), plain(file[ID]))
    differing = pc.not_equal(file[_CONTENT].take(position), records[_CONTENT]).fill_null(False)
    marks = {"records": np.ones(len(records), bool), "absent": position.is_null(), "differing": differing}
    totals = pa.table(marks | {DATASET: records[DATASET]}).group_by(DATASET, use_threads=False)
    by_dataset = totals.aggregate([(kind, "sum") for kind in marks]).to_pylist()
    return {row[DATASET]: {kind: row[f"{kind}_sum"] for kind in marks} for row in by_dataset}
