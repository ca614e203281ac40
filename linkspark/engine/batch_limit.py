"""Spark 4's limit on the bytes that go to Python in one batch."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame, SparkSession

from linkspark.storage import has_jvm

SETTING = "spark.sql.execution.arrow.maxBytesPerBatch"
FOR_PARCELS = str(1 << 20)
"""Batches that fit the processor's cache reach Python twice as fast."""
PERMISSION = "spark.linkspark.liftBatchLimit"
"""Without it the session is the caller's, and is not reconfigured even for a moment."""
_NO_LIMIT = str(2**31 - 1)
_NEEDS_THE_LIMIT = re.compile("Python|Pandas|Arrow|binaryFile")
"""In a query's plan: steps that may hand Python rows of any size."""


def _may_lift(session: SparkSession) -> bool:
    has_limit = has_jvm(session) and not session.version.startswith("3.")
    return has_limit and session.conf.get(PERMISSION, None) == "true" and session.conf.get(SETTING) == FOR_PARCELS


@contextmanager
def lifted_for(source: DataFrame) -> Iterator[None]:
    """For a query that sends Python the source's own short rows, and no parcels.

    To keep to any limit, Spark measures every column after every row. That is a third of the cost of reading, and
    the limit on rows is enough here. A limit other than linkspark's own is left alone.
    """
    session = source.sparkSession
    if not _may_lift(session) or _NEEDS_THE_LIMIT.search(source._jdf.queryExecution().sparkPlan().toString()):
        yield
        return
    session.conf.set(SETTING, _NO_LIMIT)
    try:
        yield
    finally:
        session.conf.set(SETTING, FOR_PARCELS)
