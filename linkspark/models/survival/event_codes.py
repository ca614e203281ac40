"""How a survival model's event is coded: as 0 and 1, or, as R's Surv also allows, as 1 and 2."""

from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.engine.stats import Stats
from linkspark.formula.formula import Formula
from linkspark.prepare.columns.conversion import Conversion
from linkspark.prepare.columns.typed_source import TypedSource


def with_event_codes(formula: Formula, linked: TypedSource) -> Formula:
    """It costs a pass over one column. Where 0 and 2 both occur, the codes stay 0 and 1, and the rows' checks stop."""
    response = formula.response
    assert response
    column = response.parts["event"].column
    if column is None or column in linked.logical_columns:
        return formula
    conversion = linked.targets[column]
    rows = linked.source.rows([conversion.request.column]).sum(partial(_count_codes, conversion))
    if not rows["two"] or rows["zero"]:
        return formula
    return formula.with_response_levels((1, 2)).with_warning(
        f"In {column!r}, 2 counts as the event and 1 as censored, as in R. If not, compare it with 1 in the formula."
    )


def _count_codes(conversion: Conversion, table: pa.Table) -> Stats:
    codes = conversion(table)[0].to_numpy(zero_copy_only=False)
    return {"zero": np.count_nonzero(codes == 0), "two": np.count_nonzero(codes == 2)}
