"""Link weights once they are made: the frame that `link_weights` returns, and the files of their folder."""

import io
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from linkspark.errors import InputError
from linkspark.linkage.weights.variables import WEIGHT
from linkspark.prepare import roles
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.publish.folder import OutputFolder
from linkspark.publish.writers import Rows, write_rows
from linkspark.report.weights.text import weights_text
from linkspark.results.result import Summary, frame_of
from linkspark.results.stored.model_file import plain_json
from linkspark.results.table import kept_as_text

WEIGHTS_FORMAT = 1
FILE_FORMATS = ("csv", "stata")
_MOST_VALUES_IN_ONE_FILE = 300_000_000
_LARGEST_STATA_LONG = 2_147_483_620


def refuse_too_large(formats: Sequence[str], rows: int, replicates: int) -> None:
    if formats and (values := rows * (replicates + 2)) > _MOST_VALUES_IN_ONE_FILE:
        raise InputError(
            f"also_write makes one file on the driver, of at most {_MOST_VALUES_IN_ONE_FILE:,} values, and these "
            f"weights have {values:,}. Ask for fewer replicates, or read the Parquet files."
        )


@dataclass
class LinkWeights:
    rows: Rows
    rejected: Rows
    facts: dict[str, Any]
    """The content of `weights.json`."""
    linked: TypedSource

    def __post_init__(self) -> None:
        self.facts = dict(plain_json(self.facts))
        if not self.rows.engine.distributed:  # So that they are computed once, to be both written and returned.
            self.rows = replace(self.rows, tables=self.rows.engine.spread(self.rows.tables.collect()))

    def summary(self) -> str:
        return Summary(weights_text(self.facts))

    def frame(self, given: Any, session: Any) -> Any:
        """Of the kind of the frame that was given, with the report attached."""
        if session:
            metadata = {"summary": str(self.summary()), "report": json.dumps(self.facts)}
            return frame_of(self.rows, session).withMetadata(WEIGHT, metadata)
        frame, place = self.rows.frame(), self._places_in_input()
        order = np.argsort(place)
        frame = frame.take(order).reset_index(drop=True)
        if isinstance(given, pd.DataFrame):
            frame.index = given.index[place[order]]
        frame.attrs = {"summary": self.summary(), "report": self.facts}
        return frame

    def _places_in_input(self) -> np.ndarray:
        ids = pa.chunked_array([part for table in self.rows.tables.collect() for part in table[0].chunks])
        if roles.ID not in self.linked.targets:
            return np.asarray(ids)
        conversion = self.linked.targets[roles.ID]
        read = self.linked.source.rows([conversion.request.column], roles.ID).collect()
        all_ids = pa.concat_tables(pa.table({"id": conversion(table)[0]}) for table in read)["id"]
        places = np.concatenate([table[roles.ID].to_numpy() for table in read])
        return places[np.asarray(pc.index_in(ids, all_ids.cast(ids.type).combine_chunks()))]

    def write(self, folder: OutputFolder, formats: Sequence[str]) -> None:
        from linkspark.report.weights.page import weights_page

        write_rows(folder, "weights", self.rows)
        write_rows(folder, "rejected", self.rejected)
        if formats:
            whole = pa.concat_tables(self.rows.tables.collect()).sort_by(self.rows.schema.names[0])
            if "csv" in formats:
                folder.storage.write(folder.staged("weights.csv"), self._csv(whole))
            if "stata" in formats:
                folder.storage.write(folder.staged("weights.dta"), self._stata(whole))
        folder.write("weights.json", json.dumps(self.facts, indent=2, ensure_ascii=False) + "\n")
        folder.write("weights.html", weights_page(self.facts))

    def _csv(self, table: pa.Table) -> bytes:
        name, ids = kept_as_text(pd.Series(table.column_names[:1]))[0], table[0]
        if pa.types.is_string(ids.type):
            words = ids.to_pandas()
            safe = kept_as_text(words)
            if changed := int((safe != words).sum()):
                self.facts["warnings"].append(
                    f"In weights.csv {changed:,} ids have an apostrophe put before them, as a spreadsheet would run "
                    "them. Remove it before joining."
                )
            ids = pa.array(safe, pa.string())
        sink = io.BytesIO()
        pyarrow.csv.write_csv(table.set_column(0, name, ids), sink)
        return sink.getvalue()

    def _stata(self, table: pa.Table) -> bytes:
        """Stata has no integers of 64 bits. Its doubles hold those up to 2⁵³, and longer ids go as text."""
        name, ids = table.column_names[0], table[0]
        if pa.types.is_integer(ids.type):
            largest = max(abs(pc.min(ids).as_py()), pc.max(ids).as_py())
            ids = ids.cast(
                pa.int32() if largest <= _LARGEST_STATA_LONG else pa.float64() if largest < 2**53 else pa.string()
            )
        elif not pa.types.is_floating(ids.type):
            ids = ids.cast(pa.string())
        sink = io.BytesIO()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table.set_column(0, name, ids).to_pandas().to_stata(sink, write_index=False, version=118)
        if any(issubclass(one.category, pd.errors.InvalidColumnName) for one in caught):
            self.facts["warnings"].append(f"Stata does not allow the name {name!r}, so weights.dta has it changed.")
        return sink.getvalue()
