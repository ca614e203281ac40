"""Variances of what is made from risk sets beside the coefficients, from each row's part in it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, gram, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.designs.mates import mates_covariance, with_mates
from linkspark.inference.designs.study import Study
from linkspark.inference.designs.variance import RowTerms, covariances
from linkspark.inference.influence import ByRow, influence, mates, own_terms, rate_slope
from linkspark.inference.pairs import Correction, SignedPairs
from linkspark.inference.passes import run
from linkspark.inference.problem import Problem, over_rows
from linkspark.inference.stacked import Stacked
from linkspark.inference.units import Mates, Rows
from linkspark.models.survival.cox.pairings import Risk, Terms, Timeline
from linkspark.models.survival.cox.risk_sets import RiskSets, first_risk_sets
from linkspark.models.survival.cox.terms import CoxTerms, Setting
from linkspark.models.survival.published_times import periods_at
from linkspark.models.survival.time_grid import TimeGrid, rounded

_MOST_COLUMNS, _MOST_POINTS = 240, 10
"""In all, and on one curve: the times at which a curve's variance is taken in full. It is interpolated between them."""
_MOST_PERIODS, _FEWEST_KNOTS = 3_000, 20

Statistics = tuple[Setting, Terms]


@frozen
class Variances:
    """On the driver's sample where that is enough, and else on the file, under its design."""

    correction: Correction
    problem: Problem
    """Its share is that of `shards`."""
    shards: ShardSet
    study: Study | None

    def risk_sets(self, timeline: Timeline, risk: Risk, efron: bool) -> RiskSets:
        return run(self.shards, first_risk_sets(self.correction, self.problem, timeline, risk, efron))

    def covariance(self, statistics: list[Statistics], more: Callable[[Shard], Array] | None = None) -> Array:
        """Of the statistics side by side, as sums over `shards`. `more` is added to the rows' terms."""
        if self.study:
            kernel = partial(self._under_design, statistics, more, self.study.propensity is not None)
            found, sums = covariances(self.study, self.shards, kernel, {"": slice(None)}, [("", "")])
            return with_mates(found["", ""], sums.get("mates"))
        return np.asarray(run(self.shards, over_rows(partial(self._meat, statistics, more)))["meat"])

    def with_the_rates(self, statistics: list[Statistics]) -> tuple[Array, Array]:
        """`covariance`, with the rows' influence on the rates. And what their audit adds, which no sample scales."""
        stacked = self.correction.stacked
        if not stacked:
            found = self.covariance(statistics)
            return found, np.zeros_like(found)
        slope, outside = (
            run(self.shards, over_rows(partial(self._slope, statistics)))["slope"],
            stacked.outside_covariance(),
        )
        found = self.covariance(statistics, partial(through_the_rate, stacked, slope / self.problem.share))
        return found, np.zeros_like(found) if outside is None else slope @ outside @ slope.T

    def _slope(self, statistics: list[Statistics], shard: Shard) -> Stats:
        return {"slope": np.vstack([rate_slope(CoxTerms(*one), one[0].informed, shard) for one in statistics])}

    def _row_terms(
        self, statistics: list[Statistics], more: Callable[[Shard], Array] | None, weighted: bool, shard: Shard
    ) -> RowTerms:
        is_small, each = self.problem.is_small(shard), _terms_and_pairs(statistics, shard)
        scores = np.hstack([influence(*one, ByRow(), is_small) for one in each])
        own = np.hstack([own_terms(*one, ByRow()) for one in each]) if weighted else None
        return RowTerms(scores + more(shard) if more else scores, own)

    def _under_design(
        self, statistics: list[Statistics], more: Callable[[Shard], Array] | None, weighted: bool, shard: Shard
    ) -> RowTerms:
        each = [mates(*one, self.problem.is_small(shard)) for one in _terms_and_pairs(statistics, shard)]
        joint = Mates(*map(np.hstack, zip(*each, strict=True))) if each[0] else None
        found = self._row_terms(statistics, more, weighted, shard)
        return found._replace(sums={"mates": mates_covariance(shard, joint)})

    def _meat(self, statistics: list[Statistics], more: Callable[[Shard], Array] | None, shard: Shard) -> Stats:
        return {"meat": gram(self.problem.units(shard).sum(self._row_terms(statistics, more, False, shard).scores))}

    def __getstate__(self) -> dict[str, object]:
        """Tasks need neither the shards nor the study."""
        return {"correction": self.correction, "problem": self.problem}


