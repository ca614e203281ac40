"""A row outside the subpopulation may hold stand-ins for its values. Its link is then not judged, and none is shown."""

import numpy as np
import pyarrow as pa

from linkspark.prepare import roles
from linkspark.prepare.columns.checking import flag, with_column
from linkspark.read.choosing import if_else

_WHILE_ASSESSING = {"tested": False, "repairable": False, "mismatch_probability": 0.0}
_OF_MODEL = ("fitted", "mismatch_offset", "p_value", "mismatch_probability", "expected_response", "recovery_bound")
_OF_RESPONSE = ("response", "repaired_response", "repaired_trials", "entry", "time", "event")


def left_alone(assessed: pa.Table) -> pa.Table:
    """Such rows are neither flagged nor moved, and count in no summary."""
    unjudged = flag(assessed, roles.HAS_STAND_IN)
    for name, value in _WHILE_ASSESSING.items():
        if name in assessed.column_names and unjudged.any():
            assessed = with_column(assessed, name, np.where(unjudged, value, assessed[name].to_numpy()))
    return assessed


def blanked(records: pa.Table, assessed: pa.Table) -> pa.Table:
    for names, mark in ((_OF_MODEL, roles.HAS_STAND_IN), (_OF_RESPONSE, roles.RESPONSE_STANDS_IN)):
        rows = flag(assessed, mark)
        for name in set(names) & set(records.column_names) if rows.any() else ():
            records = with_column(records, name, if_else(rows, None, records[name]))
    return records
