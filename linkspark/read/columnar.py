"""Parquet and ORC files as a source. Where tasks can open the files, PyArrow decodes them and the JVM sees no row."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy
from functools import partial
from types import ModuleType
from typing import IO, Any

import pyarrow as pa

from linkspark.engine.bags import TABLE_ROWS, Bag, Engine, batched
from linkspark.engine.sizing import FEW_TASKS
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read import column_types, orc, parquet
from linkspark.read.files import InputFile, Opener, is_damage
from linkspark.read.layout import Footer, Part, lay_out
from linkspark.read.source import Source, numbered
from linkspark.read.values import level_spellings

DECODERS: Mapping[str, ModuleType] = {"parquet": parquet, "orc": orc}
_TASK_ROWS = 4_000_000
"""Enough to outweigh the cost of starting a task."""
_FOOTER_THREADS = 16
"""Reading a remote footer is mostly waiting."""
_FILES_FOR_LEVELS = 20
"""Each file of a categorical lists all its levels, so a few tell their order."""


@contextmanager
def _damage_named(file: InputFile, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if not is_damage(error):
            raise
        raise InputError(f"{file.name} is not a {DECODERS[kind].NAME} file, or is damaged or cut short.") from None


@frozen
class Selection:
    """What a task needs to make tables of a part."""

    kind: str
    schema: pa.Schema
    generated_id: str | None
    encoding: str | None

    def decode(self, part: Part, content: IO[bytes], groups: Sequence[int]) -> Iterator[pa.Table]:
        """`groups` follow each other."""
        first = part.first_row + sum(part.group_rows[: groups[0]])
        with _damage_named(part.file, self.kind):
            for batch in DECODERS[self.kind].batches(content, part.stored_names, groups):
                yield numbered(part.table(batch, self.schema, self.encoding), self.generated_id, first)
                first += len(batch)


_Share = list[tuple[Part, list[int]]]
"""One task's work: files, each with some of its groups of rows."""


class ColumnarSource(Source):
    def __init__(self, engine: Engine, kind: str, files: list[InputFile], opener: Opener, encoding: str | None) -> None:
        self._engine, self._kind, self._encoding = engine, kind, encoding

        def read_footer(file: InputFile) -> Footer:
            with opener(file) as content, _damage_named(file, kind):
                footer: Footer = DECODERS[kind].read_footer(content)
            return footer

        with ThreadPoolExecutor(1 if opener.storage.local else _FOOTER_THREADS) as pool:
            footers = list(pool.map(read_footer, files))
        layout = lay_out(files, footers)
        self.parts = [part for part in layout.parts if sum(part.group_rows)]
        self.schema, self.row_count = layout.schema, layout.rows
        self.unusable, self.exact_up_to = layout.unusable, layout.exact_up_to
        by_schema = {id(part.fields): part.fields for part in self.parts}.values()
        fields = [field.with_name(name) for own in by_schema for name, field in own.items()]
        self.byte_columns, self.own_zones = column_types.byte_columns(fields), column_types.own_zones(fields)

        stored = set().union(*(DECODERS[kind].categorical_names(f.schema) for f in footers[:_FILES_FOR_LEVELS]))
        sampled = self.parts[:_FILES_FOR_LEVELS]
        names = {name for part in sampled for name, field in part.fields.items() if field.name in stored}
        self.ordered_levels = _StoredLevels(names, kind, sampled, opener)

    def only(self, parts: list[Part]) -> "ColumnarSource":
        """Some of the files. Their rows keep their generated ids."""
        chosen = copy(self)
        chosen.parts, chosen.row_count = parts, sum(sum(part.group_rows) for part in parts)
        return chosen

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        selection = Selection(self._kind, pa.schema(map(self.schema.field, columns)), generated_id, self._encoding)
        # A column of no type has no value to read.
        filled = [field.name for field in selection.schema if field.type != pa.null()]
        return self._tables([part.only(filled) for part in self.parts], selection)

    def _tables(self, parts: list[Part], selection: Selection) -> Bag[pa.Table]:
        return self._engine.spread(_shares(parts)).flat_map(partial(_read_share, selection))


def _shares(parts: list[Part]) -> list[_Share]:
    rows = sum(sum(part.group_rows) for part in parts)
    tasks = min(-(-rows // TABLE_ROWS), max(FEW_TASKS, -(-rows // _TASK_ROWS)))
    shares: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    before = 0
    for position, part in enumerate(parts):
        for group, count in enumerate(part.group_rows):
            if count:
                middle = before + count // 2
                shares[middle * tasks // rows][position].append(group)
                before += count
    return [[(parts[position], groups) for position, groups in share.items()] for share in shares.values()]


def _read_share(selection: Selection, share: _Share) -> Iterator[pa.Table]:
    def tables() -> Iterator[pa.Table]:
        for part, groups in share:
            with part.file.open_on_disk() as content:
                yield from selection.decode(part, content, groups)

    return batched(tables(), TABLE_ROWS // 2)


class _StoredLevels(Mapping[str, list[Any]]):
    """The levels of categoricals in their order, read when a column is first asked for."""

    def __init__(self, names: set[str], kind: str, parts: list[Part], opener: Opener) -> None:
        self._levels: dict[str, list[Any] | None] = dict.fromkeys(sorted(names))
        self._kind, self._parts, self._opener = kind, parts, opener

    def __iter__(self) -> Iterator[str]:
        return iter(self._levels)

    def __len__(self) -> int:
        return len(self._levels)

    def __getitem__(self, name: str) -> list[Any]:
        if (levels := self._levels[name]) is None:
            lists = sorted((self._listed(part, name) for part in self._parts), key=len, reverse=True)
            levels = self._levels[name] = list(dict.fromkeys(level for listed in lists for level in listed))
        return levels

    def _listed(self, part: Part, name: str) -> list[Any]:
        """Nothing for levels that are numbers, whose order a file does not keep."""
        field = part.fields.get(name)
        if field is None or not pa.types.is_dictionary(field.type):
            return []
        first_group = next(group for group, count in enumerate(part.group_rows) if count)
        with self._opener(part.file) as content, _damage_named(part.file, self._kind):
            column = next(DECODERS[self._kind].batches(content, [field.name], [first_group]))[field.name]
        return level_spellings(column_types.to_plain(column.dictionary, field))
