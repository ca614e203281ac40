"""The fitted mean and the p-value as scalar pandas UDFs, for `select` and Spark SQL."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.local import LocalEngine
from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.formula.formula import dispensable_columns
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.blocks.row_counts import count_faults, refuse_faults
from linkspark.prepare.columns.checking import RowChecks, without_fault
from linkspark.prepare.columns.conversion import Conversion, Request, decide, find_column
from linkspark.prepare.columns.prescan import scan_source
from linkspark.prepare.fitted_design import FittedDesign
from linkspark.prepare.responses import ResponseReader
from linkspark.read.frames import TableSource
from linkspark.read.source import Source, TextStyle
from linkspark.read.values import NA_WORDS, Notation, is_text
from linkspark.records.pvalues import p_values


@frozen
class RowModel:
    """A fitted model, for rows taken one by one. It needs neither their blocks nor Spark."""

    fitted: FittedDesign
    response: ResponseReader
    family: Family
    beta: Array
    offset: str | None
    trials: float | str | None
    weights: str | None
    na_values: tuple[str, ...]
    date_format: str | None

    def requests(self, with_response: bool) -> list[Request]:
        formula, found = self.fitted.design.formula, []
        assert formula.response
        if with_response:
            found += [Request(name, name, kind) for name, kind in formula.response.column_kinds().items()]
        found += self.fitted.as_fitted([Request(name, name, kind) for name, kind in formula.column_kinds().items()])
        by_role = {roles.OFFSET: None if formula.offsets else self.offset}
        numbers = by_role | ({roles.TRIALS: self.trials, roles.WEIGHT: self.weights} if with_response else {})
        return found + [Request(role, name, "number") for role, name in numbers.items() if isinstance(name, str)]

    def columns(self, with_response: bool) -> list[str]:
        return list(dict.fromkeys(request.column for request in self.requests(with_response)))

    def means(self, frame: pd.DataFrame) -> Array:
        return self._on_usable_rows(frame, self._mean, with_response=False)

    def p_values(self, frame: pd.DataFrame) -> Array:
        return self._on_usable_rows(frame, self._p_value, with_response=True)

    def _mean(self, rows: pa.Table) -> Array:
        x = self.fitted.design.matrix(rows)[:, self.fitted.columns]
        return self.family.mean(x @ self.beta + _numbers(rows, roles.OFFSET, 0.0))

    def _p_value(self, rows: pa.Table) -> Array:
        trials = _numbers(rows, roles.TRIALS, 1.0)
        y, weight = self.fitted.design.response(rows) / trials, trials * _numbers(rows, roles.WEIGHT, 1.0)
        return p_values(self.family, y, self._mean(rows), weight)[0]

    def _on_usable_rows(self, frame: pd.DataFrame, compute: Callable[[pa.Table], Array], with_response: bool) -> Array:
        """NaN for the rows that a fit would reject."""
        source = TableSource.of_pandas(LocalEngine(), frame)
        source.style = TextStyle(na_values=self.na_values, date_format=self.date_format)
        requests = self.requests(with_response)
        requests = [replace(one, column=find_column(one.column, source, "in the model")) for one in requests]
        values = np.full(len(frame), np.nan)
        if not requests:  # An intercept alone.
            return self._mean(pa.table({"row": values}))
        # A column of nulls alone has no type to go by.
        dispensable = dispensable_columns([self.fitted.design.formula], with_response)
        if any(frame[one.column].isna().all() for one in requests if one.target not in dispensable):
            return values
        checks = RowChecks(
            [self._conversion(request, source, frame[request.column]) for request in requests],
            formulas=[self.fitted.design.formula],
            response=self.response if with_response else None,
            trials=self.trials if isinstance(self.trials, float) else None,
        )
        table = checks(pa.concat_tables(source.rows(checks.columns).collect()))
        refuse_faults(count_faults(table), missing="drop")
        usable = without_fault(table)
        if usable.any():
            with np.errstate(all="ignore"):
                values[usable] = compute(table.filter(usable))
        return np.where(np.isfinite(values), values, np.nan)

    def _conversion(self, request: Request, source: Source, values: pd.Series) -> Conversion:
        """A UDF sees a batch at a time, so it refuses what only the whole file, or the session, could settle."""
        kind, na_words = source.schema.field(request.column).type, self.na_values or NA_WORDS
        if pd.api.types.is_datetime64_any_dtype(values):
            raise InputError(
                f"Column {request.column!r} holds timestamps, which reach a pandas UDF without their time zone. "
                "Cast it to a date, or use predict or assess."
            )
        if self.date_format and request.kind in ("number", "auto"):
            dated = decide(request, source, scan_source(source, [request], []).tallies, learns_levels=False)
            if dated.date_format:
                return dated
        if request.kind != "number" or not is_text(kind):
            return self.fitted.with_na_words(decide(request, source, {}, learns_levels=False), na_words)
        if pc.match_substring_regex(pa.array(values, pa.string()), r"\d").true_count:
            raise InputError(f"Column {request.column!r} must hold numbers, but is text. Cast it to a number first.")
        return Conversion(request, pa.bool_(), True, na_words, Notation())  # Words for yes and no.


def _numbers(rows: pa.Table, role: str, default: float) -> Array:
    return rows[role].to_numpy() if role in rows.column_names else np.full(len(rows), default)


def scalar_udf(name: str, function: Callable[[pd.DataFrame], Array], columns: Sequence[str]) -> Any:
    """A UDF of one struct whose fields have the columns' names, or of the columns themselves, in order."""
    from pyspark.sql.functions import pandas_udf
    from pyspark.sql.types import DoubleType

    def udf(*arguments: pd.Series) -> pd.Series:
        if len(arguments) == 1 and isinstance(arguments[0], pd.DataFrame):
            return pd.Series(function(arguments[0]))
        if len(arguments) != len(columns):
            raise InputError(f"{name} takes struct(*), or these columns in order: {', '.join(columns)}.")
        return pd.Series(function(pd.DataFrame(dict(zip(columns, arguments, strict=True)))))

    udf.__name__ = name
    made: Any = pandas_udf(udf, DoubleType())  # type: ignore[call-overload]
    made.columns = list(columns)
    return made
