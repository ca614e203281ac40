"""Importing a feature when it is first asked for, which for a small file takes longer than the job."""

import gc
import sys
from pkgutil import resolve_name
from typing import Any


def imported(place: str, for_good: bool = False) -> Any:
    """What "module:name" names. Imports make many objects and no garbage, so the collector waits meanwhile.

    With `for_good` it never walks what the process then holds, during the job or at its exit.
    """
    was_enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        found = resolve_name(place)
        if for_good and len(sys.modules) > modules:
            gc.freeze()
        return found
    finally:
        if was_enabled:
            gc.enable()
