"""Telling a file's format from its first bytes, and failing that from its suffix."""

import re
import zipfile
from contextlib import suppress
from typing import IO

from linkspark.errors import InputError
from linkspark.read import compression

MAGIC_BYTES = 512
_SUFFIXES = {
    "parquet": ("parquet", "pq"),
    "orc": ("orc",),
    "stata": ("dta",),
    "sas": ("sas7bdat", "xpt"),
    "spss": ("sav", "zsav"),
    "excel": ("xlsx", "xlsm"),
    "csv": ("csv", "tsv", "txt"),
}
_MAGIC = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "orc": rb"ORC[^\t\r\n]{0,8}[\x00-\x08\x0e-\x1f]",
    "stata": rb"<stata_dta>",
    "spss": rb"\$FL[23]",
    "sas": rb"HEADER RECORD\*{7}LIB|\x00{12}\xc2\xea\x81\x60",
}
_NOT_READ = {
    "an older Excel workbook (.xls), or one with a password": (rb"\xd0\xcf\x11\xe0", ("xls",)),
    "a binary Excel workbook": (None, ("xlsb",)),
    "an OpenDocument spreadsheet": (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", ("ods",)),
    "an Arrow or Feather file": (rb"ARROW1\x00|FEA1\x00|\xff\xff\xff\xff", ("feather", "arrow", "ipc")),
    "an Avro file": (rb"Obj\x01", ("avro",)),
    "an encrypted Parquet file": (rb"PARE[\x00-\x08\x0e-\x1f]", ()),
    "R data": (rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]", ("rds", "rda", "rdata")),
    "an SQLite database": (rb"SQLite format 3\x00", ()),
    "a DuckDB database": (rb".{8}DUCK.\x00", ()),
    "an Access database": (rb"\x00\x01\x00\x00Standard (Jet|ACE)", ("mdb", "accdb")),
    "a dBase table": (None, ("dbf",)),
    "an HDF5 file": (rb"\x89HDF", ("h5", "hdf5")),
    "a MATLAB file": (rb"MATLAB \d\.\d MAT", ()),
    "a Python pickle": (rb"\x80[\x04\x05]\x95", ("pkl", "pickle")),
    "a NumPy array": (rb"\x93NUMPY", ("npz",)),
    "a Hadoop sequence file": (rb"SEQ[\x04-\x06]", ()),
    "a SAS CPORT file": (rb"\*\*COMPRESSED\*\*", ()),
    "a portable SPSS file": (None, ("por",)),
    "a PDF document": (rb"%PDF-", ()),
    "JSON": (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', ("json", "jsonl", "ndjson")),
    "XML or HTML": (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", ("xml",)),
    "a 7z archive": (rb"7z\xbc\xaf", ("7z",)),
    "a RAR archive": (rb"Rar!\x1a", ("rar",)),
    "a tar archive": (rb".{257}ustar[\x00 ]", ("tar", "tgz")),
    "compressed with LZ4, LZO or Snappy": (rb"\x04\x22\x4d\x18|\x89LZO", ("lz4", "lzo", "snappy")),
}


def _suffix(name: str) -> str:
    """Of the content: csv, for linked.csv.gz."""
    name = re.sub(rf"\.({'|'.join(compression.SUFFIXES)})$", "", name.lower())
    return name.rpartition(".")[2] if "." in name else ""


def format_by_suffix(name: str) -> str | None:
    return next((kind for kind, suffixes in _SUFFIXES.items() if _suffix(name) in suffixes), None)


def format_of(name: str, start: bytes) -> str:
    """`start` is the first bytes, unpacked. What is nothing else is taken for delimited text."""
    for kind, magic in _MAGIC.items():
        if re.match(magic, start):
            return kind
    if start.startswith(b"PK\x03\x04") and _suffix(name) == "xls":
        return "excel"  # Saved under the old suffix.
    for what, (mark, suffixes) in _NOT_READ.items():
        if (mark and re.match(mark, start, re.DOTALL)) or _suffix(name) in suffixes:
            raise InputError(f"{name} is {what}, which linkspark does not read. Unpack it, or export Parquet or CSV.")
    return format_by_suffix(name) or "csv"


def is_office_document(name: str, content: IO[bytes]) -> bool:
    """A workbook is a zip archive too."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(content) as archive:
        return bool({"[Content_Types].xml", "xl/workbook.xml", "mimetype"} & set(archive.namelist()))
    return format_by_suffix(name) == "excel"


def could_name_table(name: str) -> bool:
    """In Spark's catalog, as sales.linked could and linked.csv could not."""
    suffixes = {*compression.SUFFIXES, "xls"}.union(*_SUFFIXES.values())
    return bool(re.fullmatch(r"[\w.`]+", name)) and name.rpartition(".")[2].lower() not in suffixes
