"""The spells that stand for a person's true follow-up, where the link is the event. `rates` gives their weights.

They are the linked event, no event up to the planned end, and a false event at any time before that end. For hazard
ratios, all three stop at the person's horizon.

A linked event has a negative weight from its time to its planned end, which makes late risk sets noisy, and
`risk_sets` gives those less weight. The noise is judged at the plain fit's hazard ratios, so that it stays fixed and
the Jacobian is exact.
"""

import numpy as np

from linkspark.arrays import Array, Matrix, ratio
from linkspark.engine.shard import Shard
from linkspark.inference.pairs import SignedPairs
from linkspark.inference.passes import remembered
from linkspark.linkage.events.stated import Outcomes
from linkspark.models.survival.cox.pairings import Pairing, Risk, Spells, Timeline
from linkspark.models.survival.events.nodes import WithFalseEvents
from linkspark.models.survival.time_grid import rounded


def read_follow_up(shard: Shard) -> Outcomes:
    return Outcomes(1.0 * shard.spell.event, shard.weight, shard.spell.time)


def _marks(timeline: Timeline, strata: Array, linked: Spells, spells: list[tuple[Array, Array, bool]]) -> Matrix:
    """Each row has all of `spells`: a share of its weight, an exit, and whether that is an event."""
    (shares, exits, are_events), each = zip(*spells, strict=True), len(spells)
    weight = (np.column_stack(shares) * linked.weight[:, None]).ravel()
    entry = None if linked.entry is None else np.repeat(linked.entry, each)
    in_runs = Spells(weight, entry, np.column_stack(exits).ravel(), np.tile(are_events, len(strata)))
    return timeline.marks(in_runs, np.repeat(strata, each), np.arange(len(strata) + 1) * each)


def _ends(timeline: Timeline, shard: Shard, linked: Spells, times: Array) -> tuple[Array, Array]:
    """The knots of the planned end, and of where follow-up stops. Curves have no model, and so no horizons."""

    def with_times(knots: Array, chosen: Array, new_times: Array) -> Array:
        knots = knots.copy()
        knots[chosen] = timeline.grid.knots(new_times[chosen])
        return knots

    # Every fit of a pass has the same planned ends.
    planned = remembered(shard, "planned", timeline.grid, lambda: with_times(linked.exit, linked.event, rounded(times)))
    if not (horizons := timeline.event_horizons):
        return planned, planned

    def stops() -> Array:
        at = horizons.times(shard)
        return with_times(planned, at < times, at)

    return planned, remembered(shard, "stops", timeline, stops)


def with_unseen_outcomes(pairs: SignedPairs, timeline: Timeline, risk: Risk) -> Pairing:
    """All three spells in one pairing, as they share their base record."""
    shard, (censored, spread), nodes = pairs.shard, pairs.on_own_base, timeline.nodes
    strata, linked = timeline.strata(shard.base), timeline.spells(shard)
    planned, stop = _ends(timeline, shard, linked, censored.rows.spell.time)
    first, last, final = (nodes.at(strata, knots) for knots in (linked.entry, stop, planned))
    span, seen = (nodes.times[node] - nodes.times[first] for node in (final, last))
    # An event after the stop is no event up to it. A follow-up that holds no node has its false event at its end.
    event, whole = pairs.own * (linked.exit <= stop), pairs.own + censored.weight + spread.weight
    density, at_end = ratio(spread.weight, span), spread.weight * (span == 0)
    no_event = whole - event - at_end - density * seen
    marks = _marks(
        timeline, strata, linked, [(event, linked.exit, True), (no_event, stop, False), (at_end, stop, True)]
    )
    if linked.entry is not None:  # The events that are spread enter late too.
        marks -= _marks(timeline, strata, linked._replace(entry=None), [(density * seen, linked.entry, False)])
    plain_risk = timeline.event_horizons.risk.of(shard.base) if timeline.event_horizons else 1.0
    return WithFalseEvents(
        shard.base,
        np.ones(len(shard)),
        marks,
        risk,
        noise=event * (event - whole) * plain_risk**2 * linked.weight,
        nodes=nodes,
        density=density * linked.weight,
        first=first,
        last=last,
        noisy_periods=(timeline.grid.periods(strata, linked.exit), timeline.grid.periods(strata, stop)),
    )
