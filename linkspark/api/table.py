"""`linkspark.table`."""

from collections.abc import Sequence
from typing import Any

from linkspark import table_pipeline
from linkspark.engine import runtime
from linkspark.idle_settings import log_idle_for_engine
from linkspark.models.table.layout import TableRequest
from linkspark.results.table import Table
from linkspark.sources import set_frames_aside


def table(
    df: Any,
    response: str,
    by: str | Sequence[str],
    *,
    statistic: str | None = None,
    exposure: str | None = None,
    **settings: Any,
) -> Table:
    """Tabulate a linked response by one or more groupings, plain and corrected for wrong links, with all margins.

    `statistic` is "mean" or "total" of a number; "share" or "count" of each level of a category; or "rate", which
    divides by `exposure` or by `trials`. By default it suits the response. `df` and the other keywords are as for
    `fit`. Cells of fewer than `min_cell` rows are suppressed, with enough others to protect them.
    """
    kind = runtime.kind_of(df)
    log_idle_for_engine(settings, kind, is_frame=True)
    settings, frames = set_frames_aside(df, settings)
    checked = table_pipeline.table_settings(settings | {"engine": kind}, response)
    request = TableRequest.of(response, by, statistic, exposure, checked.trials is not None)
    session = df.sparkSession if kind == "spark" else None
    with runtime.engine_for(kind, session, checked.storage, checked.scratch) as engine:
        return table_pipeline.run(request, checked, engine, frames)
