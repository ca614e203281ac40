"""Text whose columns are lined up with spaces, as programs print a table. It is given tabs, and parsed as such."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.read.values import content_bytes

_LINES_ABOVE_HEADER, _LINES_SEEN = 10, 2_000
_LONGEST_LINE = 5_000
_RULE = re.compile(r"[-=+ ]*[-=]{3}[-=+ ]*")
_FIGURE = re.compile(r"(?<!\S)[-+(]?[\d.,:/-]*\d\)?(?!\S)")

_Span = tuple[int, int]


@frozen
class Alignment:
    gaps: tuple[int, ...] = ()
    """A position between each two columns, where values may be blank or hold spaces. Without, any spaces part them."""

    def with_tabs(self, lines: pa.Array) -> pa.Array:
        """A line that does not keep to the gaps stays one field, so that it is refused or counted as a note."""
        if not self.gaps:
            parted = pc.replace_substring_regex(pc.utf8_trim(lines, " \t"), r'((?:"[^"]*"|[^ \t])+)[ \t]*', "\\1\t")
            return pc.utf8_rtrim(parted, "\t")
        edges = pairwise([0, *self.gaps, np.iinfo(np.int32).max])
        cells = [pc.utf8_trim(pc.utf8_slice_codeunits(lines, start, stop), " ") for start, stop in edges]
        in_gaps = pc.binary_join_element_wise(*(pc.utf8_slice_codeunits(lines, at, at + 1) for at in self.gaps), "")
        fits = pc.equal(pc.utf8_trim(in_gaps, " "), "")
        return pc.if_else(fits, pc.binary_join_element_wise(*cells, "\t"), lines)

    def lines(self, lines: Sequence[str]) -> list[str]:
        """For a look at a few. A rule of dashes becomes a blank line."""
        bare = ["" if is_rule(line) else line.rstrip("\r\n") for line in lines]
        return [f"{line}\n" for line in self.with_tabs(pa.array(bare, pa.string())).to_pylist()]

    def blocks(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """Of UTF-8, cut anywhere."""
        rest = b""
        for block in blocks:
            whole = rest + block
            end = max(whole.rfind(b"\n"), whole.rfind(b"\r")) + 1
            yield self._rewritten(whole[:end])
            rest = whole[end:]
        yield self._rewritten(rest)

    def _rewritten(self, content: bytes) -> bytes:
        lines = pc.split_pattern(pa.array([content.replace(b"\r", b"\n")]).cast(pa.string()), "\n").flatten()
        lines = lines.filter(pc.invert(pc.match_substring_regex(lines, f"^({_RULE.pattern})?$")))
        return content_bytes(pc.binary_join_element_wise(self.with_tabs(lines), "", "\n")).tobytes()


def is_rule(line: str) -> bool:
    return bool(_RULE.fullmatch(line.rstrip("\r\n")))


def likely_alignments(lines: Sequence[str]) -> list[Alignment]:
    """None unless spaces pad something. The plainer comes first."""
    lines = [line.rstrip("\r\n") for line in lines[:_LINES_SEEN] if not is_rule(line)]
    if not any("  " in line or line.startswith(" ") for line in lines):
        return []
    if any("\t" in line or len(line) > _LONGEST_LINE for line in lines):
        return [Alignment()]
    headers = [n for n, line in enumerate(lines[:_LINES_ABOVE_HEADER]) if line.strip() and not _FIGURE.search(line)]
    tables = [list(takewhile(str.strip, lines[header:])) for header in headers]
    gaps = max((_gaps(table) for table in tables if len(table) > 2), key=len, default=())
    return [Alignment(), Alignment(gaps)] if gaps else [Alignment()]


def _gaps(table: Sequence[str]) -> tuple[int, ...]:
    """Where every line has a space. The first line is the header."""
    width = max(map(len, table))
    letters = np.array([line.ljust(width) for line in table]).view(np.uint32).reshape(len(table), width)
    is_used = np.concatenate([[False], (letters != ord(" ")).any(axis=0), [False]])
    spans = [(int(start), int(stop)) for start, stop in np.flatnonzero(np.diff(is_used)).reshape(-1, 2)]
    header = table[0].ljust(width)
    named = [span for span in spans if header[slice(*span)].strip()]
    if len(named) < 2:
        return ()
    # Spans without a name are parts of a value, as the day is of 2024-01-31 12:00, unless they are the rows' names.
    is_padded = _padded_gaps(letters[1:] != ord(" "), spans)
    leading = [stop for _, stop in spans[: spans.index(named[0])]]
    is_counted = len(leading) == 1 and all(line[: leading[0]].strip().isdigit() for line in table[1:])
    gaps = [stop for stop in leading if is_padded[stop] or is_counted][-1:]
    is_right = all(header[stop - 1] != " " for _, stop in named)
    is_left = all(header[start] != " " for start, _ in named)
    for before, after in pairwise(named):
        choices = [stop for _, stop in spans[spans.index(before) : spans.index(after)]]
        choices = [stop for stop in choices if is_padded[stop]] or choices
        if len(choices) > 1 and is_right == is_left:
            return ()
        gaps.append(choices[0 if is_right else -1])
    return tuple(gaps)


def _padded_gaps(is_filled: Array, spans: Sequence[_Span]) -> dict[int, bool]:
    """By where a gap starts: whether some record has more than one space there, as it would not inside a value."""
    found = {}
    for (first, stop), (start, last) in pairwise(spans):
        has_both = is_filled[:, first:stop].any(axis=1) & is_filled[:, start:last].any(axis=1)
        found[stop] = start - stop > 1 or not (is_filled[has_both, stop - 1] & is_filled[has_both, start]).all()
    return found
