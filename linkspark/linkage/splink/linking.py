"""The whole step: each response joined to its best candidate, with the chance that this is right."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import TABLE_ROWS, Engine
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.linkage.splink.chances import (
    CHANCE,
    IS_BEST,
    FileSizes,
    by_response,
    lift_for_partners,
    lifted_chances,
    with_chances,
)
from linkspark.linkage.splink.dataset_column import find_dataset_column
from linkspark.linkage.splink.files import RecordFile, linked_names
from linkspark.linkage.splink.origins import Origins
from linkspark.linkage.splink.predictions import (
    COVARIATE,
    DATASET_COLUMN,
    MATCH_PROBABILITY,
    MATCH_WEIGHT,
    ODDS,
    RESPONSE,
    Predictions,
)
from linkspark.linkage.splink.sides import Sides, stated_dataset, tell_sides
from linkspark.linkage.splink.summary import LinkageSummary
from linkspark.prepare.blocks.meeting import Met, if_any, meet
from linkspark.publish.writers import Rows
from linkspark.read.source import LINK_NOTE, Source
from linkspark.read.values import is_text, plain

_SMALLEST_ODDS = 2.0**-300
"""Keeps the weight of a pair with probability 0 finite."""
_NOTE_TYPE = pa.dictionary(pa.int8(), pa.string())
_NOTE_BYTES = 64 << 20
"""Spark has the note spelled out in every row, so a table is cut to hold no more of it than this."""


@frozen
class SplinkOptions:
    """As `from_splink` describes them."""

    id: str = "unique_id"
    dataset_column: str = DATASET_COLUMN
    responses_dataset: str | None = None
    covariates_dataset: str | None = None
    threshold: float = 0.0
    one_to_one: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.threshold, Real) and 0 <= self.threshold <= 1):
            raise InputError("threshold is a probability, from 0 to 1.")


@frozen
class Linkage:
    linked: Rows
    pairs: Rows
    """The linked responses' candidates, under the names that `fit` expects of `pairs`."""
    summary: LinkageSummary
    origins: Origins


