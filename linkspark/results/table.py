"""What `linkspark.table` returns."""

import json
import os
from typing import Any

import pandas as pd

from linkspark.engine import runtime
from linkspark.models.table.published import FIGURES
from linkspark.publish.folder import OutputFolder, output_folder
from linkspark.report.table.text import table_text
from linkspark.results.result import Summary
from linkspark.results.stored.model_file import plain_json

TABLE_FORMAT = 1
_RUNS_IN_A_SPREADSHEET = r"(?!-\d+(?:\.\d+)?\Z)(?:\s*[=+\-@]|[\t\r'])"


class Table:
    """Plain and corrected figures of a response by groupings, with small cells suppressed. Get one from `table`."""

    def __init__(self, frame: pd.DataFrame, facts: dict[str, Any]) -> None:
        self._frame, self._facts = frame, dict(plain_json(facts))
        self.corrected: bool = self._facts["corrected"]
        self.reason: str = self._facts["reason"]
        self.warnings: list[str] = self._facts["warnings"]
        self.mismatch_rate: dict[str, Any] | None = self._facts["mismatch_rate"]
        self.independence: dict[str, Any] | None = self._facts["independence"]
        """For a categorical response: `statistic`, `degrees_of_freedom`, `p_value` and `is_rough`."""

    def to_frame(self) -> pd.DataFrame:
        """The content of `table.csv`."""
        return self._frame.copy()

    def to_dict(self) -> dict[str, Any]:
        """The content of `table.json`: how the table was made."""
        return dict(plain_json(self._facts))

    def summary(self) -> str:
        return Summary(table_text(self._frame, self._facts))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from linkspark.report.table.page import table_fragment

        return table_fragment(self._frame, self._facts)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the folder that `linkspark table` writes."""
        with output_folder(os.fspath(path), overwrite, runtime.active_session()) as folder:
            self._write(folder)

    def _write(self, folder: OutputFolder) -> None:
        from linkspark.report.table.page import table_page

        folder.write("table.csv", _csv_text(self._frame))
        folder.write("table.json", json.dumps(self._facts, indent=2, ensure_ascii=False) + "\n")
        folder.write("table.html", table_page(self._frame, self._facts))


def kept_as_text(words: pd.Series) -> pd.Series:
    """A spreadsheet would run what begins like a formula, so it gets a leading apostrophe."""
    words = words.astype(object)
    return words.where(~words.str.match(_RUNS_IN_A_SPREADSHEET), "'" + words)


def _csv_text(frame: pd.DataFrame) -> str:
    safe = pd.DataFrame({name: frame[name] if name in FIGURES else kept_as_text(frame[name]) for name in frame})
    return str(safe.to_csv(index=False, header=list(kept_as_text(frame.columns.to_series())), lineterminator="\n"))
