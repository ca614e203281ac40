"""A text file's encoding.

A detector such as charset-normalizer always answers, and on a table of figures with a few accented names it is often
wrong (cp775 for Süd, cp1250 for Århus). So only what the bytes prove is detected, and the one guess draws a warning.
"""

import codecs
import re

from linkspark.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = "The file holds NUL bytes, which text does not. Remove them, or set format or encoding."


def detect_encoding(head: bytes, given: str | None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name, False
    if given:
        try:
            "a".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"There is no encoding {given!r}. Try utf-8, cp1252 or utf-16.") from None
        return codecs.lookup(given).name.removesuffix("-sig"), False
    start = head[:2000]
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return name, False
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        _refuse_unlike_western(head)
        return "cp1252", True
    return "utf-8", False


def _refuse_unlike_western(head: bytes) -> None:
    """Nearly any bytes decode as Windows-1252, so that they do proves nothing."""
    if b"\0" in head:
        raise InputError(_NOT_TEXT)
    runs = re.findall(rb"[\x80-\xff]+", head)
    if 2 * sum(run.decode(errors="ignore").encode() == run for run in runs) >= len(runs):
        raise InputError("The file is UTF-8 in parts and another encoding in others. Save it again, or set encoding.")
    # Western accents stand among plain letters. Other scripts fill whole words.
    if 2 * sum(len(run) for run in runs if len(run) > 2) > sum(map(len, runs)):
        raise InputError("The file is neither UTF-8 nor Windows-1252. Set encoding, for example to cp1251 or gbk.")


def decoded(head: bytes, encoding: str) -> str:
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        raise InputError(f"The file is not text in {encoding}. Set encoding, or format if it is not text.") from None
    if "\0" in text:
        raise InputError(_NOT_TEXT)
    return text.removeprefix("\ufeff")
