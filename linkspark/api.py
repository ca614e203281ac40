"""The ways in from Python: to a result, and from Splink to a linked file."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from linkspark import pipeline, table_pipeline, weights_pipeline
from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.engine.local import LocalEngine
from linkspark.errors import InputError
from linkspark.idle_settings import log_idle_for_engine
from linkspark.linkage.splink.linking import Linkage, SplinkOptions, link
from linkspark.models.table.layout import TableRequest
from linkspark.progress import log
from linkspark.publish.writers import Rows
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source
from linkspark.read.source import LINK_NOTE
from linkspark.results.result import Result
from linkspark.results.stored.model_file import read_model
from linkspark.results.table import Table
from linkspark.settings import Settings, make_settings
from linkspark.sources import set_frames_aside
from linkspark.storage import storage_for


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


def from_splink(
    predictions: Any,
    responses: Any,
    covariates: Any,
    *,
    id: str = SplinkOptions.id,
    dataset_column: str = SplinkOptions.dataset_column,
    responses_dataset: str | None = None,
    covariates_dataset: str | None = None,
    threshold: float = 0.0,
    one_to_one: bool = False,
    return_pairs: bool = False,
) -> Any:
    """Join each response to its best candidate in Splink's predictions, ready for `fit`.

    The three DataFrames are all pandas or all Spark, and so is the result. Its `match_probability` is the chance
    that the link is right. Of two columns with one name, the responses' gets the suffix `_response`; but the id
    stays the response's, and the covariates' gets `_covariate`. What is left out is counted in warnings, and in
    a pandas result's `attrs["linkage"]`. The constant column `column_origins` tells `fit` and `table` which file
    each column came from.

    `id` and `dataset_column` are Splink's `unique_id_column_name` and `source_dataset_column_name`.
    `responses_dataset` and `covariates_dataset` name the data sets, where the data cannot tell which is which.
    Links whose chance is below `threshold` are left out. `one_to_one` says that no covariate record has two
    responses, which sharpens the chances. With `return_pairs`, the result is the linked file and the table that
    `fit` takes as `pairs`.
    """
    options = SplinkOptions(id, dataset_column, responses_dataset, covariates_dataset, threshold, one_to_one)
    frames = (predictions, responses, covariates)
    kind, *other_kinds = {runtime.kind_of(frame) for frame in frames}
    if other_kinds:
        raise InputError("predictions, responses and covariates must be all pandas or all Spark DataFrames.")
    with runtime.engine_for(kind, predictions.sparkSession if kind == "spark" else None) as engine:
        linkage = splink_linkage(frames, engine, make_settings({"formula": ""}), options)
    # Made once the engine has closed, a Spark DataFrame does not depend on its scratch files.
    linked = linkage.linked.frame()
    if kind == "pandas":
        linked.attrs |= {"linkage": asdict(linkage.summary), LINK_NOTE: linkage.origins.note()}
    else:
        from linkspark.read.spark_sources import with_link_note

        linked = with_link_note(linked, linkage.origins.note())
    return (linked, linkage.pairs.frame()) if return_pairs else linked


def splink_linkage(inputs: tuple[Any, Any, Any], engine: Engine, reading: Settings, options: SplinkOptions) -> Linkage:
    """`inputs` are the predictions, the responses and the covariates, as paths or DataFrames."""
    read_options = ReadOptions.of(reading)
    predictions, responses, covariates = (open_source(given, engine, read_options, is_input=False) for given in inputs)
    linkage = link(engine, (predictions, responses, covariates), options)
    for warning in (*predictions.warnings, *responses.warnings, *covariates.warnings, *linkage.summary.warnings()):
        log.warning("%s", warning)
    return linkage


def load(path: str | os.PathLike[str]) -> Result:
    """Open a folder written by `linkspark fit` or `Result.save`.

    Its records come as a Spark DataFrame if Spark fitted them and a session is running, and else as pandas.
    """
    path, session = os.fspath(path), runtime.active_session()
    model = read_model(path, session)
    engine: Engine = LocalEngine()
    if session and model.settings.get("engine") == "spark":
        from linkspark.engine.spark import SparkEngine

        engine = SparkEngine(session)
    records, rejected = (_stored_rows(path, name, engine, session) for name in ("records", "rejected"))
    return Result(model, records, rejected, home=path)


def _stored_rows(path: str, name: str, engine: Engine, session: Any) -> Rows | None:
    storage, root = storage_for(path, session)
    if not storage.is_folder(f"{root}/{name}") or not (storage.local or engine.distributed):
        return None
    source = open_source(f"{root}/{name}", engine, ReadOptions(format="parquet"))
    return Rows(engine, source.rows(source.schema.names), source.schema)
