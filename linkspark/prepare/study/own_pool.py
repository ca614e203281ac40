"""Under ties, rows that lack a response still belong to their block's pool.

Any of a block's responses is then as likely to be any of its rows'. Its mean response is unbiased for the mean of μ
over all of them, and not for that over the rows that happened to be linked. So the file serves as its own register.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.bucket import Grouping
from linkspark.prepare.blocks.grouping import as_register_rows
from linkspark.prepare.blocks.row_counts import Groups, count_rows
from linkspark.prepare.columns.checking import (
    FOOTER_FAULT,
    NOT_IN_UNIVERSE,
    RowChecks,
    has_fault,
    with_column,
    without_fault,
)
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.study.outsiders import of_model
from linkspark.prepare.study.stand_ins import StandIns, by_file


def with_own_pool(
    groups: Groups, grouping: Grouping, base: TypedSource, stand_ins: StandIns
) -> tuple[Groups, Grouping]:
    """`base` has the columns of the base record. It takes a pass, to count the rows of split blocks again."""
    checks = of_model(RowChecks(base.conversions, [stand_ins.design.formula]))
    groups = groups.map(_OwnPool(checks, stand_ins).in_bucket)
    return groups, count_rows(groups, grouping, "drop").grouping


@frozen
class _OwnPool:
    checks: RowChecks
    """Of the covariates alone."""
    stand_ins: StandIns

    def in_bucket(self, group: tuple[int, Sequence[pa.Table]]) -> tuple[int, list[pa.Table]]:
        tables = by_file(group[1])
        return group[0], [*tables, *map(self._members, tables)]

    def _members(self, table: pa.Table) -> pa.Table:
        """One whose covariates are missing, or are of a level that no linked row has, stays unknown."""
        table = table.filter(~has_fault(table, FOOTER_FAULT) & ~has_fault(table, NOT_IN_UNIVERSE))
        table = table.drop_columns([name for name in (roles.SAFE, roles.VALIDATION) if name in table.column_names])
        table = self.stand_ins.placed(self.checks.rechecked(table))
        is_known = without_fault(table).copy()
        if is_known.any():
            coded = [is_coded for _, is_coded in self.stand_ins.coded(table.filter(is_known))]
            is_known[is_known] = np.all([is_known[is_known], *coded], axis=0)
        return as_register_rows(with_column(table, roles.FAULT, pc.if_else(is_known, table[roles.FAULT], "unknown")))
