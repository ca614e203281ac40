"""Entry, exit and the end of follow-up must be on one scale: all dates, or all lengths of time."""

from collections.abc import Mapping

from linkspark.errors import InputError
from linkspark.formula.response import Response
from linkspark.prepare import roles
from linkspark.prepare.columns.conversion import Conversion
from linkspark.prepare.columns.time_scale import origins_in


def is_on_calendar(response: Response, columns: Mapping[str, Conversion]) -> bool:
    """Whether entry and exit are dates, so that they may well be negative."""
    parts = [response.parts[name] for name in ("entry", "time") if name in response.parts]
    return len(parts) == 2 and any(origins_in(part.tree, columns) for part in parts)


def check_follow_up(response: Response, columns: Mapping[str, Conversion], has_free_baseline: bool) -> tuple[str, ...]:
    """Refuses what cannot be meant, and gives warnings. Only a free baseline does not depend on where time starts."""
    _refuse_mixed_follow_up(response, columns)
    if has_free_baseline or not is_on_calendar(response, columns):
        return ()
    return (
        "Entry and exit are dates, so the Weibull hazard is a power of the time since 1970, which is seldom meant. "
        f"For the time since entry, write Surv({response.written('time')} - {response.written('entry')}, ...).",
    )


def _refuse_mixed_follow_up(response: Response, columns: Mapping[str, Conversion]) -> None:
    exit_name, origins = response.written("time"), origins_in(response.parts["time"].tree, columns)
    if origins and "entry" not in response.parts:
        raise InputError(
            f"The time {exit_name!r} is a date, and a date alone is not a follow-up time. Take the date of entry from "
            "it, as in Surv(end - start, died), or give both, as in Surv(start, end, died). If you did, one of the "
            "two was not read as dates: see date_format."
        )
    others = {}
    if "entry" in response.parts:
        others[f"the entry {response.written('entry')!r}"] = origins_in(response.parts["entry"].tree, columns)
    if end := columns.get(roles.FOLLOW_UP_END):
        others[f"follow_up_end {end.request.column!r}"] = float(end.holds_dates)
    for other, own in others.items():
        if origins is not None and own is not None and bool(origins) != bool(own):
            raise InputError(
                f"Of the time {exit_name!r} and {other}, one is a date and the other is not, so they are not on one "
                "scale. Make both dates, or both lengths of time. For dates held as numbers, see date_format."
            )
