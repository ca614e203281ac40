"""The setting `linkages`: what each of its entries may hold, and the settings of that linkage by itself."""

import json
from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np

from linkspark.errors import InputError, did_you_mean

MOST_LINKAGES = 5
"""Each one doubles the kinds of decoy."""
SHARED = ("block_by", "linked_on", "stray_share")
"""Given outside `linkages`, they hold for each linkage that says nothing of its wrong partners."""
_OF_RATE = ("mismatch_rate", "link_probability", "audit", "agree_on")
OWN = (*_OF_RATE, "audit_size", "safe_match", "match_formula")
_NOT_AVAILABLE = ("register", "pairs", "placebo", "link_id", "validation")

Entries = Mapping[str, Mapping[str, Any]]


def with_entries(values: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, with `linkages` read and checked. A single linkage becomes the ordinary settings."""
    entries = _parsed(values["linkages"])
    if entries:
        _refuse_bad_entries(entries, {key: value for key, value in values.items() if _is_given(value)})
    if len(entries) == 1:
        return by_itself(next(iter(entries.values())), values)
    return {**values, "linkages": entries or None}


def _is_given(value: Any) -> bool:
    return bool(value) if isinstance(value, str | list | tuple) else value is not None


def _parsed(value: Any) -> Entries:
    """A flag gives them as JSON."""
    with suppress(ValueError):
        value = json.loads(value) if isinstance(value, str) else value
    if not (isinstance(value, Mapping) and all(isinstance(entry, Mapping) for entry in value.values())):
        raise InputError('linkages takes settings by name, as in {"tax": {"columns": ["y"], "mismatch_rate": 0.03}}.')
    return {
        name: {str(key).replace("-", "_"): _plain(one) for key, one in entry.items() if _is_given(one)}
        for name, entry in value.items()
    }


def _plain(value: Any) -> Any:
    """As the model file can hold it."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _refuse_bad_entries(entries: Entries, given: Mapping[str, Any]) -> None:
    """`given` are the other settings."""
    for name in sorted(given.keys() & {"linked_columns", *OWN}):
        raise InputError(f"With linkages, each linkage has its own {name.removeprefix('linked_')}. Move it there.")
    if len(entries) > MOST_LINKAGES:
        raise InputError(f"linkages has {len(entries)} entries. The limit is {MOST_LINKAGES}.")
    keys = ("columns", *OWN, *SHARED)
    for name, entry in entries.items():
        for key in sorted(entry.keys() - {*keys, *_NOT_AVAILABLE}):
            raise InputError(f"The linkage {name!r} has no setting {key!r}.{did_you_mean(key, keys)}")
        if not entry.get("columns"):
            raise InputError(f"The linkage {name!r} needs columns: those that came by it.")
    if len(entries) > 1:
        _refuse_beside_others(entries, given)


def _refuse_beside_others(entries: Entries, given: Mapping[str, Any]) -> None:
    if refused := [key for key in _NOT_AVAILABLE if any(key in one for one in (given, *entries.values()))]:
        raise InputError(
            f"{refused[0]} cannot be used with several linkages: their decoys are made of the input's own rows, with "
            "one record from each file."
        )
    if given.get("missing") == "drop-block":
        raise InputError('missing = "drop-block" cannot be used with several linkages, as each has its own blocks.')
    for name, entry in entries.items():
        if all(entry.get(key) in (None, "estimate", "ties") for key in _OF_RATE):
            raise InputError(
                f"The linkage {name!r} needs a share as mismatch_rate, or link_probability, audit or agree_on. The "
                "responses cannot tell several rates apart."
            )


def refuse_shared_columns(columns: Mapping[str, list[str]]) -> None:
    """They are by linkage, as the file spells them."""
    for one, other in combinations(columns, 2):
        for column in sorted(set(columns[one]) & set(columns[other])):
            raise InputError(
                f"Column {column!r} is in the linkages {one!r} and {other!r}. It can have come by only one."
            )


def by_itself(entry: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a job in which this is the only linkage."""
    cleared = SHARED if entry.keys() & {"block_by", "linked_on"} else ()
    values = {key: value for key, value in settings.items() if key not in ("linkages", *cleared)}
    return values | {("linked_columns" if key == "columns" else key): value for key, value in entry.items()}
