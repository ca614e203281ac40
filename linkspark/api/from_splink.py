"""`linkspark.from_splink`: from Splink's predictions to a linked file."""

from dataclasses import asdict
from typing import Any

from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.linkage.splink.linking import Linkage, SplinkOptions, link
from linkspark.progress import log
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source
from linkspark.read.source import LINK_NOTE
from linkspark.settings import Settings, make_settings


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
