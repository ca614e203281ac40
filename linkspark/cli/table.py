"""The command `table`."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import click

from linkspark import table_pipeline
from linkspark.cli.flags import GroupedCommand, setting_options
from linkspark.cli.job import config_option, engine_of, settings_of
from linkspark.cli.outcome import DONE
from linkspark.cli.status_file import with_status_file
from linkspark.models.table.layout import TableRequest
from linkspark.progress import log
from linkspark.storage import without_credentials


@click.command(cls=GroupedCommand)
@click.argument("input", required=False)
@click.option("--response", required=True, help="The column to tabulate, which came by the links.")
@click.option("--by", required=True, multiple=True, help="The groupings, separated by commas.")
@click.option("--statistic", help="mean, total, rate, share or count. By default, the one that suits the response.")
@click.option("--exposure", help="Column of time at risk, for a rate. It stays with the groupings.")
@config_option
@setting_options(*(name for name in table_pipeline.TABLE_SETTINGS if name != "input"))
@with_status_file
def table(
    response: str, by: Sequence[str], statistic: str | None, exposure: str | None, config: str | None, **flags: Any
) -> int:
    """Tabulate a linked response, plain and corrected, with small cells suppressed.

    \b
    Example:
      linkspark table linked.parquet --response income --by region,sex --mismatch-rate 0.05 --output out/table
    """
    with ExitStack() as stack:
        settings = settings_of(
            stack, config, flags, ["input"], partial(table_pipeline.table_settings, response=response)
        )
        request = TableRequest.of(response, ",".join(by), statistic, exposure, settings.trials is not None)
        made = table_pipeline.run(request, settings, engine_of(stack, settings), {})
    click.echo(made.summary())
    if settings.output:
        log.info("The table is in %s", without_credentials(settings.output))
    return DONE
