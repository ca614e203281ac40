"""Sums over the risk set of each period, and from them the hazard, Cox's score, and each row's part in that.

In a period, S is the sum of r·x over those at risk, E the same over those who have the event, and D the sum of x over
the latter. The first column of x is 1, and gives S₀, E₀ and D₀. With Breslow's ties the period adds D₀/S₀ to the
cumulative hazard, and D − D₀·S/S₀ to the score. Efron's replace S by S − f·E, and take the mean over f.

After a correction S₀ is an estimate, which is mostly noise where few remain at risk, and may even be negative. So the
score's term is written as (S₀·D − D₀·S)/M, where M is S₀, but at least a few standard deviations of that noise. The
numerator has mean zero whatever the noise, so the tail loses weight and brings no bias. With no correction M is S₀.
"""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import cached_property, partial, reduce
from operator import iadd

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Largest, Stats, Sums, total
from linkspark.frozen import frozen
from linkspark.inference.pairs import Correction
from linkspark.inference.passes import Steps, one_pass
from linkspark.inference.problem import Problem
from linkspark.models.survival.cox.crossed import GroupSums
from linkspark.models.survival.cox.efron import TiedMeans, tied_means
from linkspark.models.survival.cox.marks import Marks
from linkspark.models.survival.cox.pairings import Pairing, Risk, Terms, Timeline
from linkspark.models.survival.cox.terms import Setting

_ROUNDING = 1e-12
_SMALL_SETS, _MANY_STRATA = 0.07, 10
"""The first is about that of strata of 50."""
CLEAR_OF_NOISE = 10.0
"""Standard deviations. Dividing by a sum this far from zero biases a ratio by a hundredth of its spread."""


@frozen
class Events:
    """By period. They do not depend on the coefficients."""

    sums: Array
    """D."""
    tied: Array
    """The number of linked events."""
    at_risk: Array
    """S₀ with r = 1."""


@frozen
class RiskSets:
    setting: Setting
    events: Events
    at_risk: Array
    """S."""
    dying: Array
    """E."""
    divisor: Array
    """M."""
    means: TiedMeans
    noise_slope: Array
    """Of log M in β, where M is not S₀."""
    highest_risk: float

    @property
    def is_noisy(self) -> Array:
        return self.divisor > np.maximum(self.at_risk[:, 0], 0)

    @cached_property
    def smallness(self) -> float:
        """The mean over events of one over the number at risk. A correction's relative bias is about half of it."""
        events = self.events
        at_risk = np.abs(events.at_risk) * ratio(np.array(events.tied.sum()), np.array(events.sums[:, 0].sum()))
        return float(events.tied @ (1 / np.maximum(at_risk, 1)) / max(events.tied.sum(), 1))

    @property
    def are_small(self) -> bool:
        """As those of matched sets are, and not merely because the file is."""
        return self.smallness > _SMALL_SETS and len(self.setting.timeline.grid.strata) >= _MANY_STRATA

    def _over_divisor(self, values: Array) -> Array:
        return (values.T * ratio(np.ones(1), self.divisor)).T

    @cached_property
    def hazard(self) -> Array:
        return self._over_divisor(self.events.sums[:, 0] * self.means.u)

    @cached_property
    def _spared(self) -> Array:
        """The part of the period's hazard that those who have the event in it do not meet."""
        return self._over_divisor(self.events.sums[:, 0] * self.means.fu)

    @cached_property
    def _expected(self) -> Array:
        """The mean x of the risk set, times the period's weight. That weight is its first column."""
        return self._over_divisor(self.at_risk * self.means.u[:, None] - self.dying * self.means.fu[:, None])

    @cached_property
    def scores(self) -> Array:
        """By period: the sum of its Schoenfeld residuals."""
        return self._expected[:, :1] * self.events.sums - self.events.sums[:, :1] * self._expected

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """The score's derivatives in S₀, and minus those in E₀."""
        means, events, noisy = self.means, self.events.sums, self.is_noisy

        def slope(of_all: Array, of_dying: Array, if_noisy: Array) -> Array:
            centre = self._over_divisor(self.at_risk * of_all[:, None] - self.dying * of_dying[:, None])
            found = events[:, :1] * centre
            found[noisy] = events[noisy] * if_noisy[noisy, None]
            return self._over_divisor(found)

        return slope(means.uu, means.fuu, means.u), slope(means.fuu, means.ffuu, means.fu)

    def between(self, factor: Array) -> Array:
        """What the Jacobian loses to the risk sets' means, with each period counted `factor` times."""
        of_all, of_dying = (slope * factor[:, None] for slope in self.slopes)
        in_tail = (factor * self.is_noisy) @ self.scores
        return of_all.T @ self.at_risk - of_dying.T @ self.dying - np.outer(in_tail, self.noise_slope)

    def by_slot(self, met: Array, spared: Array) -> Array:
        """From what each period does to those at risk, and spares the dying, to the sum up to each slot."""
        cumulative = self.setting.timeline.grid.up_to_here(met)
        return np.concatenate([cumulative, cumulative - spared])

    def exposure(self, factor: Array) -> Array:
        """By slot: the cumulative hazard, with each period counted `factor` times."""
        return self.by_slot(self.hazard * factor, self._spared * factor)

    def score_terms(self, factor: Array) -> Terms:
        """The score residuals of Lin and Wei (1989), which hold each row's part in the risk sets."""
        expected, (of_all, of_dying) = self._expected * factor[:, None], self.slopes
        level = np.concatenate([np.zeros_like(expected), -expected])
        per_risk = self.by_slot(of_all * factor[:, None], of_dying * factor[:, None])
        return Terms(level, per_risk, -level[:, 0], -self.exposure(factor))

    def log_likelihood(self) -> float:
        """The partial one, up to a constant. Only the plain fit has one."""
        events, met = self.events.sums, self.events.sums[:, 0] != 0
        assert self.setting.risk.coefficients is not None
        against = events[met, 0] @ (np.log(self.at_risk[met, 0]) - self.means.log_u[met])
        return float(events.sum(axis=0) @ self.setting.risk.coefficients - against)


