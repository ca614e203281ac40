"""The command `from-splink`."""

import json
from contextlib import ExitStack
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import click

from linkspark.api.from_splink import splink_linkage
from linkspark.cli.flags import GroupedCommand, setting_options
from linkspark.cli.job import JOB_FLAGS, READING_FLAGS, engine_of, settings_of
from linkspark.cli.outcome import DONE
from linkspark.linkage.splink.linking import SplinkOptions
from linkspark.publish.folder import output_folder
from linkspark.publish.writers import write_rows

_FLAGS_OF_ONE_INPUT = ("format", "where", "skip_rows", "sheet")


@click.command("from-splink", cls=GroupedCommand)
@click.argument("predictions")
@click.argument("responses")
@click.argument("covariates")
@click.option("--id", default=SplinkOptions.id, show_default=True, help="Splink's column of record ids.")
@click.option("--dataset-column", default=SplinkOptions.dataset_column, show_default=True, help="And of data sets.")
@click.option("--responses-dataset", help="The responses' data set, where the data cannot tell.")
@click.option("--covariates-dataset", help="The covariates' data set, likewise.")
@click.option("--threshold", default=0.0, help="Leave out links whose chance of being right is below this.")
@click.option("--one-to-one", is_flag=True, help="No covariate record has two responses. Sharpens the chances.")
@click.option("--pairs-output", metavar="DIR", help="Also write the candidate pairs here, for fit's --pairs.")
@setting_options(*(name for name in READING_FLAGS if name not in _FLAGS_OF_ONE_INPUT), *JOB_FLAGS)
def from_splink(predictions: str, responses: str, covariates: str, pairs_output: str | None, **flags: Any) -> int:
    """Join each response to its best candidate in Splink's predictions, and write the linked file as Parquet.

    \b
    Example:
      linkspark from-splink predictions.parquet responses.csv people.csv --output out/linked
      linkspark fit out/linked --formula "y ~ x" --link-probability match_probability --output out/model
    """
    options = SplinkOptions(**{field.name: flags.pop(field.name) for field in fields(SplinkOptions)})
    inputs = (predictions, responses, covariates)
    files = {"pairs": predictions, "input": responses, "register": covariates, "id": options.id}
    with ExitStack() as stack:
        settings = settings_of(stack, None, flags | files | {"formula": "unused"}, ["output"])
        engine, output = engine_of(stack, settings), str(settings.output)
        claim = partial(output_folder, overwrite=settings.overwrite, session=getattr(engine, "session", None))
        pairs_folder = stack.enter_context(claim(pairs_output, inputs=[*inputs, output])) if pairs_output else None
        folder = stack.enter_context(claim(output, inputs=inputs))
        linkage = splink_linkage(inputs, engine, settings, options)
        write_rows(folder, "", linkage.linked)
        folder.write("_linkage.json", json.dumps(asdict(linkage.summary), indent=2) + "\n")
        if pairs_folder:
            write_rows(pairs_folder, "", linkage.pairs)
    click.echo(linkage.summary.outcome())
    return DONE