def link(engine: Engine, sources: tuple[Source, Source, Source], options: SplinkOptions) -> Linkage:
    """`sources` are the predictions, the responses and the covariates."""
    responses = RecordFile.of(sources[1], options.id, "responses")
    covariates = RecordFile.of(sources[2], options.id, "covariates")
    if options.dataset_column == DATASET_COLUMN:
        named = [
            None if name is None else str(name) for name in (options.responses_dataset, options.covariates_dataset)
        ]
        options = replace(options, dataset_column=find_dataset_column(sources[0], (responses, covariates), named))
        if options.dataset_column != DATASET_COLUMN:
            sources[0].warnings.append(
                f"{options.dataset_column!r} was taken for the column of data sets. Set dataset_column to confirm "
                "that, or drop it from the predictions."
            )
    for source in sources[1:]:
        source.warnings += [f"Column {name!r} is left out, as it {why}." for name, why in source.unusable.items()]
    shared = _shared_text_columns(responses, covariates, options.dataset_column)
    predictions = Predictions.of(sources[0], options.id, options.dataset_column, shared)
    buckets = -(-(predictions.rows + responses.rows + covariates.rows) // TABLE_ROWS)
    sides = _sides(predictions, responses, covariates, options, buckets)

    pairs = by_response(predictions.oriented(sides.responses, sides.covariates), buckets)
    response_names, covariate_names = linked_names(responses, covariates, [MATCH_PROBABILITY, MATCH_WEIGHT, LINK_NOTE])
    sizes = None
    if options.one_to_one:
        others = meet(RESPONSE, buckets, pairs, responses.keyed(RESPONSE, {})).sum(_count_other_responses)
        sizes = FileSizes(responses.rows + others["responses"], covariates.rows)
    pairs = with_chances(pairs, buckets, sizes)
    met = meet(RESPONSE, buckets, pairs, responses.keyed(RESPONSE, response_names))
    choices = met.flat_map(partial(_choose, options.threshold)).keep()
    summary = _summary(choices.sum(_Choice.counts), predictions, sides, responses.rows, response_names, covariate_names)
    if not options.one_to_one:
        lift = lift_for_partners(choices.map(lambda choice: choice.pairs).flat_map(if_any), responses.rows)
        summary = replace(summary, expected_wrong_rescaled=choices.sum(partial(_Choice.doubt, lift=lift))["wrong"])

    fields = [(new, responses.types[old]) for old, new in response_names.items()]
    fields += [(new, covariates.types[old]) for old, new in covariate_names.items()]
    fields += [(MATCH_PROBABILITY, pa.float64()), (MATCH_WEIGHT, pa.float64())]
    schema = _schema([*fields, (LINK_NOTE, _NOTE_TYPE)], engine)
    origins = Origins(tuple(response_names.values()), tuple(covariate_names.values()), summary.doubt_overstated)
    links = meet(COVARIATE, buckets, choices.map(_Choice.links), covariates.keyed(COVARIATE, covariate_names))
    pair_schema = pa.schema(
        {"linked_id": _id_type(responses), "register_id": _id_type(covariates), "probability": pa.float64()}
    )
    return Linkage(
        Rows(engine, links.flat_map(partial(_with_covariates, [name for name, _ in fields], origins.note())), schema),
        Rows(engine, choices.map(partial(_Choice.candidates, names=pair_schema.names)).flat_map(if_any), pair_schema),
        summary,
        origins,
    )


def _shared_text_columns(responses: RecordFile, covariates: RecordFile, dataset_column: str) -> list[str]:
    """Those by which a record could be recognised. Text is written alike in every format, as numbers are not."""
    first, second = ({name for name, kind in file.types.items() if is_text(kind)} for file in (responses, covariates))
    return sorted(first & second - {responses.id_column, dataset_column})


def _sides(
    predictions: Predictions, responses: RecordFile, covariates: RecordFile, options: SplinkOptions, buckets: int
) -> Sides:
    def name_of(file: RecordFile, given: str | None) -> str | None:
        return stated_dataset(file, options.dataset_column, predictions.datasets) if given is None else str(given)

    named = name_of(responses, options.responses_dataset), name_of(covariates, options.covariates_dataset)
    return tell_sides(predictions, (responses, covariates), named, buckets)


def _count_other_responses(met: Met) -> Stats:
    """Those that were linked but are not in the file. They still have claims on covariate records."""
    pairs, responses = met
    if pairs is None:
        return {"responses": 0}
    ids = pc.unique(pairs[RESPONSE])
    return {"responses": len(ids) if responses is None else pc.index_in(ids, plain(responses[RESPONSE])).null_count}


@frozen
class _Choice:
    """A bucket of responses, with their pairs."""

    responses: pa.Table
    pairs: pa.Table
    best: pa.Table
    """The best pair of each response that has any."""
    chosen: pa.Table
    """Those that reach the threshold."""
    pairs_of_others: int

    def counts(self) -> Stats:
        return {
            "with_candidate": len(self.best),
            "linked": len(self.chosen),
            "expected_wrong": float(np.sum(1 - self.chosen[CHANCE].to_numpy())),
            "pairs": len(self.pairs),
            "pairs_of_others": self.pairs_of_others,
        }

    def doubt(self, lift: float) -> Stats:
        pairs = self._pairs_of_linked()
        return {"wrong": float(np.sum(1 - lifted_chances(pairs, lift))) if len(pairs) else 0.0}

    def _pairs_of_linked(self) -> pa.Table:
        return self.pairs.filter(pc.is_in(self.pairs[RESPONSE], plain(self.chosen[RESPONSE])))

    def links(self) -> pa.Table:
        position = pc.index_in(plain(self.responses[RESPONSE]), plain(self.chosen[RESPONSE]))
        rows, pairs = self.responses.filter(position.is_valid()), self.chosen.take(position.drop_null())
        weight = np.log2(np.maximum(pairs[ODDS].to_numpy(), _SMALLEST_ODDS))
        rows = rows.append_column(COVARIATE, pairs[COVARIATE]).append_column(MATCH_PROBABILITY, pairs[CHANCE])
        return rows.append_column(MATCH_WEIGHT, pa.array(weight))

    def candidates(self, names: list[str]) -> pa.Table:
        return self._pairs_of_linked().select([RESPONSE, COVARIATE, CHANCE]).rename_columns(names)


def _choose(threshold: float, met: Met) -> Iterator[_Choice]:
    all_pairs, responses = met
    if all_pairs is None:
        return
    responses = all_pairs.select([RESPONSE]).slice(0, 0) if responses is None else responses
    pairs = all_pairs.filter(pc.is_in(all_pairs[RESPONSE], plain(responses[RESPONSE])))
    best = pairs.filter(pairs[IS_BEST])
    chosen = best.filter(pc.greater_equal(best[CHANCE], threshold))
    yield _Choice(responses, pairs, best, chosen, len(all_pairs) - len(pairs))


def _with_covariates(names: list[str], note: str, met: Met) -> Iterator[pa.Table]:
    links, covariates = met
    if links is None:
        return
    assert covariates is not None  # A candidate that is not in the file has been refused.
    partners = covariates.take(pc.index_in(plain(links[COVARIATE]), plain(covariates[COVARIATE])))
    table = pa.table({name: (links if name in links.column_names else partners)[name] for name in names})
    table = table.append_column(LINK_NOTE, pa.DictionaryArray.from_arrays(np.zeros(len(table), np.int8), [note]))
    step = max(1, _NOTE_BYTES // len(note))
    yield from (table.slice(first, step) for first in range(0, len(table), step))


def _schema(fields: list[tuple[str, pa.DataType]], engine: Engine) -> pa.Schema:
    """pandas keeps its categories, with their order. Spark has none."""
    if engine.distributed:
        fields = [(name, kind.value_type if pa.types.is_dictionary(kind) else kind) for name, kind in fields]
    return pa.schema(fields)


def _id_type(file: RecordFile) -> pa.DataType:
    kind = file.types[file.id_column]
    return kind if pa.types.is_integer(kind) else pa.string()


def _summary(
    counts: Stats, predictions: Predictions, sides: Sides, responses: int, *names: dict[str, str]
) -> LinkageSummary:
    if not counts.get("with_candidate"):
        raise InputError(f"No response has a pair with a record of {sides.covariates!r} in the predictions.")
    if not counts["linked"]:
        raise InputError("No response has a link that reaches the threshold.")
    between = predictions.count_between(sides.responses, sides.covariates)
    renamed_responses, renamed_covariates = ({old: new for old, new in own.items() if old != new} for own in names)
    return LinkageSummary(
        responses_dataset=sides.responses,
        covariates_dataset=sides.covariates,
        responses=responses,
        linked=counts["linked"],
        without_candidate=responses - counts["with_candidate"],
        below_threshold=counts["with_candidate"] - counts["linked"],
        expected_wrong=counts["expected_wrong"],
        pairs_read=predictions.rows,
        pairs_of_other_datasets=predictions.rows - between,
        pairs_of_other_responses=counts["pairs_of_others"],
        pairs_repeated=between - counts["pairs"] - counts["pairs_of_others"],
        renamed={"responses": renamed_responses, "covariates": renamed_covariates},
    )
