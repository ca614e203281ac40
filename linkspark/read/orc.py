"""ORC files, as PyArrow decodes them. On Spark, its own reader does."""

from collections.abc import Iterator, Sequence
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from linkspark.errors import InputError
from linkspark.read.layout import GREGORIAN_START, Footer

NAME = "ORC"
_TOO_FAR = (
    "The ORC file has timestamps outside the years 1678 to 2261, or dates before 1582. Only Spark reads these "
    "rightly: set engine to spark."
)


def read_footer(content: IO[bytes]) -> Footer:
    from pyarrow import orc  # Not in every build of PyArrow.

    file = orc.ORCFile(content)
    # PyArrow does not tell how many rows a stripe has, so the file is one group.
    return Footer(pa.schema(map(_as_meant, file.schema)), (file.nrows,))


def is_spark_clock_time(field: pa.Field) -> bool:
    """Spark writes a timestamp without a zone as a count of microseconds, and a note that says so."""
    return bool((field.metadata or {}).get(b"spark.sql.catalyst.type") == b"timestamp_ntz")


def _as_meant(field: pa.Field) -> pa.Field:
    if is_spark_clock_time(field):
        return field.with_type(pa.timestamp("us"))
    # Spark gives microseconds. So that both engines agree, the nanoseconds are dropped here too.
    return field.with_type(pa.timestamp("us", field.type.tz)) if pa.types.is_timestamp(field.type) else field


def batches(content: IO[bytes], names: Sequence[str], groups: Sequence[int]) -> Iterator[pa.RecordBatch]:
    from pyarrow import orc

    file = orc.ORCFile(content)
    for stripe in range(file.nstripes):
        try:
            batch = file.read_stripe(stripe, list(names) or file.schema.names[:1])
        except pa.ArrowInvalid as error:
            raise InputError(_TOO_FAR) if "out of range" in str(error) else error from None
        # PyArrow ignores which calendar the writer counted in.
        days = (batch[name].cast(pa.int32()) for name in names if pa.types.is_date32(batch[name].type))
        if any(pc.less(column, GREGORIAN_START).true_count for column in days):
            raise InputError(_TOO_FAR)
        yield batch


def categorical_names(schema: pa.Schema) -> set[str]:
    """ORC records none."""
    return set()
