"""A source made ready to read: columns found, types decided, ids checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa

from linkspark.data import roles
from linkspark.data.census import Census, refuse_duplicate_ids, take_census
from linkspark.data.checking import RowChecks, with_row_hash
from linkspark.data.conversion import Conversion, Request, decide
from linkspark.data.source import Source
from linkspark.data.values import key_type
from linkspark.errors import InputError
from linkspark.register.engine import Bag


@dataclass(frozen=True)
class Surveyed:
    source: Source
    census: Census
    conversions: Sequence[Conversion]

    @property
    def targets(self) -> dict[str, Conversion]:
        return {conversion.request.target: conversion for conversion in self.conversions}

    @property
    def ordered_levels(self) -> dict[str, list[Any]]:
        own = self.source.ordered_levels
        return {c.request.target: own[c.request.column] for c in self.conversions if c.request.column in own}

    def checked(self, **options: Any) -> Bag[pa.Table]:
        """The typed rows, with their faults and a hash of their id or, failing that, of their values."""
        checks = RowChecks(self.conversions, **options)
        hashed = [roles.ID] if roles.ID in self.targets else list(self.targets)
        rows = self.source.rows(checks.columns, roles.ID if checks.generated_id else None)
        return rows.map(checks).map(partial(with_row_hash, hashed))


def survey(
    source: Source,
    requests: Sequence[Request],
    what: str,
    text_keys: Sequence[str] = (),
    like: Surveyed | None = None,
) -> Surveyed:
    """`text_keys` are held as text, to compare with another file's. Covariates are read as in `like`."""
    requests = [_as_in(like, request) for request in requests]

    def conversion(request: Request, tallies: Any) -> Conversion:
        made = decide(request, source, tallies)
        if request.target in text_keys:
            return replace(made, type=pa.string())
        if like and request.kind == "category":
            return replace(made, type=like.targets[request.target].type)
        return made

    key_targets = roles.key_names(len(requests))
    census = take_census(source, requests, [conversion(r, {}) for r in requests if r.target in key_targets])
    if not census.rows:
        raise InputError(f"The {what} has no rows.")
    surveyed = Surveyed(source, census, [conversion(request, census.tallies) for request in requests])
    if ids := surveyed.targets.get(roles.ID):
        refuse_duplicate_ids(source, ids, census)
    return surveyed


def _as_in(like: Surveyed | None, request: Request) -> Request:
    if like is None or request.kind != "auto":
        return request
    return replace(request, kind="number" if like.targets[request.target].is_number else "category")


def differing_keys(*files: tuple[Source, Sequence[Request]]) -> list[str]:
    """The keys whose types differ between files."""
    types: dict[str, set[pa.DataType]] = {}
    for source, requests in files:
        for request in requests:
            if request.kind == "key":
                types.setdefault(request.target, set()).add(key_type(source.schema.field(request.column).type))
    return [target for target, found in types.items() if len(found) > 1]
