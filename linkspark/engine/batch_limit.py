"""Spark 4's limit on the bytes that go to Python in one batch."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame

from linkspark.storage import has_jvm

SETTING = "spark.sql.execution.arrow.maxBytesPerBatch"
FOR_PARCELS = str(1 << 20)
"""Batches that fit the processor's cache reach Python twice as fast."""
_NO_LIMIT = str(2**31 - 1)
_NEEDS_THE_LIMIT = re.compile("Python|Pandas|Arrow|binaryFile")
"""In a query's plan: steps that may hand Python rows of any size."""


@contextmanager
def lifted_for(source: DataFrame) -> Iterator[None]:
    """For a query that sends Python the source's own short rows, and no parcels.

    To keep to any limit, Spark measures every column after every row. That is a third of the cost of reading, and
    the limit on rows is enough here. A limit that is not linkspark's own is left alone.
    """
    session = source.sparkSession
    is_ours = has_jvm(session) and not session.version.startswith("3.") and session.conf.get(SETTING) == FOR_PARCELS
    if not is_ours or _NEEDS_THE_LIMIT.search(source._jdf.queryExecution().sparkPlan().toString()):
        yield
        return
    session.conf.set(SETTING, _NO_LIMIT)
    try:
        yield
    finally:
        session.conf.set(SETTING, FOR_PARCELS)
