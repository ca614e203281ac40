"""The spells that stand for a person's true follow-up, where the link is the event. `rates` gives their weights.

They are the linked event, no event up to the planned end, and a false event at any time before that end. For hazard
ratios, all three stop at the person's horizon.

A linked event has a negative weight from its time to its planned end, which makes late risk sets noisy, and
`risk_sets` gives those less weight. The noise is judged at the plain fit's hazard ratios, so that it stays fixed and
the Jacobian is exact.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from linkspark.arrays import Array, Matrix, cross, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats
from linkspark.inference.passes import Steps
from linkspark.inference.problem import Problem
from linkspark.linkage.events.rates import NUDGE, EventRates, Shares
from linkspark.linkage.events.stated import Outcomes
from linkspark.models.survival.cox.corrections import Correction, Setting
from linkspark.models.survival.cox.pairings import Pairing, Spells, Terms, Timeline, own_rows
from linkspark.models.survival.events.horizons import CoxHorizons, hazard_limits, horizon_details
from linkspark.models.survival.events.nodes import Nodes, WithFalseEvents
from linkspark.prepare.time_grid import rounded


def read_follow_up(shard: Shard) -> Outcomes:
    return Outcomes(1.0 * shard.spell.event, shard.weight, shard.spell.time)


def _marks(timeline: Timeline, strata: Array, linked: Spells, spells: list[tuple[Array, Array, bool]]) -> Matrix:
    """Each row has all of `spells`: a share of its weight, an exit, and whether that is an event."""
    (shares, exits, are_events), each = zip(*spells, strict=True), len(spells)
    weight = (np.column_stack(shares) * linked.weight[:, None]).ravel()
    entry = None if linked.entry is None else np.repeat(linked.entry, each)
    in_runs = Spells(weight, entry, np.column_stack(exits).ravel(), np.tile(are_events, len(strata)))
    return timeline.marks(in_runs, np.repeat(strata, each), np.arange(len(strata) + 1) * each)


@dataclass(frozen=True)
class ForEvents(Correction):
    rates: EventRates
    horizons: CoxHorizons | None = None
    stacks_in_hazards = True

    @property
    def stacked(self) -> EventRates | None:
        return self.rates if self.rates.has_error else None

    def details(self) -> dict[str, Any]:
        return horizon_details(self.rates)

    def gather(self, problem: Problem, timeline: Timeline) -> Steps[Any]:
        yield from ()
        return Nodes.of(timeline.grid)

    def _horizons(self, setting: Setting) -> CoxHorizons | None:
        """Curves have no model, and so no horizons."""
        return None if setting.risk.coefficients is None else self.horizons

    def _ends(self, setting: Setting, shard: Shard, linked: Spells) -> tuple[Array, Array]:
        """The knots of the planned end, and of where follow-up stops."""
        grid, planned = setting.timeline.grid, linked.exit.copy()
        times = self.rates.stated.planned_ends(shard, read_follow_up(shard))
        planned[linked.event] = grid.knots(rounded(times[linked.event]))
        if not (plain := self._horizons(setting)):
            return planned, planned
        horizons = plain.times(shard, hazard_limits(self.rates, shard))
        stop, is_cut = planned.copy(), horizons < times
        stop[is_cut] = grid.knots(horizons[is_cut])
        return planned, stop

    def _pairing(self, setting: Setting, shard: Shard, shares: Shares) -> Pairing:
        timeline, rows, nodes = setting.timeline, own_rows(shard), setting.known
        strata, linked = timeline.strata(rows), timeline.spells(shard)
        planned, stop = self._ends(setting, shard, linked)
        first, last, final = (nodes.at(strata, knots) for knots in (linked.entry, stop, planned))
        span, seen = (nodes.times[node] - nodes.times[first] for node in (final, last))
        # An event after the stop is no event up to it. A follow-up that holds no node has its false event at its end.
        event = shares.linked_event * (linked.exit <= stop)
        density, at_end = ratio(shares.false_event, span), shares.false_event * (span == 0)
        no_event = sum(shares) - event - at_end - density * seen
        spells = [(event, linked.exit, True), (no_event, stop, False), (at_end, stop, True)]
        marks = _marks(timeline, strata, linked, spells)
        if linked.entry is not None:  # The events that are spread enter late too.
            marks -= _marks(timeline, strata, linked._replace(entry=None), [(density * seen, linked.entry, False)])
        weight = setting.analysis_weight(shard)
        size = weight * plain.risk.of(rows) if (plain := self._horizons(setting)) else weight
        return WithFalseEvents(
            rows,
            weight,
            marks,
            setting.risk,
            noise=event * (event - 1) * size**2 * linked.weight,
            nodes=nodes,
            density=density * linked.weight,
            first=first,
            last=last,
            noisy_cells=(timeline.grid.cells(strata, linked.exit), timeline.grid.cells(strata, stop)),
        )

    def pairings(self, setting: Setting, shard: Shard) -> tuple[list[Pairing], Stats]:
        if not len(shard):
            return [], {}
        return [self._pairing(setting, shard, self.rates.shares(shard, read_follow_up(shard)))], {}

    def slope(self, setting: Setting, terms: Terms, shard: Shard) -> Array:
        """The terms are linear in the shares. Without an audit m has no error, and needs no slope."""
        rates, outcomes = self.rates, read_follow_up(shard)
        shares, groups = np.array(rates.shares(shard, outcomes)), rates.by_group(shard)

        def toward(nudged: EventRates) -> Array:
            change = Shares(*(np.array(nudged.shares(shard, outcomes)) - shares) / NUDGE)
            return cross(self._pairing(setting, shard, change).terms_by_row(terms), groups)

        in_missed, in_false_chance = rates.nudged()
        slope = toward(in_false_chance)
        return np.hstack([toward(in_missed) if rates.audit_errors else 0 * slope, slope])
