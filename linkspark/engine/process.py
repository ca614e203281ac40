"""Sparing a Python process some costs that would otherwise come with its start, every task and every shard."""

import gc
import sys

import numpy as np

_REUSED_BYTES = 30 << 20
"""Just under the 32 MB up to which glibc adapts."""
_modules_frozen = 0


def reuse_freed_memory() -> None:
    """glibc hands large arrays back to the system, and the next ones fault their pages in anew.

    It stops doing so up to the size of the largest block that it has seen freed. Elsewhere this does nothing.
    """
    np.empty(_REUSED_BYTES, np.uint8)


def settle_worker() -> None:
    """Spark's worker collects garbage after each task, and takes 0.1 s to walk the libraries unless they are frozen."""
    global _modules_frozen
    if len(sys.modules) != _modules_frozen:
        _modules_frozen = len(sys.modules)
        gc.freeze()
        reuse_freed_memory()
