"""`linkspark.fit`."""

from typing import Any

import pandas as pd

from linkspark import pipeline
from linkspark.engine import runtime
from linkspark.idle_settings import log_idle_for_engine
from linkspark.results.result import Result
from linkspark.settings import Settings, make_settings
from linkspark.sources import set_frames_aside


def fit(df: Any, formula: str | Settings | None = None, **settings: Any) -> Result:
    """Fit a regression to a linked file, correcting for wrong links.

    `df` is a Spark DataFrame; or a pandas or Polars one or an Arrow table, which is fitted in this process with no
    JVM. Keywords are the fields of `Settings`, which may also be passed whole in place of the formula. `register`,
    `pairs` and `validation` may be DataFrames too. With `output`, the result is written there as well.
    """
    kind = runtime.kind_of(df)
    given = formula.model_dump() if isinstance(formula, Settings) else {"formula": formula} if formula else {}
    log_idle_for_engine(given | settings, kind, is_frame=True)
    settings, frames = set_frames_aside(df, settings)
    checked = make_settings(given | settings | {"engine": kind})
    pipeline.precheck(checked)
    session = df.sparkSession if kind == "spark" else None
    with runtime.engine_for(kind, session, checked.storage, checked.scratch) as engine:
        result = pipeline.run(checked, engine, frames)
    # A shallow copy, so that columns assigned to the frame later are not taken for the fitted ones.
    result._frames = {**frames, "input": df.copy(deep=False) if isinstance(df, pd.DataFrame) else df}
    return result
