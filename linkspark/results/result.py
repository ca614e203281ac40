"""What a fit returns, and what `load` gives back."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linkspark.engine import runtime
from linkspark.engine.bags import Engine
from linkspark.errors import InputError, did_you_mean
from linkspark.families.family import Family
from linkspark.models.catalogue import model_named
from linkspark.models.survival.results.result import SurvivalResult
from linkspark.progress import Stopwatch, log
from linkspark.publish.folder import OutputFolder, output_folder
from linkspark.publish.writers import Rows, write_rows
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source
from linkspark.results.method_result import MethodResult
from linkspark.results.outputs import Outputs, outputs_of
from linkspark.results.rows.assessing import AssessedFile, assess_file, usable_link_model
from linkspark.results.rows.prediction import MakePredictor, MeanPredictor, predictions
from linkspark.results.rows.scalar_udfs import RowModel, scalar_udf
from linkspark.results.stored.designs import fitted_design
from linkspark.results.stored.events import NO_RECORDS, grid_table
from linkspark.results.stored.if_shared import OVER_SHARED, if_shared_table
from linkspark.results.stored.links import family_of
from linkspark.results.stored.migrations import in_current_format
from linkspark.results.stored.model_file import MODEL_FILE, coefficients_text, model_text
from linkspark.results.stored.model_records import Model
from linkspark.results.stored.sensitivity import OVER, curve_table
from linkspark.settings import Settings
from linkspark.sources import set_frames_aside

if TYPE_CHECKING:
    from linkspark.results.imputed.imputations import Imputations


def frame_of(rows: Rows, session: Any) -> Any:
    """With a session, a Spark DataFrame, even of rows that the driver holds."""
    if session is None or rows.engine.distributed:
        return rows.frame()
    from linkspark.engine.spark import small_frame

    return small_frame(session, rows.tables, rows.schema)


class Summary(str):
    """Text that shows as itself at the prompt."""

    def __repr__(self) -> str:
        return str(self)


class Result(SurvivalResult, Mapping[str, MethodResult]):
    """The fitted methods by name, with the recommendation and the records. Get one from `fit` or `load`."""

    def __init__(
        self,
        model: Model,
        records: Rows | None = None,
        rejected: Rows | None = None,
        session: Any = None,
        home: str | None = None,
    ) -> None:
        self._home = home
        """The folder that it was loaded from or written to by the fit, which an assessment must not replace."""
        self._model, self._records, self._rejected, self._session = model, records, rejected, session
        self._frames: Mapping[str, Any] = {}
        """The DataFrames that were fitted, if that was in this process."""
        self._methods = {name: MethodResult.of(name, record, model.terms) for name, record in model.methods.items()}
        self.recommended: str = model.recommended
        self.reason: str = model.reason
        self.corrected: bool = bool(in_current_format(model).corrected)
        """False when the plain fit is given, because no correction can be trusted or none is needed."""

    @property
    def _outputs(self) -> Outputs:
        return outputs_of(model_named(self._model.family, self._model.link))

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

    def to_dict(self) -> dict[str, Any]:
        """The content of `model.json`."""
        return self._model.to_json()

    @property
    def warnings(self) -> list[str]:
        """About the run as a whole. Each method has its own as well."""
        return list(self._model.warnings)

    @property
    def mismatch_rate(self) -> dict[str, Any] | None:
        """The estimated share of wrong links: `estimate`, `std_error`, and its `source`."""
        rate = self._model.mismatch_rate
        return rate.to_json() if rate else None

    @property
    def refit(self) -> pd.Series | None:
        """Coefficients from the repaired responses. They overstate effects, and have no standard errors."""
        refit = self._model.refit
        return pd.Series(refit.coefficients, dtype=float) if refit else None

    def coefficients(self) -> pd.DataFrame:
        """The content of `coefficients.csv`."""
        return pd.concat({name: method.table() for name, method in self.items()}, names=["method"]).reset_index()

    def sensitivity(self, over: str = "rate") -> pd.DataFrame:
        """The content of `sensitivity.csv`: `unmixed` at assumed rates. Or, with "stray_share", at shares of strays.

        With "shared_variable", it is each term if the wrong partners, taken for strangers, shared its variables.
        Where the link is the event, it is a grid over `missed_rate` and `false_link_rate`.
        """
        if over == OVER_SHARED:
            return if_shared_table(self._model)
        if over not in OVER:
            raise InputError(f"over must be {' or '.join(map(repr, [*OVER, OVER_SHARED]))}.")
        if (events := self._model.events) and events.grid:
            if over != "rate":
                raise InputError("Where the link is the event there are no strays. Leave out over.")
            return grid_table(events, self._model.terms)
        if not self._model.sensitivity:
            raise InputError("This result has no sensitivity curve: it was turned off, or the model is of format 1.")
        return curve_table(self._model.sensitivity.to_json(), self._model.terms, over)

    def summary(self) -> str:
        from linkspark.report.text import summary_text

        return Summary(summary_text(self.to_dict(), self))

    def _repr_html_(self) -> str:
        from linkspark.report.page import notebook_fragment

        return notebook_fragment(self.to_dict(), self)

    def records(self) -> Any:
        """A row for each row used, as the kind of DataFrame that was fitted."""
        if self._model.events:
            raise InputError(NO_RECORDS)
        if self._outputs.model.why_no_records:
            self._outputs.refuse_assessing(self._model)
        return self._frame(self._records, "records")

    def rejected(self) -> Any:
        """The rows not used, each with its reason."""
        return self._frame(self._rejected, "rejected rows")

    def _frame(self, rows: Rows | None, what: str) -> Any:
        if rows is None:
            raise InputError(f"This result has no {what}: they were turned off or not stored, or no fit succeeded.")
        return frame_of(rows, self._session)

    def predict(self, df: Any, method: str | None = None, alpha: float = 0.05) -> Any:
        """The mean response for each row of a DataFrame, with a confidence interval. Only Spark gives Spark.

        For a survival model it is exp(η): the hazard of a Cox model against its baseline, or a Weibull's scale of time.
        """
        frame = self._predicted_frame(df, self._mean_predictor(method, alpha))
        return frame.set_axis(df.index) if isinstance(df, pd.DataFrame) else frame

    def _mean_predictor(self, method: str | None, alpha: float) -> MakePredictor:
        fitted = self._converged(method)
        beta, covariance = fitted.params.to_numpy(), np.asarray(fitted.cov_params())
        return partial(MeanPredictor, self._outputs.model, beta, covariance, fitted.critical_value(alpha))

    def _predicted_frame(self, df: Any, predictor: MakePredictor) -> Any:
        kind = runtime.kind_of(df)
        with runtime.engine_for(kind, df.sparkSession if kind == "spark" else None, "cache") as engine:
            rows, _ = self._predictions(df, engine, predictor)
        return rows.frame()

    def _predictions(
        self, data: Any, engine: Engine, predictor: MakePredictor, settings: Settings | None = None
    ) -> tuple[Rows, dict[str, int]]:
        options = ReadOptions.of(settings) if settings else ReadOptions()
        options = replace(options, date_format=options.date_format or self._model.settings.get("date_format"))
        source = open_source(data, engine, options)
        return predictions(self.to_dict(), predictor, source, engine)

    def _converged(self, method: str | None) -> MethodResult:
        fitted = self[method or self.recommended]
        if not fitted.converged:
            raise InputError(f"{fitted.name} did not converge, so it cannot predict. Choose another method.")
        return fitted

    def assess(self, df: Any, *, return_rejected: bool = False, **settings: Any) -> Any:
        """Flag and repair the links of another file under this model, with no refit, and give its records.

        A Spark DataFrame gives a Spark one, and any other a pandas one, with a summary in `attrs["assessment"]`.
        Keywords are the settings of `linkspark assess`; `register` and `pairs` may be DataFrames. With `output`, the
        records and the rejected rows are written there as well. With `return_rejected`, both are returned.
        """
        kind = runtime.kind_of(df)
        chosen, frames = set_frames_aside(df, settings)
        session = df.sparkSession if kind == "spark" else None
        with runtime.engine_for(kind, session, chosen.get("storage", "auto"), chosen.get("scratch")) as engine:
            assessed = self._assess(chosen | {"engine": kind}, engine, frames)
        # Made once the engine has closed, a Spark DataFrame does not depend on its scratch files.
        records = assessed.records.frame()
        if kind == "pandas":
            records.attrs["assessment"] = assessed.summary
        if not return_rejected:
            return records
        return records, frame_of(assessed.rejected, session)

    def _assess(self, chosen: Mapping[str, Any], engine: Engine, frames: Mapping[str, Any]) -> AssessedFile:
        assessed = assess_file(self._model, chosen, engine, frames, self._home)
        for warning in assessed.summary["warnings"]:
            log.warning("%s", warning)
        return assessed

    def imputations(self, m: int = 20, df: Any = None, *, seed: int | None = None, **settings: Any) -> "Imputations":
        """`m` copies of the file, each with plausible true responses. Analyse each, and give the fits to `pool`.

        That analysis may relate the response only to variables that were in this model, so each copy holds only
        those, the id and the blocking columns. It is a Spark DataFrame for a Spark one, and else a pandas one.
        A stored model needs the file as `df`, with the settings of `linkspark impute` as keywords. `seed` is by
        default the fit's. Unless a likelihood passed its checks, an `InputError` says why there are none.
        """
        from linkspark.results.imputed.imputations import imputations_of

        return imputations_of(self._model, self._frames, m, df, seed, settings)

    def mean_udf(self, method: str | None = None) -> Any:
        """A scalar pandas UDF that gives the mean of `predict`, and null for a row without one.

        Give it `struct("*")`, or the columns that its attribute `columns` names, in that order.
        """
        if len(self._outputs.model.predictors(fitted_design(self._model).design)) > 1:
            raise InputError(f"A {self._model.family} model gives several figures for each row. Use predict.")
        model = self._row_model(self._converged(method), self._outputs.model.family)
        return scalar_udf("fitted_mean", model.means, model.columns(with_response=False))

    def p_value_udf(self) -> Any:
        """A scalar pandas UDF that gives the `p_value` of the records. It is called as `mean_udf` is."""
        model = self._row_model(self[self.recommended], family_of(usable_link_model(self._model).family))
        model = self._outputs.for_p_values(model, self._model)
        return scalar_udf("mismatch_p_value", model.p_values, model.columns(with_response=True))

    def _row_model(self, method: MethodResult, family: Family) -> RowModel:
        settings = self._model.settings
        offset, trials, weights = (settings.get(name) for name in ("offset", "trials", "weights"))
        na_values = tuple(settings.get("na_values") or ())
        beta = method.params.to_numpy()
        return RowModel(
            fitted_design(self._model),
            self._outputs.model.response,
            family,
            beta,
            offset,
            trials,
            weights,
            na_values,
            settings.get("date_format"),
        )

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the folder that `linkspark fit` writes."""
        with output_folder(os.fspath(path), overwrite, self._session or runtime.active_session()) as folder:
            self._write_rows(folder)
            self._write_model(folder)

    def _publish(self, folder: OutputFolder, clock: Stopwatch) -> None:
        """As part of a run, whose timings then include the writing of the rows."""
        with clock.stage("publish"):
            self._write_rows(folder)
        self._model = self._model.model_copy(update={"timings": dict(clock.seconds)})
        self._write_model(folder)

    def _write_rows(self, folder: OutputFolder) -> None:
        for name, rows in (("records", self._records), ("rejected", self._rejected)):
            if rows:
                write_rows(folder, name, rows)

    def _write_model(self, folder: OutputFolder) -> None:
        from linkspark.report.page import report_page

        model = self.to_dict()
        folder.write(MODEL_FILE, model_text(model))
        folder.write("coefficients.csv", coefficients_text(self.coefficients()))
        if self._model.sensitivity or (self._model.events and self._model.events.grid):
            folder.write("sensitivity.csv", coefficients_text(self.sensitivity()))
        for name, table in self._outputs.files(self._model).items():
            folder.write(name, coefficients_text(table, table.columns[0]))
        folder.write("report.html", report_page(model, self))
