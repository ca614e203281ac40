"""Where the link is the event: each group's totals, and whether the stated rates can be true of them."""

from functools import partial

import numpy as np

from linkspark.advice.rate.stated import audit_error
from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.linkage.events.rates import EventRates
from linkspark.linkage.events.stated import Outcomes, Reader, StatedEvents

MOST_GROUPS = 500
"""Each adds two stacked parameters, and needs enough rows for totals of its own."""
_TOO_MANY_GROUPS = (
    f"missed_rate and false_link_rate have over {MOST_GROUPS} distinct pairs of values. Each pair is a group, whose "
    "totals give the chance of a false link. Round the rates, or give them by band."
)
_SMALL_GROUP = 30
"""People. A smaller group may contradict true rates by chance."""
_SAME_TIME = 1e-6
"""As a share. It covers a time held in single precision."""
_FAR_BEYOND = 2
"""The mean planned end over the longest time. Someone without an event is followed to the end, so it is below 1."""
_MANY_LEFT_EARLY = 0.05
"""Of those with no linked event. The bias in a rate is about this, times the missed rate, times the risk."""


@frozen
class _FollowUp(Sums):
    """Mostly counts of rows, by how their time stands to follow_up_end."""

    empty: int
    beyond: int
    left_early: int
    without_event: int
    with_event: int
    ends_at_event: int
    longest: Largest
    planned: float
    """The sum of follow_up_end over the rows with an event."""


@frozen
class _Totals(Sums):
    groups: dict[tuple[float, float], Array]
    """By the two rates: linked events, people and time at risk."""
    neither_0_nor_1: int
    follow_up: _FollowUp | None


def learn_event_rates(
    shards: ShardSet, stated: StatedEvents, read: Reader, may_be_counts: bool
) -> tuple[EventRates, list[str]]:
    """In one pass, with warnings. Responses are counts if they may be, and any is other than 0 or 1."""
    sums = shards.sum(partial(_totals, stated, read))
    if len(sums.groups) > MOST_GROUPS:
        raise InputError(_TOO_MANY_GROUPS)
    pairs = sorted(sums.groups)
    missed, false_share = np.array(pairs).T
    linked, people, exposure = np.array([sums.groups[pair] for pair in pairs]).T
    are_counts = may_be_counts and bool(sums.neither_0_nor_1)
    if not linked.any():
        raise InputError("No row has a linked event, so missed_rate and false_link_rate have nothing to describe.")
    warnings = _check_follow_up(sums.follow_up, are_counts) if sums.follow_up else []
    rates = EventRates(
        stated,
        read,
        missed + 1j * false_share,
        missed,
        false_share,
        linked,
        exposure if are_counts else people,
        are_counts,
        _audit_errors(stated, missed, false_share),
    )
    if reason := contradiction(rates):
        raise InputError(reason)
    return rates, warnings


def _totals(stated: StatedEvents, read: Reader, shard: Shard) -> _Totals | None:
    if not len(shard):
        return None
    outcomes = read(shard)
    groups, group = np.unique(stated.groups(shard), return_inverse=True)
    if len(groups) > MOST_GROUPS:
        raise InputError(_TOO_MANY_GROUPS)
    summed = (outcomes.linked, 1.0, 1.0 if outcomes.time is None else outcomes.time)
    totals = np.column_stack([np.bincount(group, outcomes.people * values) for values in summed])
    return _Totals(
        groups={(float(key.real), float(key.imag)): row for key, row in zip(groups, totals, strict=True)},
        neither_0_nor_1=int(np.sum((outcomes.linked != 0) & (outcomes.linked != 1))),
        follow_up=None if stated.follow_up_end is None else _follow_up_counts(outcomes, stated.stated_ends(shard)),
    )


def _follow_up_counts(outcomes: Outcomes, ends: Array) -> _FollowUp:
    assert outcomes.time is not None
    has_event, slack = outcomes.linked > 0, _SAME_TIME * np.abs(outcomes.time)
    return _FollowUp(
        empty=int(np.sum(has_event & ~np.isfinite(ends))),
        beyond=int(np.sum(outcomes.time > ends + slack)),
        left_early=int(np.sum(~has_event & (outcomes.time < ends - slack))),
        without_event=int(np.sum(~has_event)),
        with_event=int(np.sum(has_event)),
        ends_at_event=int(np.sum(has_event & (outcomes.time >= ends - slack))),
        longest=Largest(outcomes.time.max()),
        planned=ends[has_event].sum(),
    )


def _check_follow_up(rows: _FollowUp, are_counts: bool) -> list[str]:
    refusals = {
        "follow_up_end is for an event that ends follow-up, so the response must be 0 or 1, and not a count.": (
            are_counts
        ),
        f"follow_up_end is empty in {rows.empty:,} rows with a linked event. Each needs the time at which its "
        "follow-up would have ended with no event.": rows.empty,
        f"In {rows.beyond:,} rows the time at risk runs past follow_up_end. It must be on the scale of the time, "
        "and no earlier than it.": rows.beyond,
        "follow_up_end equals the time of every linked event. It must be when follow-up would have ended without it.": (
            rows.ends_at_event == rows.with_event > 1
        ),
        "follow_up_end lies far beyond the longest follow-up. It must be on the scale of the time: a length if that "
        "is one, and in the same unit.": (
            rows.without_event and rows.planned > _FAR_BEYOND * rows.longest.value * rows.with_event
        ),
    }
    for message, holds in refusals.items():
        if holds:
            raise InputError(message)
    if rows.left_early <= _MANY_LEFT_EARLY * rows.without_event:
        return []
    return [
        f"{rows.left_early / rows.without_event:.0%} of the rows with no linked event leave before their "
        "follow_up_end. If people whose event was missed can leave early too, their time at risk is over-corrected. "
        "Give each person's own end, as a column."
    ]


def _audit_errors(stated: StatedEvents, missed: Array, false_share: Array) -> tuple[Array, Array] | None:
    """A rate that was not given was not audited."""
    if not (size := stated.audit_size):
        return None
    return (
        audit_error(missed, size) * (stated.missed_rate is not None),
        audit_error(false_share, size) * (stated.false_link_rate is not None),
    )


def contradiction(rates: EventRates) -> str | None:
    """Why the rates cannot be true of this file. It names no group, since a rate may be one record's."""
    if max(rates.missed.max(), rates.false_share.max()) >= 1:
        return "missed_rate and false_link_rate are shares, and must be below 1."
    if rates.are_counts:
        return None
    has_errors = (rates.missed > 0) | (rates.false_share > 0)
    faults = {
        "they imply that everyone has a true event, or that there are more true events than people": (
            rates.true_events >= rates.exposure
        ),
        "they imply that someone with no event is at least as likely to be linked as someone with one": (
            rates.linked >= (1 - rates.missed) * rates.exposure
        ),
    }
    for fault, groups in faults.items():
        if (broken := groups & has_errors).any():
            where = f"in {broken.sum()} of the {len(broken)} groups" if len(broken) > 1 else "in this file"
            return f"missed_rate and false_link_rate contradict the data: {where} {fault}. {_remedy(rates, broken)}"
    return None


def _remedy(rates: EventRates, broken: Array) -> str:
    if (rates.linked == rates.exposure).all():
        return "Every row has a linked event. People with no link need a row too, with 0 as their event."
    if len(broken) > 1 and (rates.exposure[broken] < _SMALL_GROUP).all():
        return (
            f"Those groups have under {_SMALL_GROUP} people each, so it may be chance. Give them a larger one's rates."
        )
    return "missed_rate is a share of the true events, and false_link_rate of the linked ones. Neither is of all rows."
