"""Text whose columns are lined up with spaces, as programs print a table. It is given tabs, and parsed as such."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.read.values import content_bytes

_LINES_ABOVE_HEADER, _LINES_SEEN = 10, 2_000
_LONGEST_LINE = 5_000
_RULE = re.compile(r"[-=+ ]*[-=]{3}[-=+ ]*")
_FIGURE = re.compile(r"(?<!\S)[-+(]?[\d.,:/-]*\d\)?(?!\S)")

_Span = tuple[int, int]


@dataclass(frozen=True)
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
    gaps = [spans[0][1]] if spans[0] != named[0] and spans[1][0] - spans[0][1] > 1 else []
    is_right = all(header[stop - 1] != " " for _, stop in named[:-1]) and header[named[-1][1] - 1] != " "
    is_left = all(header[start] != " " for start, _ in named)
    for before, after in pairwise(named):
        between = spans[spans.index(before) : spans.index(after) + 1]
        gap = _likeliest_gap(between, is_right and not is_left, is_left and not is_right)
        if gap is None:
            return ()
        gaps.append(gap)
    return tuple(gaps)


def _likeliest_gap(spans: Sequence[_Span], is_right: bool, is_left: bool) -> int | None:
    """Between two named spans, which are the first and the last."""
    if is_right or len(spans) == 2:
        return spans[0][1]
    if is_left:
        return spans[-1][0] - 1
    wider = [stop for (_, stop), (start, _) in pairwise(spans) if start - stop > 1]
    return wider[0] if len(wider) == 1 else None
