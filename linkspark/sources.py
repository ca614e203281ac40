"""Opening the files that the settings name, or the DataFrames that stand in for them."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from linkspark.engine.bags import Engine
from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.linkage.splink.origins import doubt_warnings
from linkspark.prepare.columns.conversion import find_column
from linkspark.prepare.steps import Sources
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source
from linkspark.settings import Settings, make_settings

Frames = Mapping[str, Any]
"""DataFrames that stand in for the settings `input`, `register`, `pairs`, `placebo` and `validation`."""
_OTHER_FILES = ("register", "pairs", "placebo", "validation")


def set_frames_aside(linked: Any, keywords: Mapping[str, Any]) -> tuple[dict[str, Any], Frames]:
    """The keywords as settings, and the DataFrames that were among them."""
    settings, frames = dict(keywords), {"input": linked}
    for name in _OTHER_FILES:
        if not isinstance(settings.get(name), str | os.PathLike | None):
            frames[name], settings[name] = settings[name], "(DataFrame)"
    return settings | {"input": None}, frames


def open_and_settle(settings: Settings, engine: Engine, frames: Frames) -> tuple[Settings, Sources]:
    """The sources, and the settings as they stand once those are known."""
    sources = open_sources(settings, engine, frames)
    return _with_placebo(_with_ties_column(settings, sources), sources), sources


def _with_placebo(settings: Settings, sources: Sources) -> Settings:
    """Placebo links say who the wrong partners are, and any link can then be wrong."""
    others = {"block_by": (), "linked_on": (), "stray_share": 0.0} if settings.placebo else {}
    overridden = {name: default for name, default in others.items() if getattr(settings, name)}
    sources.linked.warnings += [
        f"The setting {name} is overridden by placebo, which says who the wrong partners are." for name in overridden
    ]
    return settings.model_copy(update=overridden)


def open_sources(settings: Settings, engine: Engine, frames: Frames) -> Sources:
    linked = open_source(frames.get("input", settings.input), engine, ReadOptions.of(settings))
    if settings.where and settings.for_study().has_design:
        whole = ReadOptions.of(settings.model_copy(update={"where": None}))
        linked.unfiltered = open_source(frames.get("input", settings.input), engine, whole)
    others = {name: frames.get(name, getattr(settings, name)) for name in _OTHER_FILES}
    has_rate = settings.mismatch_rate is not None or settings.audit or settings.agree_on
    linked.warnings += doubt_warnings(linked, settings.link_probability, others["pairs"] is not None and not has_rate)
    not_a_column = None
    if isinstance(others["validation"], str):
        try:
            find_column(others["validation"], linked, "validation")
            others["validation"] = None
        except InputError as error:
            not_a_column = error
    opened = {}
    for name, given in others.items():
        # Placebo links stand for the input's false links, so they must meet its condition too.
        where = settings.where if name == "placebo" else None
        options = replace(ReadOptions.of(settings).for_other_files(), where=where)
        try:
            opened[name] = None if given is None else open_source(given, engine, options)
        except InputError as error:
            also = f" {not_a_column}" if name == "validation" and not_a_column else ""
            raise InputError(f"{name}: {error}{also}") from None
    return Sources(linked, **opened)


def with_cluster_term(settings: Settings) -> Settings:
    """cluster(g) in the formula is another way to write the setting."""
    column = Formula.parse(settings.formula).cluster
    if column and settings.cluster not in (None, column):
        raise InputError(
            f"The formula has cluster({column}), and the setting cluster is {settings.cluster!r}. Give one."
        )
    return make_settings(settings.model_dump() | {"cluster": column}) if column else settings


def _with_ties_column(settings: Settings, sources: Sources) -> Settings:
    """A column named ties could be the rate before the word had a meaning. Another spelling still finds it."""
    is_column = settings.mismatch_rate == "ties" and "ties" in sources.linked.schema.names
    if is_column:
        sources.linked.warnings.append("mismatch_rate is read from the column named ties. Rename it to mean ties.")
    return settings.model_copy(update={"mismatch_rate": "ties "}) if is_column else settings
