"""A condition tested without Spark."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.bags import Bag
from linkspark.errors import InputError, did_you_mean
from linkspark.read.source import Source
from linkspark.read.where.filtered import FilteredSource, Tested
from linkspark.read.where.operations import holds
from linkspark.read.where.syntax import names_in, parse


class FilteredInProcess(FilteredSource):
    def __init__(self, source: Source, condition: str) -> None:
        self._columns = {name: _column_named(name, source.schema.names) for name in names_in(parse(condition))}
        super().__init__(source, condition, list(dict.fromkeys(self._columns.values())))
        # Tried on a row of nulls, a condition shows most of its faults before anything is read.
        blank = {name: pa.nulls(1, source.schema.field(name).type) for name in self._tested.names}
        self._kept(self._tested, condition, pa.table(blank or {"": [0]}))
        self._prune()

    def _kept(self, tested: Tested, condition: str, table: pa.Table) -> pa.Array:
        found = tested.columns(table)
        columns = {name: found[column] for name, column in self._columns.items() if column in found}
        try:
            return holds(parse(condition), columns, len(table))
        except InputError as error:
            raise InputError(f"{error} Its columns are {', '.join(map(repr, found)) or 'none'}.") from None

    def _rows_that_hold(self, condition: str, table: pa.Table) -> list[int]:
        return list(pc.indices_nonzero(self._kept(Tested(table.column_names), condition, table)).to_pylist())

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        wanted = [*columns, *filter(None, [generated_id])]

        def kept(table: pa.Table) -> list[pa.Table]:
            table = table.select(wanted).filter(self._kept(self._tested, self._condition, table))
            return [table] if len(table) else []

        return self._source.rows(list(dict.fromkeys([*columns, *self._tested.names])), generated_id).flat_map(kept)


def _column_named(name: str, names: Sequence[str]) -> str:
    """Whatever the letter case, as in Spark."""
    found = [own for own in names if own == name] or [own for own in names if own.casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named {name!r} (where). Rename all but one.")
    if not found:
        raise InputError(f"There is no column {name!r} (where).{did_you_mean(name, names) or ' Text goes in quotes.'}")
    return found[0]
