"""The command line. Results go to standard output, and progress and errors to standard error."""

import json
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import click

from linkspark import __version__, pipeline, table_pipeline, weights_pipeline
from linkspark.api import load, splink_linkage
from linkspark.cli.flags import GroupedCommand, given_flags, setting_options
from linkspark.cli.outcome import (
    BAD_INPUT,
    DONE,
    NOT_CONVERGED,
    message_of,
    status_of,
    stopping_on_sigterm,
    with_status_file,
)
from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.idle_settings import log_idle_for_engine
from linkspark.linkage.splink.linking import SplinkOptions
from linkspark.methods.catalogue import PLAIN
from linkspark.models.table.layout import TableRequest
from linkspark.progress import log, log_to_stderr
from linkspark.publish.folder import output_folder
from linkspark.publish.writers import Rows, write_rows
from linkspark.read.readers import could_name_table
from linkspark.report.text import check_text
from linkspark.results.imputed.imputing import IMPUTING_CHOICES, impute_file
from linkspark.results.rows.assessment_settings import CHOICES
from linkspark.settings import Settings, make_settings, settings_in_toml
from linkspark.simulate import Simulation
from linkspark.simulate_events import EventSimulation
from linkspark.storage import has_scheme, storage_for, without_credentials

_JOB_FLAGS = ("output", "overwrite", "engine", "storage", "scratch", "log_format", "quiet")
_READING_FLAGS = (
    "format",
    "where",
    "delimiter",
    "encoding",
    "decimal",
    "thousands",
    "skip_rows",
    "na_values",
    "date_format",
    "sheet",
)
_FLAGS_OF_ONE_INPUT = ("format", "where", "skip_rows", "sheet")
_config_option = click.option("--config", metavar="FILE", help="TOML file of settings. Flags override it.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="linkspark")
def linkspark() -> None:
    """Regression on linked data in which some links are wrong.

    Exit status: 0 done; 2 bad settings or input; 3 results written, but the recommended method did not
    converge; 1 anything else.
    """


def _settings(
    stack: ExitStack,
    config: str | None,
    flags: dict[str, Any],
    needs: Sequence[str],
    validate: Callable[[dict[str, Any]], Settings] = make_settings,
) -> Settings:
    given, stored = given_flags(flags), {}
    log_to_stderr(given.get("log_format", "text"), given.get("quiet", False))
    if config:
        stored = settings_in_toml(runtime.read_settings_file(config, stack, given.get("engine"), given.get("scratch")))
    # A flag also overrides the file's choice of an alternative to it.
    for rivals in (("lam", "prefactor", "validation"), ("fdr", "threshold", "top_k")):
        if given.keys() & set(rivals):
            stored = {name: value for name, value in stored.items() if name not in rivals}
    settings = validate(stored | given)
    log_to_stderr(settings.log_format, settings.quiet)
    for name in needs:
        if not getattr(settings, name):
            raise InputError(f"The setting {name!r} is required.")
    return settings


def _engine(stack: ExitStack, settings: Settings, small: bool = True) -> Engine:
    kind: str = settings.engine
    if kind == "auto":
        tables = [name for name in (settings.input, settings.register, settings.pairs, settings.placebo) if name]
        maybe_table = any(could_name_table(name) and not os.path.exists(name) for name in tables)
        needs_spark = maybe_table or settings.where or not settings.driver_rows or runtime.spark_is_expected()
        paths = [*tables, *filter(None, [settings.validation])]
        remote = has_scheme(settings.output or "") and not str(settings.output).startswith("file:")
        kind = "pandas" if small and not (needs_spark or remote) and runtime.are_small_and_local(paths) else "spark"
    log_idle_for_engine(settings.model_dump(), kind, is_frame=False)
    return stack.enter_context(runtime.engine_for(kind, None, settings.storage, settings.scratch))


@linkspark.command(cls=GroupedCommand)
@click.argument("input", required=False)
@_config_option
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
        settings = _settings(stack, config, flags, ["input", "output"])
        pipeline.precheck(settings)
        result = pipeline.run(settings, _engine(stack, settings), {})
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


@linkspark.command(cls=GroupedCommand)
@click.argument("input", required=False)
@_config_option
@setting_options()
def check(config: str | None, **flags: Any) -> int:
    """Validate the settings and the data, and show the block sizes and the methods that apply.

    \b
    It takes the arguments of fit, fits nothing and writes nothing. Example:
      linkspark check --config conf/example.toml
    """
    with ExitStack() as stack:
        settings = _settings(stack, config, flags, ["input"])
        pipeline.precheck(settings)
        click.echo(check_text(pipeline.check(settings, _engine(stack, settings))))
    return DONE


@linkspark.command(cls=GroupedCommand)
@click.argument("model_dir")
@click.argument("input")
@click.option("--method", help="The method to predict with. By default, the recommended one.")
@click.option("--alpha", default=0.05, show_default=True, help="One minus the level of the intervals.")
@click.option("--times", help="For a survival model: give survival at these times, separated by commas.")
@setting_options(*_READING_FLAGS, *_JOB_FLAGS)
@with_status_file
def predict(model_dir: str, method: str | None, alpha: float, times: str | None, **flags: Any) -> int:
    """Write the mean response for new rows, with intervals, as Parquet.

    \b
    Example:
      linkspark predict out/model new.csv --output out/predictions
    """
    with ExitStack() as stack:
        settings = _settings(stack, None, flags | {"formula": "unused"}, ["output"])
        engine = _engine(stack, settings)
        result, session = load(model_dir), getattr(engine, "session", None)
        if method and method not in result:
            raise InputError(f"The model has no method {method!r}. It has: {', '.join(result)}.")
        inputs = [model_dir, str(settings.input)]
        predictor = result._survival_predictor(times, method, alpha) if times else result._mean_predictor(method, alpha)
        with output_folder(str(settings.output), settings.overwrite, session, inputs) as folder:
            rows, counts = result._predictions(settings.input, engine, predictor, settings)
            write_rows(folder, "", rows)
    click.echo(f"Predicted {counts['predicted']:,} of {counts['rows']:,} rows with {method or result.recommended}.")
    return DONE


@linkspark.command(cls=GroupedCommand)
@click.argument("model_dir")
@click.argument("input")
@setting_options(*CHOICES)
@with_status_file
def assess(model_dir: str, **flags: Any) -> int:
    """Flag and repair the links of another file under a stored model, with no refit.

    A setting that is not given keeps the value that it had in the fit, whatever default is shown below. Those that
    name a file, describe its layout or set up the job are not taken over.

    \b
    Example:
      linkspark assess out/model march.parquet --output out/march
    """
    with ExitStack() as stack:
        job = {name: flags[name] for name in (*_JOB_FLAGS, "input", "register", "pairs", "where")}
        # The flags are checked with the model's settings, which name the id that pairs needs.
        settings = _settings(stack, None, job | {"formula": "unused", "id": "unused"}, ["output"])
        engine = _engine(stack, settings)
        chosen = given_flags(flags) | {"engine": "spark" if engine.distributed else "pandas"}
        assessed = load(model_dir)._assess(chosen, engine, {})
    click.echo(assessed.outcome())
    return DONE


@linkspark.command(cls=GroupedCommand)
@click.argument("model_dir")
@click.argument("input")
@click.option("-m", "--imputations", "m", default=20, show_default=True, help="How many to draw.")
@click.option("--seed", type=int, help="The same seed gives the same draws. By default, the fit's.")
@setting_options(*IMPUTING_CHOICES)
@with_status_file
def impute(model_dir: str, m: int, seed: int | None, **flags: Any) -> int:
    """Write copies of a linked file with plausible true responses, as one Parquet table.

    The column imputation tells them apart. An analysis of them may use only the variables of the model. Settings are
    taken over from the fit as for assess.

    \b
    Example:
      linkspark impute out/model linked.parquet -m 20 --output out/imputations
    """
    with ExitStack() as stack:
        job = {name: flags[name] for name in (*_JOB_FLAGS, "input", "register", "where")}
        settings = _settings(stack, None, job | {"formula": "unused"}, ["output"])
        engine = _engine(stack, settings)
        chosen = given_flags(flags) | {"engine": "spark" if engine.distributed else "pandas"}
        model, session = load(model_dir)._model, getattr(engine, "session", None)
        inputs = [model_dir, str(settings.input), *filter(None, [settings.register])]
        with output_folder(str(settings.output), settings.overwrite, session, inputs) as folder:
            imputed = impute_file(model, m, seed, chosen, engine, {})
            for warning in imputed.warnings:
                log.warning("%s", warning)
            write_rows(folder, "", imputed.rows(imputed.draws))
    click.echo(f"Wrote {m:,} imputations of {imputed.prepared.facts.rows:,} rows.")
    return DONE


@linkspark.command(cls=GroupedCommand)
@click.argument("input", required=False)
@click.option("--response", required=True, help="The column to tabulate, which came by the links.")
@click.option("--by", required=True, multiple=True, help="The groupings, separated by commas.")
@click.option("--statistic", help="mean, total, rate, share or count. By default, the one that suits the response.")
@click.option("--exposure", help="Column of time at risk, for a rate. It stays with the groupings.")
@_config_option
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
        settings = _settings(stack, config, flags, ["input"], partial(table_pipeline.table_settings, response=response))
        request = TableRequest.of(response, ",".join(by), statistic, exposure, settings.trials is not None)
        made = table_pipeline.run(request, settings, _engine(stack, settings), {})
    click.echo(made.summary())
    if settings.output:
        log.info("The table is in %s", without_credentials(settings.output))
    return DONE


@linkspark.command("link-weights", cls=GroupedCommand)
@click.argument("input", required=False)
@click.option(
    "--variables",
    "--formula",
    help='The variables that analyses will use, as in "y + log(x) + C(g)". Unless linked_columns or from-splink says '
    "otherwise, the first came by the link.",
)
@click.option("--replicates", metavar="NUMBER", help="Replicate weights to add, for standard errors. 50 to 200 suit.")
@click.option("--also-write", help="csv, stata or both, beside Parquet.")
@_config_option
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
        settings = _settings(stack, config, flags, ["input", "output"], validate)
        made = weights_pipeline.run(weights_pipeline.WeightsRequest.of(values), settings, _engine(stack, settings), {})
    click.echo(made.summary())
    log.info("The weights are in %s", without_credentials(str(settings.output)))
    if not made.facts["converged"]:
        log.error("The calibration did not converge.")
        return NOT_CONVERGED
    return DONE


@linkspark.command("from-splink", cls=GroupedCommand)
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
@setting_options(*(name for name in _READING_FLAGS if name not in _FLAGS_OF_ONE_INPUT), *_JOB_FLAGS)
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
        settings = _settings(stack, None, flags | files | {"formula": "unused"}, ["output"])
        engine, output = _engine(stack, settings), str(settings.output)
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


@linkspark.command(cls=GroupedCommand)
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
@setting_options(*_JOB_FLAGS)
def simulate(**flags: Any) -> int:
    """Write a simulated linked file as Parquet, with the true coefficients in _truth.json.

    \b
    Example:
      linkspark simulate --rows 1000000 --features 20 --block-size 4 --mismatch-rate 0.1 --output out/linked
    """
    with ExitStack() as stack:
        job = {name: flags.pop(name) for name in _JOB_FLAGS}
        settings = _settings(stack, None, job | {"formula": "unused"}, ["output"])
        given = given_flags(flags)
        simulation = (EventSimulation if given.keys() & {"missed_rate", "false_link_rate"} else Simulation)(**given)
        schema, engine = simulation.schema, _engine(stack, settings, small=simulation.rows <= 50_000)
        with output_folder(str(settings.output), settings.overwrite, getattr(engine, "session", None)) as folder:
            write_rows(folder, "", Rows(engine, simulation.tables(engine), schema))
            folder.write("_truth.json", json.dumps(simulation.truth(), indent=2) + "\n")
    click.echo(f"Wrote {simulation.rows:,} rows to {without_credentials(str(settings.output))}.")
    return DONE


@linkspark.command()
@click.argument("model_dir")
def report(model_dir: str) -> int:
    """Rebuild report.html in a result's folder, from its model.json.

    \b
    Example:
      linkspark report out/model
    """
    from linkspark.report.page import report_page

    with ExitStack() as stack:
        remote = has_scheme(model_dir) and not model_dir.startswith("file:")
        session = getattr(stack.enter_context(runtime.engine_for("spark" if remote else "pandas")), "session", None)
        result, (storage, root) = load(model_dir), storage_for(model_dir, session)
        storage.write(f"{root}/report.html", report_page(result.to_dict(), result).encode())
    click.echo(f"{without_credentials(root)}/report.html")
    return DONE


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    log_to_stderr()
    try:
        return int(linkspark.main(arguments, prog_name="linkspark", standalone_mode=False) or DONE)
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except Exception as error:
        log.error("%s", message_of(error))
        return status_of(error)


def main(arguments: Sequence[str] | None = None) -> None:
    with stopping_on_sigterm():
        status = run(arguments)
    if status != DONE:  # Databricks takes any SystemExit for a failure, even with status 0.
        sys.exit(status)
