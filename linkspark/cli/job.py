"""What the commands share: their settings, from flags and a file, and their engine."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import click

from linkspark.cli.flags import given_flags
from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.idle_settings import log_idle_for_engine
from linkspark.progress import log_to_stderr
from linkspark.read.readers import could_name_table
from linkspark.settings import Settings, make_settings, settings_in_toml
from linkspark.storage import has_scheme

JOB_FLAGS = ("output", "overwrite", "engine", "storage", "scratch", "log_format", "quiet")
READING_FLAGS = (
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
config_option = click.option("--config", metavar="FILE", help="TOML file of settings. Flags override it.")


def settings_of(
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


def engine_of(stack: ExitStack, settings: Settings, small: bool = True) -> Engine:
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
