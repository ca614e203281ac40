"""A formula's comparisons, checked against the data: a slip of spelling matches nothing, and nor does a gap."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.engine.selection import Scan
from linkspark.engine.stats import Stats
from linkspark.formula.expressions import text_comparisons
from linkspark.formula.formula import Formula, dispensable_columns
from linkspark.formula.outcomes import members_tested

_MOST_SHOWN = 5


def named_level_warnings(formulas: Sequence[Formula], scan: Scan, schema: pa.Schema) -> list[str]:
    """It costs a pass, if any column of text is tested for equality."""
    named: dict[str, list[str]] = {}
    for factor in (factor for formula in formulas for factor in formula.all_factors()):
        for column, text, equality in text_comparisons(factor.tree):
            if equality and pa.types.is_string(schema.field(column).type):
                named[column] = list(dict.fromkeys([*named.get(column, []), text]))
    if not named:
        return []

    warnings = []
    for column, rows in scan(partial(_count_matches, named)).items():
        if absent := [repr(text) for text, count in zip(named[column], rows["equal"], strict=True) if not count]:
            shown = ", ".join(absent[:_MOST_SHOWN]) + (" and others" if len(absent) > _MOST_SHOWN else "")
            warnings.append(f"The formula compares {column} with {shown}, which no row has.")
        if rows["other_case"]:
            warnings.append(
                f"In {rows['other_case']:,} rows, {column} differs from the formula's text only in letter case, "
                "and so does not equal it."
            )
    return warnings


def membership_warnings(formulas: Sequence[Formula], scan: Scan) -> list[str]:
    """It costs a pass, if rows may lack a column that is tested with %in%."""
    tested = [name for formula in formulas for factor in formula.all_factors() for name in members_tested(factor.tree)]
    if not (columns := sorted(dispensable_columns(formulas).intersection(tested))):
        return []
    return [
        f"In {rows:,} rows {column} is missing, and as in R, %in% takes that for false. To reject them, compare "
        "with == and | instead."
        for column, rows in scan(partial(_count_gaps, columns)).items()
        if rows
    ]


def _count_gaps(columns: list[str], table: pa.Table) -> Stats:
    return {name: pc.sum(pc.is_null(table[name], nan_is_null=True)).as_py() for name in columns}


def _count_matches(named: dict[str, list[str]], table: pa.Table) -> Stats:
    counts = {}
    for column, texts in named.items():
        position = pc.index_in(table[column], pa.array(texts)).drop_null().to_numpy()
        in_any_case = pc.is_in(pc.utf8_lower(table[column]), pc.utf8_lower(pa.array(texts)))
        counts[column] = {
            "equal": np.bincount(position, minlength=len(texts)),
            "other_case": pc.sum(in_any_case).as_py() - len(position),
        }
    return counts
