"""The groups that some factors make together, known by a hash of their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.formula.design import Design
from linkspark.formula.factor import Factor
from linkspark.prepare.blocks.hashing import row_hashes


def _values(factors: Sequence[Factor], design: Design, table: pa.Table) -> pa.Table:
    columns = [factor.category_values(table, design.states) for factor in factors]
    return pa.table(columns, names=[str(position) for position in range(len(columns))])


def group_hashes(factors: Sequence[Factor], design: Design, table: pa.Table) -> Array:
    if not factors:
        return np.zeros(len(table), np.uint64)
    values = _values(factors, design, table)
    return row_hashes(values, values.column_names)


def group_labels(factors: Sequence[Factor], design: Design, table: pa.Table) -> list[str]:
    """Such as "sex=F, centre=2". Give it one row of each group."""
    if not factors:
        return ["all"] * len(table)

    def text(value: Any) -> str:
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    names = [factor.column or factor.name for factor in factors]
    rows = (row.values() for row in _values(factors, design, table).to_pylist())
    return [", ".join(f"{name}={text(value)}" for name, value in zip(names, row, strict=True)) for row in rows]
