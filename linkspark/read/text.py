"""Delimited text files on a disk that every task sees. A large file is cut into stretches, one for each task.

A line break may lie inside a quoted value, and only reading from the file's start can tell for certain. So the cuts
are first guessed, at lines that look like the start of a record. Then tasks count the records of each stretch, and
check that it ends outside any quote. The first stretch starts at a record, so if all pass, all do. If one does not,
the file is read by a single task, which also names any fault by its place in the whole file.
"""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, islice, pairwise

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.bags import Bag, Engine
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read import delimited
from linkspark.read.compression import codec_of
from linkspark.read.delimited import Stretch, TextFile, blocks_of, header_bytes, read_stretch
from linkspark.read.dialect import Dialect
from linkspark.read.files import partition_names
from linkspark.read.source import Source
from linkspark.read.totals import may_hold_totals

STRETCH_BYTES = 64 << 20
"""About a second's work, and a few hundred thousand rows."""
_WINDOW_BYTES = 1 << 18
_LINES_TRIED, _RECORDS_CHECKED = 200, 20
_ONE_BYTE_LINE_ENDS = re.compile(r"utf-8|ascii|cp125\d|iso8859-\d+")
"""Encodings that can be decoded from the start of any line."""


def text_schema(texts: Sequence[TextFile]) -> pa.Schema:
    names = texts[0].dialect.names
    folded = {name.casefold() for name in names}
    from_folders = [name for name in partition_names([text.file for text in texts]) if name.casefold() not in folded]
    return pa.schema([(name, pa.string()) for name in (*names, *from_folders)])


@frozen
class _Piece:
    stretch: Stretch
    span: tuple[int, int] | None = None
    """Its first byte and the one after its last, unless it is the whole file."""

    def blocks(self) -> Iterator[bytes]:
        with self.stretch.text.file.open_on_disk() as content:
            if self.span is None:
                yield from blocks_of(content, self.stretch.text.member)
                return
            start, stop = self.span
            content.seek(start)
            for position in range(start, stop, delimited.BLOCK_BYTES):
                yield content.read(min(delimited.BLOCK_BYTES, stop - position))


class TextSource(Source):
    is_costly = True

    def __init__(self, engine: Engine, texts: Sequence[TextFile]) -> None:
        self._engine, self._texts = engine, texts
        self.schema = text_schema(texts)

    def rows(self, columns: Sequence[str], generated_id: str | None = None) -> Bag[pa.Table]:
        def read(piece: _Piece) -> Iterator[pa.Table]:
            return read_stretch(piece.stretch, piece.blocks(), columns, generated_id)

        return self._engine.spread(self._pieces).flat_map(read)

    @cached_property
    def _pieces(self) -> list[_Piece]:
        guesses = [_guessed_pieces(text) for text in self._texts]
        unchecked = [piece for pieces in guesses if len(pieces) > 1 for piece in pieces]
        counted = self._engine.spread(unchecked).sum(_count) if unchecked else {}
        settled = []
        for text, pieces in zip(self._texts, guesses, strict=True):
            keys = [(text.number, piece.span) for piece in pieces]
            if not all(key in counted for key in keys):
                settled.append(_Piece(Stretch(text)))
                continue
            first_row = 0
            for piece, rows in (counted[key] for key in keys):
                settled.append(replace(piece, stretch=replace(piece.stretch, first_row=first_row)))
                first_row += rows
        return settled


def _guessed_pieces(text: TextFile) -> list[_Piece]:
    size, count = text.file.size, text.file.size // STRETCH_BYTES
    cuts = {0, size}
    if count > 1 and not text.dialect.alignment and _ONE_BYTE_LINE_ENDS.fullmatch(text.dialect.encoding):
        # Only the last piece can have a footer, which is slow to look for, so it is a short one.
        places = [size * number // count for number in range(1, count)] + [size - STRETCH_BYTES // 16]
        with text.file.open_on_disk() as content:
            for place in places if codec_of(content) is None else ():
                content.seek(place)
                if (start := _likely_record_start(content.read(_WINDOW_BYTES), text.dialect)) is not None:
                    cuts.add(place + start)
    spans = pairwise(sorted(cuts))
    return [_Piece(Stretch(text, has_header=not start, is_last=stop == size), (start, stop)) for start, stop in spans]


def _likely_record_start(window: bytes, dialect: Dialect) -> int | None:
    # In Latin-1 each byte is a character, and delimiters and quotes are themselves.
    lines = io.StringIO(window.decode("latin-1"), newline="\n").readlines()[:-1]
    starts = accumulate(map(len, lines))
    for number, start in enumerate(islice(starts, _LINES_TRIED), 1):
        widths = {len(record) for record in islice(dialect.records(lines[number:]), _RECORDS_CHECKED)}
        if widths == {len(dialect.names)}:
            return start
    return None


def _count(piece: _Piece) -> Stats:
    """The piece with what is now known of it, and its rows. Nothing, if it does not end where a record does."""
    stretch, content = piece.stretch, b"".join(piece.blocks())
    dialect = stretch.text.dialect
    body = content[header_bytes(content, dialect.skip_lines) :] if stretch.has_header else content
    codes = np.frombuffer(body, np.uint8)
    has_quotes = b'"' in body or dialect.backslash_quotes
    lines = _filled_lines(codes, dialect.delimiter)
    if lines is not None and not has_quotes:
        rows = lines
    else:
        try:
            rows = sum(map(len, read_stretch(stretch, [content], dialect.names[:1], None)))
        except InputError:
            return {}
    only_records = rows == lines and not (stretch.is_last or may_hold_totals(codes))
    known = replace(piece, stretch=replace(stretch, has_quotes=has_quotes, only_records=only_records))
    return {(stretch.text.number, piece.span): (known, rows)}


def _filled_lines(codes: Array, delimiter: str) -> int | None:
    """How many lines there are, if plainly none is blank. Without quotes each is a record, which spares parsing."""
    ends = np.flatnonzero(codes == ord("\n"))
    firsts = codes[np.concatenate([[0], ends[ends + 1 < len(codes)] + 1])] if len(codes) else codes
    may_be_blank = (firsts <= ord(" ")) | (firsts >= 128) | (firsts == ord(delimiter))
    lone_returns = np.count_nonzero(codes == ord("\r")) - np.count_nonzero(codes[ends - 1] == ord("\r"))
    return None if may_be_blank.any() or lone_returns else len(firsts)
