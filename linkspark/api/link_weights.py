"""`linkspark.link_weights`."""

from collections.abc import Sequence
from typing import Any

from linkspark import weights_pipeline
from linkspark.engine import runtime
from linkspark.idle_settings import log_idle_for_engine
from linkspark.progress import log
from linkspark.sources import set_frames_aside


def link_weights(df: Any, variables: str | Sequence[str], replicates: int = 0, **settings: Any) -> Any:
    """A weight for each link, under which any analysis of these variables is corrected for wrong links.

    `variables` is a formula's right side, such as "y + log(x) + C(g)". What came by the link is `linked_columns`, or
    what `from_splink` noted, or else the first variable. The keywords say what is known of the linkage and the design,
    as for `fit`. With `output` a folder is written too, and `also_write` adds "csv" or "stata" to its Parquet.

    The result is a frame of the id, `link_weight`, and `link_weight_1` and on for the replicates. Survey weights are
    multiplied in. A pandas result has the input's order and index, less any rejected rows, and the report in
    `attrs["summary"]` and `attrs["report"]`. A Spark result has those in the metadata of `link_weight`.
    """
    kind = runtime.kind_of(df)
    log_idle_for_engine(settings, kind, is_frame=True)
    settings, frames = set_frames_aside(df, settings)
    request = weights_pipeline.WeightsRequest.of(settings | {"variables": variables, "replicates": replicates})
    checked = weights_pipeline.weight_settings(settings | {"engine": kind})
    session = df.sparkSession if kind == "spark" else None
    with runtime.engine_for(kind, session, checked.storage, checked.scratch) as engine:
        made = weights_pipeline.run(request, checked, engine, frames)
    for warning in made.facts["warnings"]:  # A frame does not show them, as a result does.
        log.warning("%s", warning)
    return made.frame(df, session)
