"""The commands that use a stored model."""

from contextlib import ExitStack
from typing import Any

import click

from linkspark.api.load import load
from linkspark.cli.flags import GroupedCommand, given_flags, setting_options
from linkspark.cli.job import JOB_FLAGS, READING_FLAGS, engine_of, settings_of
from linkspark.cli.outcome import DONE
from linkspark.cli.status_file import with_status_file
from linkspark.engine import runtime
from linkspark.errors import InputError
from linkspark.progress import log
from linkspark.publish.folder import output_folder
from linkspark.publish.writers import write_rows
from linkspark.results.imputed.imputing import IMPUTING_CHOICES, impute_file
from linkspark.results.rows.assessment_settings import CHOICES
from linkspark.storage import has_scheme, storage_for, without_credentials


@click.command(cls=GroupedCommand)
@click.argument("model_dir")
@click.argument("input")
@click.option("--method", help="The method to predict with. By default, the recommended one.")
@click.option("--alpha", default=0.05, show_default=True, help="One minus the level of the intervals.")
@click.option("--times", help="For a survival model: give survival at these times, separated by commas.")
@setting_options(*READING_FLAGS, *JOB_FLAGS)
@with_status_file
def predict(model_dir: str, method: str | None, alpha: float, times: str | None, **flags: Any) -> int:
    """Write the mean response for new rows, with intervals, as Parquet.

    \b
    Example:
      linkspark predict out/model new.csv --output out/predictions
    """
    with ExitStack() as stack:
        settings = settings_of(stack, None, flags | {"formula": "unused"}, ["output"])
        engine = engine_of(stack, settings)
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


@click.command(cls=GroupedCommand)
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
        job = {name: flags[name] for name in (*JOB_FLAGS, "input", "register", "pairs", "where")}
        # The flags are checked with the model's settings, which name the id that pairs needs.
        settings = settings_of(stack, None, job | {"formula": "unused", "id": "unused"}, ["output"])
        engine = engine_of(stack, settings)
        chosen = given_flags(flags) | {"engine": "spark" if engine.distributed else "pandas"}
        assessed = load(model_dir)._assess(chosen, engine, {})
    click.echo(assessed.outcome())
    return DONE


@click.command(cls=GroupedCommand)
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
        job = {name: flags[name] for name in (*JOB_FLAGS, "input", "register", "where")}
        settings = settings_of(stack, None, job | {"formula": "unused"}, ["output"])
        engine = engine_of(stack, settings)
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


@click.command()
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