@frozen
class _SlotSums(Sums):
    risk: Array | None = None
    noise: Array | float = 0.0
    noise_by_column: Array | float = 0.0
    events: Array | None = None
    weight: Array | None = None
    highest: Largest | None = None
    bases: Stats = field(default_factory=dict)
    tied: Array | None = None


def _tied_events(setting: Setting, shard: Shard) -> Array:
    """By period: the linked events that have any weight."""
    marks, has_weight = setting.timeline.marks_of_rows(shard), setting.informed.weighted(shard, shard.weight) > 0
    exits = marks.slot.take(marks.runs.starts)
    return np.bincount(exits, has_weight, marks.slots)[len(setting.timeline.grid) :]


def _added(tables: Iterator[Array]) -> Array:
    """In place, as each is about as large as the shard."""
    return reduce(iadd, tables)


def _of_pairings(pairings: list[Pairing], with_events: bool) -> _SlotSums:
    if not pairings:
        return _SlotSums()
    return _SlotSums(
        risk=_added(pairing.risk_by_slot() for pairing in pairings),
        noise=sum(pairing.noise_by_slot() for pairing in pairings),
        noise_by_column=sum(pairing.noise_by_column() for pairing in pairings),
        events=_added(pairing.events_by_period() for pairing in pairings) if with_events else None,
        weight=_added(pairing.weight_by_slot() for pairing in pairings) if with_events else None,
    )


def _of_pool(marks: Marks, sums: GroupSums, with_events: bool) -> _SlotSums:
    """The same for a pool that spans shards. Its marks are many, so they meet its sums once, on the driver."""
    assert sums.noise is not None
    return _SlotSums(
        risk=marks.by_slot(sums.by_risk),
        noise=marks.by_slot(sums.noise[:, 0]),
        noise_by_column=marks.absolute_sums @ sums.noise,
        events=marks.of_events.by_slot(sums.plain) if with_events else None,
        weight=marks.by_slot(sums.plain[:, 0]) if with_events else None,
    )


def _sums(setting: Setting, with_events: bool, shard: Shard) -> _SlotSums | None:
    if not shard.has_records:
        return None
    pairs = setting.informed.pairs(shard)
    pairings = setting.pairings(pairs)
    if not pairings:
        return None
    pools = ((name, pairing) for name, pairing in pairings if name is not None)
    return replace(
        _of_pairings([pairing for name, pairing in pairings if name is None], with_events),
        highest=Largest(max(pairing.r.max(initial=0.0) for _, pairing in pairings)),
        bases=total({name: np.array(GroupSums.of(one)._replace(noise=one.noise_by_group()))} for name, one in pools),
        tied=_tied_events(setting, pairs.shard) if with_events and len(shard) and not shard.is_placebo else None,
    )


def risk_sets(setting: Setting, efron: bool, events: Events | None = None) -> Steps[RiskSets]:
    """One pass. `events` spares it their sums."""
    sums = yield from one_pass(partial(_sums, setting, events is None))
    grid = setting.timeline.grid
    assert sums
    for name, bases in sums.bases.items():
        sums += _of_pool(setting.pool_marks[name], GroupSums(*bases), events is None)
    assert sums.risk is not None and sums.highest
    if events is None:
        assert sums.events is not None and sums.weight is not None and sums.tied is not None
        events = Events(sums.events, sums.tied, grid.from_here_on(np.add(*np.split(sums.weight, 2))))
    leaving, dying = np.split(sums.risk, 2)
    at_risk = grid.from_here_on(leaving + dying)
    noise = np.zeros(2 * len(grid)) + sums.noise
    spread = np.sqrt(np.maximum(grid.from_here_on(np.add(*np.split(noise, 2))), 0))
    divisor = np.maximum(at_risk[:, 0], CLEAR_OF_NOISE * spread)
    # Before a stratum's first entry only rounding is at risk, and yet a decoy's event can fall there.
    divisor[(events.tied == 0) & (np.abs(at_risk[:, 0]) <= _ROUNDING * np.abs(at_risk[:, 0]).max())] = 0.0
    means = tied_means(events.tied if efron else np.ones(len(grid)), np.clip(ratio(dying[:, 0], divisor), 0, 1))
    by_column = np.zeros(at_risk.shape[1]) + sums.noise_by_column
    setting = replace(setting, pools=replace(setting.pools, bases=sums.bases))
    return RiskSets(
        setting, events, at_risk, dying, divisor, means, ratio(by_column, by_column[:1]), sums.highest.value
    )


def first_risk_sets(
    correction: Correction, problem: Problem, timeline: Timeline, risk: Risk, efron: bool
) -> Steps[RiskSets]:
    """On a timeline for which the correction has not gathered its sums yet."""
    setting = yield from Setting.gathered(correction, problem, timeline, risk)
    return (yield from risk_sets(setting, efron))
