"""A table in which the link is the event: its rates, and their error in its figures. See `methods.events.rates`."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from linkspark.advice import event_wording
from linkspark.advice.rate.events import learn_event_rates
from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.errors import InputError
from linkspark.linkage.events.rates import RATE_STEP, EventRates
from linkspark.linkage.events.stated import Outcomes
from linkspark.methods.workbench import Workbench
from linkspark.models.table.basis import Basis
from linkspark.models.table.layout import Layout
from linkspark.models.table.sums import Linearised, Tabulation, main_levers
from linkspark.read.values import FALSE_WORDS, TRUE_WORDS


def event_basis(bench: Workbench, tabulation: Tabulation, layout: Layout) -> Basis:
    stated, shards = bench.linkage.events, bench.prepared.shards
    assert stated
    if stated.follow_up_end is not None and not tabulation.has_exposure:
        raise InputError("follow_up_end corrects the time at risk, so the table needs that as exposure.")
    event_level = _event_level(layout) if layout.levels else None
    if not layout.levels and shards.sum(partial(_not_counts, tabulation.has_exposure))["rows"]:
        raise InputError(
            f"With missed_rate or false_link_rate, the response {layout.response!r} must be 0 or 1, or a count."
        )
    read = partial(_read, tabulation.has_exposure, event_level)
    rates, warnings = learn_event_rates(shards, stated, read, may_be_counts=not bench.prepared.has_trials)
    warnings += event_wording.cautions(rates, tabulation.has_exposure, bench.linkage.has_blocks)
    reason = f"The table is corrected: {event_wording.rates_in_words(rates)}. {event_wording.assumption(rates)}"
    return Basis(None, reason, warnings, events=rates, event_level=event_level)


def _event_level(layout: Layout) -> int:
    assert layout.levels
    labels = [label.lower() for label in layout.levels.labels[:-1]]
    is_event = [label in (*TRUE_WORDS, "1") for label in labels]
    if len(labels) != 2 or sum(is_event) != 1 or labels[is_event.index(False)] not in (*FALSE_WORDS, "0"):
        raise InputError(
            f"With missed_rate or false_link_rate, the response {layout.response!r} must say who has a linked event: "
            "two levels, which are 0 and 1, false and true, or no and yes."
        )
    return is_event.index(True)


def _read(has_exposure: bool, event_level: int | None, shard: Shard) -> Outcomes:
    if has_exposure:
        return Outcomes(shard.y, np.ones(len(shard)), shard.weight)
    return Outcomes(shard.y if event_level is None else 1.0 * (shard.y == event_level), shard.weight)


def _not_counts(has_exposure: bool, shard: Shard) -> Stats:
    events = shard.y if has_exposure else shard.y * shard.weight
    return {"rows": int(np.sum((events < 0) | ~np.isclose(events, events.round(), rtol=1e-12)))}


@dataclass(frozen=True)
class EventError:
    """How the figures move with the groups' rates."""

    rates: EventRates
    slope_in_false_chance: Matrix
    """By group and figure, without the cells that are a small part of their group."""
    by_audit: Matrix
    """By audit and figure: how far one standard error of the audit moves it."""

    @classmethod
    def of(cls, figures: Linearised, shards: ShardSet) -> "EventError":
        """It takes a pass."""
        rates, (cells, functions) = figures.tabulation.events, figures.centre.shape
        assert rates
        sums = shards.sum(partial(_slopes, figures))
        is_main = main_levers(sums["rows"], figures.tabulation.parents.shape[1]) != 0
        slope = sums["in_false_chance"] * is_main[:, np.repeat(np.arange(cells), functions)]
        moves = rates.audit_moves()
        moves = np.zeros((2 * len(rates.groups), 0)) if moves is None else moves
        by_audit = sparse.csr_array(moves.T) @ sparse.vstack([sums["in_missed"], sums["in_false_chance"]], format="csr")
        return cls(rates, sparse.csr_array(slope), by_audit)

    @property
    def audit_variance(self) -> Array:
        return np.asarray((self.by_audit * self.by_audit).sum(axis=0))

    def pull(self, shard: Shard) -> Matrix:
        """By row and figure: what the row does to it through its group's totals."""
        return self.rates.by_group(shard, self.rates.influence_on_false_chance(shard)) @ self.slope_in_false_chance


def _slopes(figures: Linearised, shard: Shard) -> Stats:
    tabulation, rates = figures.tabulation, figures.tabulation.events
    assert rates
    if not len(shard):
        return {}
    own, groups = figures.scores(shard).own, sparse.csr_array(rates.by_group(shard).T)
    in_missed, in_false_chance = (
        groups @ (replace(figures, tabulation=replace(tabulation, events=moved)).scores(shard).own - own) / RATE_STEP
        for moved in rates.changed()
    )
    rows = groups @ tabulation.members(shard.offset)
    return {"in_missed": in_missed, "in_false_chance": in_false_chance, "rows": rows}
