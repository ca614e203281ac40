"""The command `simulate`."""

import json
from contextlib import ExitStack
from typing import Any

import click

from linkspark.cli.flags import GroupedCommand, given_flags, setting_options
from linkspark.cli.job import JOB_FLAGS, engine_of, settings_of
from linkspark.cli.outcome import DONE
from linkspark.publish.folder import output_folder
from linkspark.publish.writers import Rows, write_rows
from linkspark.simulate import Simulation
from linkspark.simulate_events import EventSimulation
from linkspark.storage import without_credentials


@click.command(cls=GroupedCommand)
@click.option("--rows", default=100_000, show_default=True, help="Rows in the file.")
@click.option("--features", default=10, show_default=True, help="Uniform covariates of unit variance.")
@click.option("--family", default="poisson", show_default=True, help="As for fit.")
@click.option("--link", help="As for fit.")
@click.option("--block-size", default=4, show_default=True, help="Rows in each block.")
@click.option("--mismatch-rate", type=float, help="Share of wrong links. By default 0.1.")
@click.option("--missed-rate", type=float, help="Instead, let the link be the event, and miss this share of events.")
@click.option("--false-link-rate", type=float, help="Likewise: the share of linked events that are false.")
@click.option("--seed", default=1, show_default=True, help="The same seed gives the same file.")
@click.option("--intercept", type=float, help="By default 2, or -1.5 for a binary event.")
@click.option("--signal", default=1.0, show_default=True, help="Length of the other coefficients.")
@click.option("--dispersion", type=float, help="By default one that suits the family.")
@click.option("--trials", default=1, show_default=True, help="Binomial trials.")
@click.option("--censoring", default=0.3, show_default=True, help="For cox and weibull: the share with no event.")
@setting_options(*JOB_FLAGS)
def simulate(**flags: Any) -> int:
    """Write a simulated linked file as Parquet, with the true coefficients in _truth.json.

    \b
    Example:
      linkspark simulate --rows 1000000 --features 20 --block-size 4 --mismatch-rate 0.1 --output out/linked
    """
    with ExitStack() as stack:
        job = {name: flags.pop(name) for name in JOB_FLAGS}
        settings = settings_of(stack, None, job | {"formula": "unused"}, ["output"])
        given = given_flags(flags)
        simulation = (EventSimulation if given.keys() & {"missed_rate", "false_link_rate"} else Simulation)(**given)
        schema, engine = simulation.schema, engine_of(stack, settings, small=simulation.rows <= 50_000)
        with output_folder(str(settings.output), settings.overwrite, getattr(engine, "session", None)) as folder:
            write_rows(folder, "", Rows(engine, simulation.tables(engine), schema))
            folder.write("_truth.json", json.dumps(simulation.truth(), indent=2) + "\n")
    click.echo(f"Wrote {simulation.rows:,} rows to {without_credentials(str(settings.output))}.")
    return DONE
