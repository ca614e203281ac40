"""Keeping compiled templates between runs. Compiling them takes as long as a small fit, and they hold no data."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jinja2
from jinja2.bccache import Bucket, FileSystemBytecodeCache

from linkspark import __version__


class _TemplateCache(FileSystemBytecodeCache):
    """A full disk or a damaged file costs only the time to compile."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(Exception):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


def template_cache(options: Mapping[str, Any]) -> FileSystemBytecodeCache | None:
    """In Jinja's own folder, which it keeps from other users. None if there can be no such folder.

    Jinja notices another template or another Python. All else that shapes the code is in the files' names.
    """
    made_by = hashlib.sha256(repr((__version__, jinja2.__version__, options)).encode()).hexdigest()[:16]
    try:
        return _TemplateCache(pattern=f"linkspark-{made_by}-%s.cache")
    except (OSError, RuntimeError):
        return None
