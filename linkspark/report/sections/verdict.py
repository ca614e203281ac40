"""What both the summary and the page say first: whether the estimates are corrected, and by what rate."""

import re
from collections.abc import Mapping
from typing import Any

from linkspark.advice.wording import NO_LINK_CAN_BE_WRONG, how_known
from linkspark.frozen import frozen
from linkspark.methods.catalogue import METHODS
from linkspark.methods.method import Assumes
from linkspark.report.fitted import Model
from linkspark.report.formats import percent
from linkspark.report.sections import events

_CLEARLY_ABOVE_ZERO = 2.5
"""Standard errors, below which a count of wrong links would claim more than is known."""
_SAME_WHEN_SHOWN = 0.0005
"""Rates are shown to a tenth of a point."""
_DOUBT_LONE_ROWS = ("stray_share", "link_probability", "pairs", "audit", "agree_on", "linked_on", "placebo")
"""With one of these settings, a row that is alone in its block may still be wrong, whether or not it was tested."""
_WITHDRAWN_CLAIMS = re.compile(
    r", (which|and) needs only the mean model( and the linkage information given)?|, which mismatches cannot bias"
)
"""The first release stored these in its reasons and warnings. They do not hold on real files."""


def is_first_release(model: Model) -> bool:
    """Its models judged every method by the fit to block totals, and do not say whether they are corrected."""
    return "corrected" not in model


def without_withdrawn_claims(text: str) -> str:
    text = text.replace("a method that needs only the mean model", "a method that assumes less")
    return _WITHDRAWN_CLAIMS.sub("", text)


def about(method: str, model: Model) -> str:
    """Empty for a method that was fitted elsewhere and is not in this installation's table."""
    if model.get("events"):
        return events.ABOUT.get(method, "")
    return METHODS[method].about if method in METHODS else ""


@frozen
class Rate:
    share: float
    """Wrong links, as a share of all rows used."""
    std_error: float | None
    """Zero for a rate that was stated, and None if it could not be worked out."""
    origin: str
    as_stated: float | None
    """The setting, where it differs from `share` by counting only the rows that can be wrong."""
    is_own_estimate: bool
    """Whether a method estimated it along with its coefficients."""

    @property
    def is_clearly_above_zero(self) -> bool:
        return self.std_error is not None and self.share > _CLEARLY_ABOVE_ZERO * self.std_error

    @property
    def provenance(self) -> str:
        origin = f"It comes from {self.origin}"
        if self.as_stated is not None:
            origin += f" ({percent(self.as_stated)} of the rows that can be wrong)"
        if self.std_error is None:
            return f"{origin}, and its standard error is not known."
        if self.std_error:
            return f"{origin}, with a standard error of {percent(self.std_error)}."
        return f"{origin}, and is taken as exact."


@frozen
class Verdict:
    corrected: bool
    nothing_to_correct: bool
    """No link can be wrong, or the rate that was given is zero."""
    reason: str
    rate: Rate | None
    stated_rate: float | str | None
    """The setting `mismatch_rate`, if it states one. A first-release model holds such a rate nowhere else."""

    @classmethod
    def of(cls, model: Model) -> "Verdict":
        method = METHODS.get(model["recommended"])
        corrected = model.get("corrected", method is None or method.assumes is not Assumes.NO_MISMATCHES)
        rate, setting = _rate(model), model["settings"].get("mismatch_rate")
        return cls(
            corrected=corrected,
            nothing_to_correct=not corrected and _no_link_is_wrong(model, rate),
            reason=without_withdrawn_claims(model["reason"]),
            rate=rate,
            stated_rate=setting if is_first_release(model) and setting != "estimate" else None,
        )


def _no_link_is_wrong(model: Model, rate: Rate | None) -> bool:
    if rate:
        return rate.share == 0 and rate.std_error == 0
    if model["reason"] == NO_LINK_CAN_BE_WRONG:
        return True
    none_tested = (model.get("links") or {}).get("tested") == 0
    return none_tested and not any(map(model["settings"].get, _DOUBT_LONE_ROWS))


def _rate(model: Model) -> Rate | None:
    stored: Mapping[str, Any] | None = model.get("mismatch_rate")
    if not stored:
        return None
    share, source, setting = stored["estimate"], stored["source"], model["settings"].get("mismatch_rate")
    origin = how_known(source)
    if source == "moments" and is_first_release(model):  # It never checked that block-mates were unrelated.
        origin = "how responses follow fitted values within blocks"
    is_stated = source == "mismatch_rate" and isinstance(setting, float)
    differs = is_stated and abs(setting - share) > _SAME_WHEN_SHOWN
    return Rate(share, stored["std_error"], origin, setting if differs else None, source in METHODS)


def flagging_rule(links: Mapping[str, Any]) -> str | None:
    """The end of a sentence on how links were flagged. None where none could be, for want of a rate."""
    rule, flagged_by = links["flagging"], links.get("flagged_by", "p_value")
    if flagged_by is None:
        return None
    if "fdr" in rule:
        judge = "against decoys" if flagged_by == "decoys" else "by their p-values"
        return f"{judge}, at a false discovery rate of {100 * rule['fdr']:g}%"
    return f"for a p-value of {rule['threshold']:g} or less" if "threshold" in rule else "for the smallest p-values"
