"""Command-line flags made from the settings model, and help that groups them."""

import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from linkspark.settings import Settings


def group_of(name: str) -> str:
    extra = Settings.model_fields[name].json_schema_extra if name in Settings.model_fields else None
    return str(extra["group"]) if isinstance(extra, dict) else "Options"


def choices_of(field: FieldInfo) -> list[str]:
    literals = [kind for kind in (field.annotation, *get_args(field.annotation)) if get_origin(kind) is Literal]
    return [] if get_origin(field.annotation) is tuple else [value for kind in literals for value in get_args(kind)]


class SettingOption(click.Option):
    """It has no default of its own, so that a settings file shows through. pydantic does the checking."""


def setting_options(*names: str) -> Callable[[Any], Any]:
    """Options for these settings, or for all."""

    def decorate(command: Any) -> Any:
        for name in reversed(names or [name for name in Settings.model_fields if name != "input"]):
            field, flag = Settings.model_fields[name], name.replace("_", "-")
            text = str(field.description)
            if choices := choices_of(field):
                text += f" One of: {', '.join(map(repr, choices) if name == 'decimal' else choices)}."
            if not field.is_required() and field.default not in (None, ()) and field.annotation is not bool:
                text += f" [default: {field.default}]"
            if field.annotation is bool:
                option = click.option(f"--{flag}/--no-{flag}", cls=SettingOption, default=None, help=text)
            else:
                metavar = "NUMBER" if re.match(r"(<class ')?(int|float)\b(?!.*str)", str(field.annotation)) else "TEXT"
                option = click.option(f"--{flag}", cls=SettingOption, metavar=metavar, help=text)
            command = option(command)
        return command

    return decorate


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                group = group_of(str(parameter.name)) if isinstance(parameter, SettingOption) else "Options"
                groups.setdefault(group, []).append(record)
        for group, records in groups.items():
            with formatter.section(group):
                formatter.write_dl(records)