def _terms_and_pairs(statistics: list[Statistics], shard: Shard) -> list[tuple[CoxTerms, SignedPairs]]:
    return [(CoxTerms(setting, terms), setting.informed.pairs(shard)) for setting, terms in statistics]


def through_the_rate(stacked: Stacked, slope: Array, shard: Shard) -> Array:
    influence = stacked.influence_of_links(shard, Rows().of(shard))
    return np.zeros((len(shard), len(slope))) if influence is None else influence @ slope.T


def every_stratum(times: Array, count: int) -> TimeGrid:
    return TimeGrid.of(np.repeat(np.arange(count), len(times)), np.tile(times, count), count)


def just_after(times: Array) -> Array:
    """Knots at which periods begin, so that the periods before them end with these times."""
    return np.nextafter(rounded(times), np.inf)


def counting_variance(sets: RiskSets) -> Array:
    """By period: that of the cumulative hazard, if events were independent counts of weight one."""
    return sets.setting.timeline.grid.up_to_here(ratio(1.0 * sets.events.tied, sets.divisor**2))


@frozen
class HazardPoints:
    """The cumulative hazards of each stratum at a few times, on a coarse grid."""

    sets: RiskSets
    strata: Array
    times: Array

    @classmethod
    def of(cls, variances: Variances, like: Timeline, risk: Risk, times: list[Array]) -> "HazardPoints":
        """`times` are each stratum's published ones."""
        points = int(np.clip(_MOST_COLUMNS // len(times), 2, _MOST_POINTS))
        chosen = [_evenly(some, points) for some in times]
        knots = np.union1d(
            _evenly(like.grid.times, max(_MOST_PERIODS // len(times), _FEWEST_KNOTS)),
            np.concatenate([[0.0], *chosen]),
        )
        timeline = replace(like, grid=every_stratum(just_after(knots), len(times)), is_packed=False)
        strata = np.repeat(np.arange(len(times)), [len(some) for some in chosen])
        return cls(variances.risk_sets(timeline, risk, efron=False), strata, np.concatenate(chosen))

    @property
    def _periods(self) -> Array:
        grid = self.sets.setting.timeline.grid
        return np.concatenate([periods_at(grid, one, self.times[self.strata == one]) for one in np.unique(self.strata)])

    @property
    def statistics(self) -> Statistics:
        """A row adds 1/M at its event, and takes r·hazard/M from each period in which it is at risk."""
        sets, grid = self.sets, self.sets.setting.timeline.grid
        counted = (grid.strata.index[:, None] == self.strata) & (np.arange(len(grid))[:, None] <= self._periods)
        share = counted * ratio(np.ones(1), sets.divisor)[:, None]
        met = -share * sets.hazard[:, None]
        return sets.setting, Terms(np.concatenate([0 * share, share]), sets.by_slot(met, 0 * met))

    @property
    def hazards(self) -> Array:
        return self.sets.setting.timeline.grid.up_to_here(self.sets.hazard)[self._periods]

    def design_effects(self, variances: Array) -> Array:
        """Their variances over `counting_variance`. Periods this wide have binomial counts. NaN without events."""
        sets = self.sets
        survives = 1 - np.clip(ratio(sets.dying[:, 0], sets.divisor), 0, 1)
        counting = sets.setting.timeline.grid.up_to_here(ratio(survives * sets.events.tied, sets.divisor**2))
        return ratio(variances, counting[self._periods], np.nan)

    def between(self, values: Array, stratum: int, times: Array) -> Array:
        """From values at the points to those at a stratum's times."""
        known = np.isfinite(values)
        own = known & (self.strata == stratum)
        if own.any():
            return np.interp(times, self.times[own], values[own])
        return np.full(len(times), values[known].mean() if known.any() else np.nan)


def _evenly(times: Array, count: int) -> Array:
    """The last is among them."""
    return times[np.unique(np.ceil(np.linspace(0, len(times), count + 1)[1:]).astype(int) - 1)] if len(times) else times
