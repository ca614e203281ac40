"""What is known of several linkages' rates, from what each found by itself; and the fit if they err together."""

from collections.abc import Sequence
from dataclasses import field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from linkspark.advice.knowledge import Knowledge, gather_knowledge
from linkspark.advice.rate.blocks import BlockEvidence
from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.selection import Counts
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.inference.problem import over_rows
from linkspark.linkage.at_risk import AtRisk
from linkspark.linkage.corrections import correction_for
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.linkage.several.handover import handed_over
from linkspark.linkage.several.rates import SeveralErrors, SeveralRates, any_wrong
from linkspark.methods.analysis import Analysis
from linkspark.methods.suite import Suite
from linkspark.methods.unmixed.method import unmixed_plan

SAME_PEOPLE = "(the same people wrong in every linkage)"


@frozen
class OneLinkage:
    name: str
    columns: list[str]
    """Those that the model reads."""
    rate: RateEstimate
    known: Knowledge
    outside: Array
    """The covariance of the rate's parameters that no row shows."""

    @classmethod
    def learn(cls, name: str, analysis: Analysis) -> "OneLinkage":
        known = gather_knowledge(analysis, keep_given=True)
        rate = known.rate if known.is_given else known.refuted
        if rate is None:
            raise InputError(f"The linkage {name!r} has no rate. {' '.join(known.warnings) or known.finding or ''}")
        assert analysis.prepared.sides
        return cls(name, analysis.prepared.sides.linked_columns, rate, known, _outside(rate.error, analysis))

    def tables(self, number: int, analysis: Analysis) -> Bag[pa.Table]:
        correction, shards, totals = correction_for(self.rate), analysis.prepared.shards, None
        if correction.spans_shards(analysis.problem):
            totals = run(shards, over_rows(correction.totals))
        return shards.bag.flat_map(partial(handed_over, replace(correction, known=totals), number, len(self.outside)))


@frozen
class Findings:
    linkages: list[OneLinkage]
    known: Knowledge
    """Of all of them together."""


def _outside(error: RateError | None, analysis: Analysis) -> Array:
    if error is None:
        return np.zeros((0, 0))
    if (covariance := error.outside_covariance()) is not None:
        return covariance
    (parameters,) = analysis.starts.rough_shards.sum(lambda shard: {error.gradient(shard).shape[1]: 1})
    return np.zeros((parameters, parameters))


@frozen
class _AnyRow(AtRisk):
    """A rate is the share of all rows that have any wrong link."""

    rates: SeveralRates = field(kw_only=True)

    def uniform(
        self, rate: float, stray_share: float, source: str, std_error: float = 0.0, error: RateError | None = None
    ) -> RateEstimate:
        return self.rates.at(rate, source)


def known_together(linkages: Sequence[OneLinkage], rows: int) -> Knowledge:
    """One linkage whose rate the data contradict leaves the whole correction in doubt."""
    outside = tuple(one.outside for one in linkages)
    rates = SeveralRates.of([one.rate for one in linkages], SeveralErrors(outside) if any(map(len, outside)) else None)
    limits = [
        one.known.upper_bound * one.known.at_risk.base(one.rate.mismatch.to_strays) / rows / share
        for one, share in zip(linkages, rates.shares, strict=True)
        if share
    ]
    bound = any_wrong(np.array(rates.shares) * max(min(limits, default=1.0), 1.0))
    at_risk = _AnyRow(rows, 0, Counts(np.array([rows]), np.array([rows])), closed=False, rates=rates)
    known = Knowledge(at_risk, BlockEvidence(False, False, None), bound)
    known.warnings = [f"Linkage {one.name!r}: {warning}" for one in linkages for warning in one.known.warnings]
    if doubted := [one for one in linkages if not one.known.is_given]:
        return replace(
            known, refuted=rates, contradiction=f"Linkage {doubted[0].name!r}: {doubted[0].known.contradiction}"
        )
    return replace(known, rate=rates, is_given=True)


def plan_same_people(suite: Suite) -> None:
    analysis = suite.analysis
    if isinstance(analysis.rate, SeveralRates) and np.count_nonzero(analysis.rate.shares) > 1:
        together = replace(analysis.rate, same_people=True, error=None)
        suite.add(SAME_PEOPLE, partial(unmixed_plan, analysis, together, analysis.prepared.shards))
