"""The rows that were not used, each with its reason."""

from linkspark.engine.local import LocalEngine
from linkspark.prepare import roles
from linkspark.prepare.steps import Prepared
from linkspark.publish.writers import Rows
from linkspark.records.records import Labels, RejectedTable


def rejected_rows(prepared: Prepared, has_id: bool) -> Rows:
    generated = not has_id and roles.ID in prepared.row_counts.sample.column_names
    table = RejectedTable(Labels.of(prepared.linked.conversions, ["reason"], generated))
    if not prepared.row_counts.drops:
        return Rows(LocalEngine(), LocalEngine().spread([]), table.schema)
    return Rows(prepared.engine, prepared.rejected.map(table), table.schema)
