"""Importing a feature when it is first asked for, which for a small file takes longer than the job."""

import gc
import sys
from pkgutil import resolve_name
from typing import Any


def imported(place: str, for_good: bool = False) -> Any:
    """What "module:name" names. Imports make many objects and no garbage, so the collector is spared them.

    With `for_good` it never again walks what the process then holds.
    """
    was_enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        found = resolve_name(place)
        if len(sys.modules) > modules:
            if for_good:
                gc.freeze()
            elif not gc.get_freeze_count():  # What the caller has frozen must stay so.
                gc.freeze()
                gc.unfreeze()  # They are now in the oldest generation, without having been walked on the way.
        return found
    finally:
        if was_enabled:
            gc.enable()
