"""Arrow's `if_else`, made safe for text."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_COLUMNS = (pa.Array, pa.ChunkedArray)


def if_else(test: Any, yes: Any, no: Any) -> Any:
    """Use it wherever a side may be a single null. Older PyArrow then silently garbles text that is a slice."""
    return pc.if_else(test, _beside(no, yes), _beside(yes, no))


def _beside(other: Any, side: Any) -> Any:
    """A single null becomes a column of them."""
    is_null = side is None or (isinstance(side, pa.Scalar) and not side.is_valid)
    is_beside_text = isinstance(other, _COLUMNS) and not pa.types.is_primitive(other.type)
    return pa.nulls(len(other), other.type) if is_null and is_beside_text else side
