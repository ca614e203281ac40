"""Variables that came from both files, such as `sex` and `sex_response`. They show how alike wrong partners are.

They may be names, so they leave the task that reads them only as the codes of `agreement`.
"""

from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa

from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.agreement import value_codes
from linkspark.prepare.columns.conversion import Conversion, Request, decide, find_column
from linkspark.read.source import Source
from linkspark.read.values import plain

RESPONSE_SUFFIX = "_response"
"""What `from_splink` adds to the name of the responses' copy."""
_MOST_COPIES = 12


@frozen
class Copies:
    name: str
    conversions: tuple[Conversion, Conversion]
    """The covariate file's, then the response file's."""


def copies_in(source: Source, known_alike: Sequence[str]) -> list[Copies]:
    """Those that the user has not named already as alike."""
    names, named, found = set(source.schema.names), {name.casefold() for name in known_alike}, list[Copies]()
    for name in sorted(names):
        both = name, name + RESPONSE_SUFFIX
        if both[1] in names and not named & {column.casefold() for column in both}:
            with suppress(InputError):  # Nobody asked for it, so a column that cannot be read is no fault.
                targets = roles.copy_names(len(found) + 1)[-2:]
                own, other = (_as_label(source, *pair) for pair in zip(targets, both, strict=True))
                found.append(Copies(name, (own, other)))
    return found[:_MOST_COPIES]


def _as_label(source: Source, target: str, column: str) -> Conversion:
    return decide(Request(target, find_column(column, source, ""), "key", required=False), source, {})


def as_codes(copies: int, table: pa.Table) -> pa.Table:
    for name in roles.copy_names(copies):
        table = table.set_column(table.column_names.index(name), name, pa.array(value_codes(plain(table[name]))))
    return table
