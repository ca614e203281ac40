"""`model.json` and `coefficients.csv`. The model file is plain JSON, and reading it runs no code."""

import csv
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from linkspark.errors import InputError
from linkspark.publish.folder import SUCCESS
from linkspark.results.stored.model_records import FORMAT_VERSION, Model, Record
from linkspark.storage import storage_for, without_credentials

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


def read_model(path: str, session: Any = None) -> Model:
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
    if type(version) is not int or version < 1:
        raise InputError(f"The {MODEL_FILE} in {shown} is damaged: format_version is not a version.")
    if version > FORMAT_VERSION:
        raise InputError(f"The model in {shown} has format_version {version}, which needs a newer linkspark.")
    try:
        return Model.model_validate(model)
    except ValidationError as invalid:
        raise InputError(f"The {MODEL_FILE} in {shown} is damaged: {_first_fault(invalid)}.") from None


def _first_fault(invalid: ValidationError) -> str:
    """Its place and its kind. Nothing is quoted from the file, not even a key, since a key may be a level's name."""
    problem = invalid.errors()[0]
    if not problem["loc"]:
        return str(problem["ctx"]["error"])
    declared = {name for record in Record.__subclasses__() for name in record.model_fields}
    place = ".".join(str(part) if part in declared else "*" for part in problem["loc"])
    return f"{place} is {'missing' if problem['type'] == 'missing' else 'of the wrong kind'}"


def coefficients_text(table: pd.DataFrame, text_column: str = "term") -> str:
    """A spreadsheet would run a term that begins like a formula, so it gets a leading apostrophe."""
    text = table[text_column]
    text = text.where(~text.str.match(r"\s*[=+\-@]|[\t\r']").astype(bool), "'" + text)
    return str(table.assign(**{text_column: text}).to_csv(index=False, quoting=csv.QUOTE_MINIMAL, lineterminator="\n"))
