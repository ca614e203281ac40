"""What a fit returns, and what `load` gives back."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.errors import InputError, did_you_mean
from linkspark.methods.table import PLAIN
from linkspark.publish.folder import OutputFolder, output_folder
from linkspark.publish.writers import Rows, write_rows
from linkspark.read.readers import open_source
from linkspark.report.text import summary_text
from linkspark.results.method_result import MethodResult
from linkspark.results.model_file import MODEL_FILE, coefficients_text, model_text, plain_json
from linkspark.results.prediction import predictions
from linkspark.results.sensitivity import OVER, curve_table
from linkspark.settings import Settings, make_settings


@dataclass
class Assessment:
    """The part of a result that concerns single links."""

    records: Rows | None = None
    additions: dict[str, Any] = field(default_factory=dict)
    """To the model: `links`, and `refit`."""
    warnings: list[str] = field(default_factory=list)


class Summary(str):
    """Text that shows as itself at the prompt."""

    def __repr__(self) -> str:
        return str(self)


class Result(Mapping[str, MethodResult]):
    """The fitted methods by name, with the recommendation and the records. Get one from `fit` or `load`."""

    def __init__(
        self,
        model: dict[str, Any],
        assessment: Assessment | None = None,
        rejected: Rows | None = None,
        session: Any = None,
    ) -> None:
        self._model, self._rejected, self._session = model, rejected, session
        self._assessment = assessment or Assessment()
        terms = model["terms"]
        self._methods = {name: MethodResult.from_json(name, one, terms) for name, one in model["methods"].items()}
        self.recommended: str = model["recommended"]
        self.reason: str = model["reason"]
        self.corrected: bool = model.get("corrected", self.recommended != PLAIN)
        """False when the plain fit is given, because no correction can be trusted or none is needed."""

    def __getitem__(self, method: str) -> MethodResult:
        if method not in self._methods:
            raise KeyError(
                f"{method!r} was not fitted; these were: {', '.join(self)}.{did_you_mean(str(method), self)}"
            )
        return self._methods[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self._methods)

    def __len__(self) -> int:
        return len(self._methods)

    def __repr__(self) -> str:
        return f"<linkspark.Result: {', '.join(self)}; recommended: {self.recommended}>"

    def _whole(self) -> dict[str, Any]:
        found = self._assessment
        return self._model | found.additions | {"warnings": [*self._model["warnings"], *found.warnings]}

    def to_dict(self) -> dict[str, Any]:
        """The content of `model.json`."""
        return dict(plain_json(self._whole()))

    @property
    def warnings(self) -> list[str]:
        """About the run as a whole. Each method has its own as well."""
        return list(self._whole()["warnings"])

    @property
    def mismatch_rate(self) -> dict[str, Any] | None:
        """The estimated share of wrong links: `estimate`, `std_error`, and its `source`."""
        rate = self._model["mismatch_rate"]
        return dict(rate) if rate else None

    @property
    def refit(self) -> pd.Series | None:
        """Coefficients from the repaired responses. They overstate effects, and have no standard errors."""
        refit = self._whole().get("refit")
        return pd.Series(refit["coefficients"], dtype=float) if refit else None

    def coefficients(self) -> pd.DataFrame:
        """The content of `coefficients.csv`."""
        return pd.concat({name: method.table() for name, method in self.items()}, names=["method"]).reset_index()

    def sensitivity(self, over: str = "rate") -> pd.DataFrame:
        """The content of `sensitivity.csv`: `unmixed` at assumed rates. Or, with "stray_share", at shares of strays."""
        if over not in OVER:
            raise InputError(f"over must be {' or '.join(map(repr, OVER))}.")
        if not self._model.get("sensitivity"):
            raise InputError("This result has no sensitivity curve: it was turned off, or the model is of format 1.")
        return curve_table(self._model["sensitivity"], self._model["terms"], over)

    def summary(self) -> str:
        return Summary(summary_text(self._whole(), self))

    def _repr_html_(self) -> str:
        from linkspark.report.page import notebook_fragment

        return notebook_fragment(self.to_dict(), self)

    def records(self) -> Any:
        """A row for each row used, as the kind of DataFrame that was fitted."""
        return self._frame(self._assessment.records, "records")

    def rejected(self) -> Any:
        """The rows not used, each with its reason."""
        return self._frame(self._rejected, "rejected rows")

    def _frame(self, rows: Rows | None, what: str) -> Any:
        if rows is None:
            raise InputError(f"This result has no {what}: they were turned off or not stored, or no fit succeeded.")
        if self._session is None or rows.engine.distributed:
            return rows.frame()
        from linkspark.engine.spark import small_frame

        return small_frame(self._session, rows.tables, rows.schema)

    def predict(self, df: Any, method: str | None = None, alpha: float = 0.05) -> Any:
        """The mean response for each row of a Spark or pandas DataFrame, with a confidence interval."""
        kind = runtime.kind_of(df)
        with runtime.engine_for(kind, df.sparkSession if kind == "spark" else None, "cache") as engine:
            rows, _ = self._predictions(df, engine, method, alpha)
        return rows.frame() if kind == "spark" else rows.frame().set_axis(df.index)

    def _predictions(
        self, data: Any, engine: Engine, method: str | None, alpha: float, settings: Settings | None = None
    ) -> tuple[Rows, dict[str, int]]:
        fitted = self[method or self.recommended]
        if not fitted.converged:
            raise InputError(f"{fitted.name} did not converge, so it cannot predict. Choose another method.")
        source = open_source(data, engine, settings or make_settings({"formula": self._model["design"]["formula"]}))
        covariance = np.asarray(fitted.cov_params())
        return predictions(
            self._model, fitted.params.to_numpy(), covariance, fitted.critical_value(alpha), source, engine
        )

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the folder that `linkspark fit` writes."""
        with output_folder(os.fspath(path), overwrite, self._session or runtime.active_session()) as folder:
            self._write_rows(folder)
            self._write_model(folder)

    def _write_rows(self, folder: OutputFolder) -> None:
        for name, rows in (("records", self._assessment.records), ("rejected", self._rejected)):
            if rows:
                write_rows(folder, name, rows)

    def _write_model(self, folder: OutputFolder) -> None:
        from linkspark.report.page import report_page

        model = self.to_dict()
        folder.write(MODEL_FILE, model_text(model))
        folder.write("coefficients.csv", coefficients_text(self.coefficients()))
        if model.get("sensitivity"):
            folder.write("sensitivity.csv", coefficients_text(self.sensitivity()))
        folder.write("report.html", report_page(model, self))
