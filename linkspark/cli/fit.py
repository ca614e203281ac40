"""The commands `fit` and `check`."""

from contextlib import ExitStack
from typing import Any

import click

from linkspark import pipeline
from linkspark.cli.flags import GroupedCommand, setting_options
from linkspark.cli.job import config_option, engine_of, settings_of
from linkspark.cli.outcome import DONE, NOT_CONVERGED
from linkspark.cli.status_file import with_status_file
from linkspark.methods.catalogue import PLAIN
from linkspark.progress import log
from linkspark.report.text import check_text
from linkspark.storage import without_credentials


@click.command(cls=GroupedCommand)
@click.argument("input", required=False)
@config_option
@setting_options()
@with_status_file
def fit(config: str | None, **flags: Any) -> int:
    """Correct a regression for wrong links, flag them, and repair them.

    \b
    Examples:
      linkspark fit linked.parquet --formula "y ~ x1 + C(region)" --family poisson \\
          --block-by age,sex,zip --id person_id --output out/model
      linkspark fit --config conf/example.toml --repair posterior --overwrite
    """
    with ExitStack() as stack:
        settings = settings_of(stack, config, flags, ["input", "output"])
        pipeline.precheck(settings)
        result = pipeline.run(settings, engine_of(stack, settings), {})
    click.echo(result.summary())
    log.info("Results are in %s", without_credentials(str(settings.output)))
    if not result[result.recommended].converged:
        log.error("The recommended method, %s, did not converge.", result.recommended)
        return NOT_CONVERGED
    asked_for = [name for name in settings.methods if name != PLAIN]
    if asked_for and not any(result[name].converged for name in asked_for):
        log.error("No correction that was asked for converged, so the plain fit is given.")
        return NOT_CONVERGED
    return DONE


@click.command(cls=GroupedCommand)
@click.argument("input", required=False)
@config_option
@setting_options()
def check(config: str | None, **flags: Any) -> int:
    """Validate the settings and the data, and show the block sizes and the methods that apply.

    \b
    It takes the arguments of fit, fits nothing and writes nothing. Example:
      linkspark check --config conf/example.toml
    """
    with ExitStack() as stack:
        settings = settings_of(stack, config, flags, ["input"])
        pipeline.precheck(settings)
        click.echo(check_text(pipeline.check(settings, engine_of(stack, settings))))
    return DONE
