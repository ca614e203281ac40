"""Words such as "Not in universe", in a column that holds numbers or a yes and a no inside the subpopulation."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.prepare.columns.checking import RowChecks, with_column
from linkspark.prepare.columns.conversion import Request
from linkspark.prepare.columns.typed_source import decide_types
from linkspark.prepare.study.subpopulation import SUBPOPULATION, Subpopulation
from linkspark.read.choosing import if_else
from linkspark.read.source import Source
from linkspark.read.values import is_text, plain

T = TypeVar("T")
_MOST_WORDS = 20
"""A column with more is not one of numbers and codes."""
_NUMBER = r"^[^\p{L}]*\d[^\p{L}]*([eE][+-]?\d+)?\s*$"


class _WithoutWords(Source):
    def __init__(self, source: Source, words: Mapping[str, list[str]]) -> None:
        self.describe_as(source)
        self.row_count, self._source, self._words = source.row_count, source, words

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        return self._source.rows(columns, generated_id).map(partial(_blanked, self._words))

    def release(self) -> None:
        self._source.release()


def typed_despite_words(
    decide: Callable[[Source], T], source: Source, condition: Subpopulation | None, wanted: Sequence[Request]
) -> T:
    """If the columns cannot be typed as they are, words that occur only outside are read as blanks."""
    try:
        return decide(source)
    except InputError:
        if not (condition and (words := _words_only_outside(source, condition, wanted))):
            raise
    return decide(_WithoutWords(source, words))


def _words_only_outside(source: Source, condition: Subpopulation, wanted: Sequence[Request]) -> dict[str, list[str]]:
    chosen_by = [request for request in wanted if request.target.startswith(SUBPOPULATION)]
    suspects = {
        r.column for r in wanted if r.kind in ("number", "auto") and is_text(source.schema.field(r.column).type)
    }
    names = sorted(suspects - {request.column for request in chosen_by})
    checks = RowChecks(decide_types(source, chosen_by, "input").conversions)
    found = source.rows([*checks.columns, *names]).sum(partial(_words, checks, condition, names))
    words = {name: sorted(sides[True].keys() - sides[False].keys()) for name, sides in found.items()}
    return {name: some for name, some in words.items() if some and max(map(len, found[name].values())) <= _MOST_WORDS}


def _words(checks: RowChecks, condition: Subpopulation, names: Sequence[str], raw: pa.Table) -> Stats:
    """By column, and by whether the rows are outside."""
    outside = condition.base_is_outside(checks(raw))

    def words_of(column: pa.Array) -> Stats:
        values = column.drop_null().unique()
        return dict.fromkeys(
            values.filter(pc.invert(pc.match_substring_regex(values, _NUMBER)))[: _MOST_WORDS + 1].to_pylist(), 1
        )

    columns = {name: plain(raw[name]).cast(pa.string()) for name in names}
    return {
        name: {side: words_of(column.filter(outside == side)) for side in (False, True)}
        for name, column in columns.items()
    }


def _blanked(words: Mapping[str, list[str]], table: pa.Table) -> pa.Table:
    for name in words.keys() & set(table.column_names):
        column = plain(table[name]).cast(pa.string())
        table = with_column(table, name, if_else(pc.is_in(column, pa.array(words[name])), None, column))
    return table
