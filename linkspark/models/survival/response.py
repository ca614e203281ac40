"""How a time and an event are read, checked and packed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.selection import Scan
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import InputError
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.response import Response
from linkspark.frozen import frozen
from linkspark.models.survival.event_codes import with_event_codes
from linkspark.models.survival.follow_up import FollowUp, follow_up_faults, learn_follow_up
from linkspark.models.survival.rejected_rows import CensoredOrNot
from linkspark.models.survival.time_scale import check_follow_up, is_on_calendar
from linkspark.prepare.aliasing import DroppedColumns, varying_within_strata
from linkspark.prepare.columns.checking import IMPOSSIBLE, Fault
from linkspark.prepare.columns.conversion import Conversion, Request
from linkspark.prepare.columns.text_response import TypedResponse
from linkspark.prepare.groups import group_hashes
from linkspark.prepare.responses import DecideTypes, ResponsePacker, ResponseReader, TwoOutcomes
from linkspark.prepare.steps import Prepared


@frozen
class SpellPacker(ResponsePacker):
    follow_up: FollowUp
    has_free_baseline: bool

    def of_linked(self, table: pa.Table, trials: Array) -> dict[str, Any]:
        return self.follow_up.of_linked(table)

    def of_covariates(self, table: pa.Table) -> dict[str, Any]:
        return self.follow_up.of_covariates(table)

    def known(self, table: pa.Table) -> Iterator[Array]:
        for groups in (self.follow_up.baselines, self.follow_up.curves):
            yield np.isin(group_hashes(groups.factors, self.design, table), groups.hashes)

    def identified(
        self, shards: ShardSet, gram: Array, columns: Array, dropped: DroppedColumns
    ) -> tuple[Array, DroppedColumns]:
        """A free baseline absorbs whatever is constant within each of its strata."""
        if not self.has_free_baseline:
            return columns, dropped
        strata = len(self.follow_up.baselines)
        kept = varying_within_strata(shards, gram, columns, strata) if strata > 1 else columns
        if len(kept) == 1:
            raise InputError("No column of the model varies within a stratum, so no hazard ratio can be estimated.")
        absorbed = np.setdiff1d(columns, kept).tolist()
        return kept, replace(dropped, aliased=tuple(sorted([*dropped.aliased, *absorbed])))

    def warnings(self) -> Iterator[str]:
        return self.follow_up.warnings()


def follow_up_of(prepared: Prepared) -> FollowUp:
    assert isinstance(prepared.response, SpellPacker)
    return prepared.response.follow_up


@frozen
class SpellReader(ResponseReader):
    has_free_baseline: bool
    """Whether a baseline hazard of any shape takes the place of the intercept, and allows a time of zero."""

    def formula(self, formula: Formula, settings: Mapping[str, Any]) -> Formula:
        """Under a free baseline, categories are coded as with an intercept."""
        if not (formula.response and "event" in formula.response.parts):
            name = "cox" if self.has_free_baseline else "weibull"
            raise InputError(f"The {name} family needs a time and an event on the left, as in Surv(time, died) ~ x.")
        if self.has_free_baseline and not any(formula.terms):
            raise InputError("A Cox model needs at least one covariate outside strata() and offset().")
        formula = formula.with_intercept() if self.has_free_baseline else super().formula(formula, settings)
        return formula.with_entry(settings["entry"]).with_curves(settings["curves_by"])

    def typed(
        self, decide: DecideTypes, requests: Sequence[Request], schema: pa.Schema, formula: Formula, has_trials: bool
    ) -> TypedResponse:
        assert formula.response
        try:
            linked = decide(requests)
        except InputError as error:
            if repr(event := formula.response.parts["event"].column) not in str(error):
                raise
            raise InputError(f"{error} If it holds words, write the event as {event} == 'dead'.") from None
        warnings = check_follow_up(formula.response, linked.targets, self.has_free_baseline)
        return TypedResponse(with_event_codes(formula, linked), linked, warnings)

    def faults(self, formula: Formula, table: pa.Table, columns: Mapping[str, Conversion]) -> Iterator[Fault]:
        assert formula.response
        are_dates = is_on_calendar(formula.response, columns)
        for fault, stops, rows in follow_up_faults(formula.response, self.has_free_baseline, table, are_dates):
            yield f"{IMPOSSIBLE}{fault}" if stops else fault, rows

    def outcomes(self, response: Response) -> TwoOutcomes:
        return CensoredOrNot(response)

    def packer(self, design: Design, scan: Scan, sample: pa.Table, is_for_fit: bool) -> ResponsePacker:
        return SpellPacker(design, learn_follow_up(design, scan, is_for_fit), self.has_free_baseline)
