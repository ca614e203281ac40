"""The command `link-weights`."""

from contextlib import ExitStack
from typing import Any

import click

from linkspark import weights_pipeline
from linkspark.cli.flags import GroupedCommand, setting_options
from linkspark.cli.job import config_option, engine_of, settings_of
from linkspark.cli.outcome import DONE, NOT_CONVERGED
from linkspark.cli.status_file import with_status_file
from linkspark.progress import log
from linkspark.settings import Settings
from linkspark.storage import without_credentials


@click.command("link-weights", cls=GroupedCommand)
@click.argument("input", required=False)
@click.option(
    "--variables",
    "--formula",
    help='The variables that analyses will use, as in "y + log(x) + C(g)". Unless linked_columns or from-splink says '
    "otherwise, the first came by the link.",
)
@click.option("--replicates", metavar="NUMBER", help="Replicate weights to add, for standard errors. 50 to 200 suit.")
@click.option("--also-write", help="csv, stata or both, beside Parquet.")
@config_option
@setting_options(*(name for name in weights_pipeline.WEIGHT_SETTINGS if name != "input"))
@with_status_file
def link_weights(config: str | None, **flags: Any) -> int:
    """Write a weight for each link, which corrects analyses in R, Stata or SAS.

    \b
    Example:
      linkspark link-weights linked.parquet --variables "income + age + C(region)" --id person_id \\
          --mismatch-rate 0.05 --linked-on sex,born --replicates 100 --also-write csv --output out/weights
    """
    values: dict[str, Any] = {}

    def validate(given: dict[str, Any]) -> Settings:
        values.update(given)
        return weights_pipeline.weight_settings(given)

    with ExitStack() as stack:
        settings = settings_of(stack, config, flags, ["input", "output"], validate)
        made = weights_pipeline.run(
            weights_pipeline.WeightsRequest.of(values), settings, engine_of(stack, settings), {}
        )
    click.echo(made.summary())
    log.info("The weights are in %s", without_credentials(str(settings.output)))
    if not made.facts["converged"]:
        log.error("The calibration did not converge.")
        return NOT_CONVERGED
    return DONE
