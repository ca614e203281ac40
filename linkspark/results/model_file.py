"""`model.json` and `coefficients.csv`. The model file is plain JSON, and reading it runs no code."""

import csv
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from linkspark.errors import InputError
from linkspark.publish.folder import SUCCESS
from linkspark.storage import storage_for, without_credentials

FORMAT_VERSION = 1
MODEL_FILE = "model.json"


def plain_json(value: Any) -> Any:
    """Python's own types, with null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def model_text(model: Mapping[str, Any]) -> str:
    def indented(value: Any, depth: int) -> str:
        """Rows of numbers stay on one line, or a covariance matrix would take thousands."""
        if isinstance(value, dict) and value:
            parts, ends = (
                [f"{json.dumps(key)}: {indented(item, depth + 1)}" for key, item in value.items()],
                "{}",
            )
        elif isinstance(value, list) and value and isinstance(value[0], list | dict):
            parts, ends = [json.dumps(item) for item in value], "[]"
        else:
            return json.dumps(value)
        margin = "\n" + "  " * depth
        return f"{ends[0]}{margin}  {f',{margin}  '.join(parts)}{margin}{ends[1]}"

    return indented(plain_json(model), 0) + "\n"


def read_model(path: str, session: Any = None) -> dict[str, Any]:
    storage, root = storage_for(path, session)
    shown, file = without_credentials(path), root if root.endswith(".json") else f"{root}/{MODEL_FILE}"
    if not storage.exists(file):
        raise InputError(f"There is no {MODEL_FILE} in {shown}.")
    if file != root and storage.exists(f"{root}/_staging") and not storage.exists(f"{root}/{SUCCESS}"):
        raise InputError(f"{shown} has no {SUCCESS}: the run that wrote it has not finished.")
    try:
        model = json.loads(storage.read(file))
        version = model["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"The {MODEL_FILE} in {shown} is damaged, or is not linkspark's.") from None
    if version != FORMAT_VERSION:
        raise InputError(f"The model in {shown} has format_version {version!r}, which needs a newer linkspark.")
    return dict(model)


def coefficients_text(table: pd.DataFrame) -> str:
    """A spreadsheet would run a term that begins like a formula, so it gets a leading apostrophe."""
    terms = table["term"].where(~table["term"].str.match(r"\s*[=+\-@]|[\t\r']"), "'" + table["term"])
    return str(table.assign(term=terms).to_csv(index=False, quoting=csv.QUOTE_MINIMAL, lineterminator="\n"))
