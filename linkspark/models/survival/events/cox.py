"""The spells that stand for a person's true follow-up, where the link is the event. `rates` gives their weights.

They are the linked event, no event up to the planned end, and a false event at any time before that end. For hazard
ratios, all three stop at the person's horizon.

A linked event has a negative weight from its time to its planned end, which makes late risk sets noisy, and
`risk_sets` gives those less weight. The noise is judged at the plain fit's hazard ratios, so that it stays fixed and
the Jacobian is exact.
"""

from functools import partial

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.pairs import SignedPairs
from linkspark.inference.passes import remembered
from linkspark.linkage.events.stated import Outcomes
from linkspark.models.survival.cox.marks import Marks, one_each
from linkspark.models.survival.cox.pairings import Pairing, Risk, Spells, Timeline
from linkspark.models.survival.events.nodes import WithFalseEvents
from linkspark.models.survival.time_grid import rounded


def read_follow_up(shard: Shard) -> Outcomes:
    return Outcomes(1.0 * shard.spell.event, shard.weight, shard.spell.time)


def _ends(timeline: Timeline, shard: Shard, linked: Spells, times: Array) -> tuple[Array, Array]:
    """The knots of the planned end, and of where follow-up stops. Curves have no model, and so no horizons."""

    def of_planned_ends() -> Array:
        knots, chosen = linked.exit.copy(), np.flatnonzero(linked.event)
        knots[chosen] = timeline.grid.knots(rounded(times.take(chosen)))
        return knots

    planned, horizons = timeline.shared(shard, "planned ends", of_planned_ends), timeline.event_horizons
    return planned, horizons.stops(shard, timeline.grid, planned) if horizons else planned


@frozen
class _Places:
    """By row: where its spells lie on a timeline. The fits of a pass that have the same horizons share them."""

    rows: Segments
    linked_event: Array
    no_event: Array
    event_at_stop: Array
    entry: Array | None
    """These four are slots."""
    first: Array
    last: Array
    """The nodes of the entry and of the stop."""
    per_time: Array
    """One over the time from the first node to that of the planned end, or zero if they are the same."""
    seen: Array
    """The time from the first node to the last."""
    ends_in_time: Array
    """Whether the linked exit comes no later than the stop."""
    noisy_periods: tuple[Array, Array]
    squared_risk: Array | float

    @classmethod
    def of(cls, timeline: Timeline, shard: Shard, planned_times: Array) -> "_Places":
        strata, linked, nodes = timeline.strata(shard.base), timeline.spells(shard), timeline.nodes
        planned, stop = _ends(timeline, shard, linked, planned_times)
        first, last, final = (nodes.at(strata, knots) for knots in (linked.entry, stop, planned))
        span, seen = (nodes.times.take(node) - nodes.times.take(first) for node in (final, last))
        with_event = linked._replace(event=np.ones(len(shard), bool))
        linked_event, entry = timeline.slots_of(with_event, strata)
        at_exit, at_stop = (timeline.grid.periods(strata, knots).astype(np.intp) for knots in (linked.exit, stop))
        return cls(
            rows=one_each(len(shard)),
            linked_event=linked_event,
            no_event=at_stop,
            event_at_stop=timeline.slots_of(with_event._replace(exit=stop), strata)[0],
            entry=entry,
            first=first,
            last=last,
            per_time=ratio(1.0, span),
            seen=seen,
            ends_in_time=linked.exit <= stop,
            noisy_periods=(at_exit, at_stop),
            squared_risk=timeline.event_horizons.risk.of(shard.base) ** 2 if timeline.event_horizons else 1.0,
        )


def with_unseen_outcomes(pairs: SignedPairs, timeline: Timeline, risk: Risk) -> Pairing:
    """All three spells in one pairing, as they share their base record."""
    shard, (censored, spread), nodes = pairs.shard, pairs.on_own_base, timeline.nodes
    make = partial(_Places.of, timeline, shard, censored.rows.spell.time)
    at = remembered(shard, f"places on {id(timeline)}", timeline, make)
    # An event after the stop is no event up to it. A follow-up that holds no node has its false event at its end.
    event, whole = pairs.own * at.ends_in_time, pairs.own + censored.weight + spread.weight
    density, at_end = spread.weight * at.per_time, spread.weight * (at.per_time == 0)
    no_event = whole - event - at_end - density * at.seen
    weights, slots = [event, no_event], [at.linked_event, at.no_event]
    if at_end.any():
        weights, slots = [*weights, at_end], [*slots, at.event_at_stop]
    densities, ends = [density], [at.last]
    if at.entry is not None:
        weights, slots = [*weights, -whole], [*slots, at.entry]
        densities, ends = [density, -density], [at.last, at.first]
    return WithFalseEvents(
        shard.base,
        shard.weight,
        Marks.side_by_side(weights, slots, at.rows, timeline.slots),
        risk,
        noise=event * (event - whole) * at.squared_risk * shard.weight,
        nodes=nodes,
        spread=Marks.side_by_side(densities, ends, at.rows, len(nodes.periods)) if density.any() else None,
        noisy_periods=at.noisy_periods,
    )
