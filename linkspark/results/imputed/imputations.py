"""The sequence of DataFrames that `Result.imputations` gives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linkspark.engine import runtime
from linkspark.errors import InputError, did_you_mean
from linkspark.prepare import roles
from linkspark.progress import log
from linkspark.results.imputed.imputing import IMPUTING_CHOICES, NUMBER, SOURCE, Draw, ImputedFile, impute_file
from linkspark.results.stored.imputation import offered
from linkspark.results.stored.model_records import Model
from linkspark.sources import Frames, set_frames_aside

_POSITION = "§position"


class Imputations(Sequence[Any]):
    """Copies of a linked file with plausible true responses. Each is drawn when it is asked for, and always alike."""

    def __init__(self, file: ImputedFile, given: pd.DataFrame | None) -> None:
        self._file, self._given = file, given
        self.warnings: list[str] = file.warnings
        """The first says which variables a later analysis may use."""

    def __len__(self) -> int:
        return len(self._file.draws)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        return self._frame([self._file.draws[index]])

    def __repr__(self) -> str:
        rows = self._file.prepared.facts.rows
        return "\n".join([f"<linkspark imputations: {len(self)} of {rows:,} rows>", *self.warnings])

    def stacked(self) -> Any:
        """All in one DataFrame, told apart by the column `imputation`. On Spark this reads the input only once."""
        return self._frame(self._file.draws)

    def _frame(self, draws: Sequence[Draw]) -> Any:
        if self._given is None:
            return self._file.rows(draws).frame()
        return pd.concat([self._as_given(self._given, draw) for draw in draws])

    def _as_given(self, given: pd.DataFrame, draw: Draw) -> pd.DataFrame:
        """With the input's order, index and types."""
        file, (number, parameters, salt) = self._file, draw
        has_id = roles.ID in file.prepared.linked.targets

        def positions(batch: Any) -> np.ndarray:
            own = batch.labels[roles.GROUP if has_id else roles.ID].to_numpy()
            return np.array([own, own[batch.sources(parameters, salt)]])

        pairs = np.hstack(file.batches.map(positions).collect())
        rows, sources = pairs[:, np.argsort(pairs[0])]
        names = {str(name): name for name in [*given.index.names, *given.columns]}

        def values(column: str, at: np.ndarray) -> Any:
            name = names[column]
            return (given[name] if name in given.columns else given.index.get_level_values(name)).array.take(at)

        fields = file.table.labels.fields
        made: dict[str, Any] = {NUMBER: number} | ({} if has_id else {fields[0].name: rows})
        by_target = file.prepared.linked.targets
        for target, field in zip(file.table.labels.targets, fields, strict=True):
            if target in by_target:
                at = sources if target in file.table.travelling else rows
                made[field.name] = values(by_target[target].request.column, at)
        made[SOURCE] = values(by_target[roles.ID].request.column, sources) if has_id else sources
        # A level of the index that became a column would be ambiguous, and might be the response.
        index = rows if set(given.index.names) & made.keys() else given.index[rows]
        return pd.DataFrame(made, index)


def imputations_of(
    model: Model, fitted: Frames, m: int, df: Any, seed: int | None, settings: Mapping[str, Any]
) -> Imputations:
    """`fitted` are the DataFrames of the fit, if it was made in this process."""
    offered(model)
    for name in settings.keys() - {*IMPUTING_CHOICES} | settings.keys() & {"output", "overwrite"}:
        raise InputError(f"imputations has no setting {name!r}.{did_you_mean(name, IMPUTING_CHOICES)}")
    if df is None:
        if "input" not in fitted:
            raise InputError("A stored model does not hold the file. Pass it too: result.imputations(m, df).")
        as_fitted = {name: fitted.get(name, model.settings.get(name)) for name in ("register", "where", "encoding")}
        df, settings = fitted["input"], as_fitted | dict(settings)
    kind, given = runtime.kind_of(df), df.copy(deep=False) if isinstance(df, pd.DataFrame) else None
    chosen, frames = set_frames_aside(df, settings)
    if given is not None and chosen.get("id", model.settings.get("id")):
        # Ids are tidied as they are read, so the rows' positions ride along, as a grouping column would.
        frames = {**frames, "input": given.copy(deep=False)}
        frames["input"][_POSITION] = np.arange(len(given))
        chosen["report_by"] = _POSITION
    session = df.sparkSession if kind == "spark" else None
    with runtime.engine_for(kind, session, chosen.get("storage", "auto"), chosen.get("scratch")) as engine:
        file = impute_file(model, m, seed, chosen | {"engine": kind}, engine, frames)
    for warning in file.warnings:
        log.warning("%s", warning)
    # Made once the engine has closed, its Spark DataFrames do not depend on scratch files.
    return Imputations(file, given)
