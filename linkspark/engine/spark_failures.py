"""Spark's errors as short ones of ours, with no Java trace and nothing that could quote a record.

Whose fault it is decides the exit status, and so whether a scheduler tries again. Spark reports a lost block
and a damaged file under the same heading, so the input is blamed only when the causes below it say so.
"""

import re

from linkspark.engine import tasks
from linkspark.errors import InputError, LinksparkError

_STORAGE_FAILED = re.compile(
    r"FILE_NOT_EXIST|Could not obtain block"
    r"|\b(BlockMissing|\w*FileNotFound|NoSuchFile|Checksum|Remote|RemoteFileChanged|Standby|SafeMode|AccessControl"
    r"|AccessDenied|Connect|Socket|NoRouteToHost|UnknownHost|SSL|\w*Timeout|(AWS|Amazon|Sdk|Abfs|Google)\w*)Exception"
)
_CONTENT_IS_BAD = re.compile(
    r"is not a Parquet file|can not read class org\.apache\.parquet|Malformed ORC|FAILED_TO_UNCOMPRESS"
    r"|CAST_INVALID_INPUT|MALFORMED_RECORD|MALFORMED_CSV|CANNOT_MERGE_SCHEMAS|PARQUET_COLUMN_DATA_TYPE_MISMATCH"
    r"|PARQUET_TYPE_|READ_ANCIENT_DATETIME"
    r"|\b(ParquetDecoding|FileFormat|InvalidProtocolBuffer|SchemaColumnConvertNotSupported|TextParsing|Zip)Exception"
)
_CAUSES = re.compile(
    r"(?<=\[)[A-Z][A-Z_.]{7,}(?=\])"  # Spark's error classes
    r"|\b[A-Z]\w+(?:Exception|Error|Failure)\b"
    r"|No space left on device|Permission denied|No module named '[\w.]+'"
)
_CAUSES_SHOWN = 8
"""Spark wraps a cause in about five layers of its own."""


def explain(text: str) -> LinksparkError:
    """The error to raise for one of Spark's, given its message and trace."""
    if message := _between_marks(text, tasks.INPUT_MARK):
        return InputError(message)
    if message := _between_marks(text, tasks.FAILURE_MARK):
        return LinksparkError(f"A task failed: {message}")
    if "No module named 'linkspark'" in text:
        return LinksparkError("The executors lack linkspark. Ship it with --py-files (docs/cluster.md).")
    causes = list(dict.fromkeys(_CAUSES.findall(text)))
    summary = ", ".join(causes[:_CAUSES_SHOWN]) or "no cause given"
    if "OutOfMemoryError" in text:
        return LinksparkError(f"Spark failed ({summary}). Give it more heap: see docs/cluster.md.")
    if _STORAGE_FAILED.search(text):
        return LinksparkError(f"The storage or the network failed ({summary}). Trying again may help.")
    if _CONTENT_IS_BAD.search(text):
        return InputError(f"Spark could not read the input ({summary}).")
    return LinksparkError(f"Spark failed ({summary}). Its own log has the details.")


def _between_marks(text: str, mark: str) -> str | None:
    found = re.search(f"{mark}(.*?){tasks.END_MARK}", text, re.DOTALL)
    return found[1] if found else None
