"""The records of a survival model, as users get them."""

from collections.abc import Sequence

import pyarrow as pa

from linkspark.frozen import frozen
from linkspark.prepare.columns.conversion import Conversion
from linkspark.records.assessment import column
from linkspark.records.records import Labels, record_labels
from linkspark.records.unjudged import blanked

_TYPES = {
    "block_size": pa.int64(),
    "entry": pa.float64(),
    "time": pa.float64(),
    "event": pa.bool_(),
    "fitted": pa.float64(),
    "p_value": pa.float64(),
    "flagged": pa.bool_(),
    "mismatch_probability": pa.float64(),
}


@frozen
class SpellTable:
    labels: Labels
    names: tuple[str, ...]

    @classmethod
    def of(cls, conversions: Sequence[Conversion], with_entry: bool) -> "SpellTable":
        names = tuple(name for name in _TYPES if with_entry or name != "entry")
        return cls(record_labels(conversions, names), names)

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.labels.fields, *((name, _TYPES[name]) for name in self.names)])

    def __call__(self, table: pa.Table) -> pa.Table:
        own = [pa.array(column(table, name), _TYPES[name], from_pandas=True) for name in self.names]
        return blanked(pa.table([*self.labels.columns(table), *own], schema=self.schema), table)
