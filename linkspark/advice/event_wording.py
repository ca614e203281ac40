"""What fits and tables both say where the link is the event."""

from linkspark.linkage.events.rates import EventRates

TIME_TAKEN_AS_RIGHT = (
    "The time at risk is taken as right. If it stops at the linked event, a missed event stays at risk too long and a "
    "false link not long enough. To correct that too, give follow_up_end."
)
BLOCKS_UNUSED = (
    "block_by plays no part in the correction. For rates that differ by group, give missed_rate and false_link_rate "
    "as columns."
)


def rates_in_words(rates: EventRates) -> str:
    (missed, _), (false_share, _) = rates.overall()
    over = f", over {len(rates.groups):,} groups with rates of their own" if len(rates.groups) > 1 else ""
    return f"{missed:.1%} of true events were not linked, and {false_share:.1%} of linked events are false{over}"


def assumption(rates: EventRates) -> str:
    within = "within each group" if len(rates.groups) > 1 else "over the whole file"
    if not rates.false_share.any():
        return f"It assumes that, {within}, true events are missed at random, and that no link is false."
    fall = "on people with no true event"
    if rates.are_counts:
        fall = "on all rows, in proportion to any exposure"
    elif rates.stated.follow_up_end is not None:
        fall += ", at any time of their planned follow-up with the same chance"
    return f"It assumes that, {within}, true events are missed at random, and false links fall at random {fall}."


def cautions(rates: EventRates, has_exposure: bool, has_blocks: bool) -> list[str]:
    conditions = {
        TIME_TAKEN_AS_RIGHT: has_exposure and not rates.are_counts and rates.stated.follow_up_end is None,
        BLOCKS_UNUSED: has_blocks,
    }
    return [message for message, holds in conditions.items() if holds]
