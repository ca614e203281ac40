"""A source made ready to read: columns found, types decided, ids checked."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from linkspark.engine.bags import Bag
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import RowChecks, with_row_hash
from linkspark.prepare.columns.conversion import Conversion, Request, decide, reading_warnings, spells_a_number_twice
from linkspark.prepare.columns.prescan import Prescan, refuse_duplicate_ids, scan_source
from linkspark.prepare.columns.text_tally import TextTally
from linkspark.prepare.partners.copies import Copies, as_codes
from linkspark.read.source import Source
from linkspark.read.values import key_type


@frozen
class TypedSource:
    source: Source
    prescan: Prescan
    conversions: Sequence[Conversion]
    copies: Sequence[Copies] = ()
    hashed: Sequence[str] = ()
    """The columns by which a row without an id is known, if not all."""

    @property
    def targets(self) -> dict[str, Conversion]:
        return {conversion.request.target: conversion for conversion in self.conversions}

    @property
    def ordered_levels(self) -> dict[str, list[Any]]:
        own = self.source.ordered_levels
        uncoded = (c.request for c in self.conversions if c.request.target not in self.source.codings)
        return {request.target: own[request.column] for request in uncoded if request.column in own}

    @property
    def logical_columns(self) -> list[str]:
        """The targets that hold true and false, though they may be read as the numbers 1 and 0."""
        stored = self.source.schema.field
        return [t for t, made in self.targets.items() if pa.bool_() in (made.type, stored(made.request.column).type)]

    def checked(self, **options: Any) -> Bag[pa.Table]:
        """The typed rows, with their faults and a hash of their id or, failing that, of their values."""
        return self.checked_by(RowChecks(self.conversions, **options))

    def checked_by(self, checks: RowChecks) -> Bag[pa.Table]:
        """`checks` are of its own conversions."""
        checks = replace(
            checks, conversions=[*checks.conversions, *(c for both in self.copies for c in both.conversions)]
        )
        hashed = [roles.ID] if roles.ID in self.targets else list(self.hashed or self.targets)
        rows = self.source.rows(checks.columns, roles.ID if checks.generated_id else None)
        return rows.map(checks).map(partial(as_codes, len(self.copies))).map(partial(with_row_hash, hashed))


def decide_types(
    source: Source,
    requests: Sequence[Request],
    what: str,
    text_keys: Sequence[str] = (),
    like: TypedSource | None = None,
    learns_levels: bool = False,
) -> TypedSource:
    """`text_keys` are held as text, to compare with another file's. Covariates are read as in `like`.

    `learns_levels` is for the file that a model is fitted to, as opposed to one that a fitted model is applied to.
    """
    requests = [_as_in(like, request) for request in requests]

    def conversion(request: Request, tallies: Stats) -> Conversion:
        made = decide(request, source, tallies, learns_levels or like is not None)
        if request.target in text_keys:
            return replace(made, type=pa.string())
        if like and request.kind == "category":
            return _in_type_of(like.targets[request.target], made, tallies.get(request.column, TextTally()), what)
        return made

    key_targets = roles.key_names(len(requests))
    prescan = scan_source(source, requests, [conversion(r, {}) for r in requests if r.target in key_targets])
    if not prescan.rows:
        raise InputError(f"The {what} has no rows.")
    typed = TypedSource(source, prescan, [conversion(request, prescan.tallies) for request in requests])
    if ids := typed.targets.get(roles.ID):
        refuse_duplicate_ids(source, ids, prescan)
    if learns_levels:
        found = (warning for made in typed.conversions for warning in reading_warnings(made, source, prescan.tallies))
        source.warnings += [warning for warning in dict.fromkeys(found) if warning not in source.warnings]
    return typed


def _in_type_of(model: Conversion, made: Conversion, tally: TextTally, what: str) -> Conversion:
    """A category of another file, in the type that the linked file gave it."""
    if pa.types.is_string(made.type) and not pa.types.is_string(model.type) and spells_a_number_twice(tally):
        raise InputError(
            f"Column {made.request.column!r} of the {what} has codes that are one number written in different ways, "
            "but the input has them as plain numbers. Hold them as text in both, in Parquet."
        )
    return replace(made, type=model.type)


def _as_in(like: TypedSource | None, request: Request) -> Request:
    if like and request.kind == "number" and request.target in like.targets:  # A response may have proved to be text.
        return replace(request, kind=like.targets[request.target].request.kind)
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
