"""Working where Spark refuses its cache, as some managed services do. Every pass then reads the input again."""

from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from linkspark.errors import LinksparkError
from linkspark.progress.logs import log
from linkspark.storage import has_jvm


def has_cache(session: SparkSession) -> bool:
    """Asked at the start, so that the warning comes before the work. Only a Connect server can refuse."""
    if has_jvm(session):
        return True
    trial = session.range(0).selectExpr("id as linkspark_trial")
    trial.schema  # noqa: B018  A server that does not answer at all fails here, and is not taken to refuse.
    try:
        trial.persist().unpersist()
    except PySparkException:
        log.warning(
            "This Spark service refuses persist, so every pass reads and shuffles the input again. "
            "The results are the same, but take several times as long."
        )
        return False
    return True


class SteadyInputs:
    """Stops a job whose passes would see different rows, as their sums would then belong to no one file."""

    def __init__(self) -> None:
        self._seen: list[tuple[DataFrame, Any]] = []

    def watch(self, frame: DataFrame) -> None:
        self._seen.append((frame, _fingerprint(frame)))

    def check(self) -> None:
        if any(_fingerprint(frame) != first for frame, first in self._seen):
            raise LinksparkError(
                "The input gave other rows when it was read again, and this Spark service refuses persist, which "
                "would have held them. Write the input to a table or to files that do not change, and use those."
            )


def _fingerprint(frame: DataFrame) -> Any:
    """The same in any order. Decimals cannot overflow, and JSON tells which field was null."""
    return frame.selectExpr("count(*)", "sum(cast(xxhash64(to_json(struct(*))) as decimal(20, 0)))").collect()
