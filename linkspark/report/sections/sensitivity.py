"""How the answer moves with the assumed rate and with the share of strays, in words and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.models.model import is_intercept
from linkspark.report.fitted import Model
from linkspark.report.formats import MISSING, clip, estimate, known, percent

_NAMED_IN_BRIEF = 3
_TERM_IN_BRIEF = 40
"""Characters."""


@frozen
class Curve:
    """Fits under a series of assumptions. The matrices have a row for each fit and a column for each term."""

    rates: Array
    stray_shares: Array
    estimates: Array
    std_errors: Array
    margins: Array
    """Half the width of the 95% intervals."""

    @classmethod
    def of(cls, points: Sequence[Mapping[str, Any]], terms: int) -> "Curve":
        def gathered(key: str) -> Array:
            return np.array([point[key] for point in points], float)

        estimates = gathered("estimates").reshape(len(points), terms)
        errors = gathered("std_errors").reshape(len(points), terms)
        margins = gathered("critical_value")[:, None] * errors
        return cls(gathered("rate"), gathered("stray_share"), estimates, errors, margins)

    def __len__(self) -> int:
        return len(self.rates)

    def moves(self) -> Array:
        """By term: the range of its estimates, in the standard errors of the first fit."""
        with np.errstate(all="ignore"):
            return np.ptp(self.estimates, axis=0) / self.std_errors[0]


@frozen
class Change:
    """Where a term's 95% interval comes to hold zero, or ceases to."""

    term: str
    rate: float
    before: str
    after: str


@frozen
class Sensitivity:
    terms: Sequence[str]
    upper_bound: float
    rate_in_use: float | None
    over_rate: Curve
    over_stray_share: Curve
    unsolved_rates: Sequence[float]
    changes: Sequence[Change]
    """The nearest to the rate in use comes first."""

    @classmethod
    def of(cls, model: Model) -> "Sensitivity | None":
        """None if it was not computed, or if no rate but zero is possible."""
        stored, terms = model.get("sensitivity"), model["terms"]
        if not stored or not (stored["upper_bound"] or stored["rate_in_use"]):
            return None
        changes = [
            Change(term, change["rate"], change["from"], change["to"])
            for term, change in stored["changes"].items()
            if known(change["rate"])
        ]
        start = stored["rate_in_use"] or 0.0
        return cls(
            terms=terms,
            upper_bound=stored["upper_bound"],
            rate_in_use=stored["rate_in_use"],
            over_rate=Curve.of(stored["over_rate"], len(terms)),
            over_stray_share=Curve.of(stored.get("over_stray_share") or [], len(terms)),
            unsolved_rates=stored["unsolved_rates"],
            changes=sorted(changes, key=lambda change: abs(change.rate - start)),
        )

    @property
    def has_curve(self) -> bool:
        return len(self.over_rate) > 1

    @property
    def bound(self) -> str:
        return f"The responses allow a rate of up to {percent(self.upper_bound)} among the rows that can be wrong."

    @property
    def finding(self) -> str:
        """It speaks only of the rates that were solved, which may stop short of the bound."""
        if not self.has_curve:
            return "Too few of the assumed rates gave a fit to show how the answer moves."
        low, high = self.over_rate.rates[[0, -1]]
        span = f"at rates from {percent(low) if low else 0} to {percent(high)}"
        if not self.changes:
            return f"No conclusion changes {span}."
        return f"The conclusion changes for {len(self.changes):,} of {len(self.terms):,} terms {span}."

    @property
    def nearest_changes(self) -> str:
        named = [
            f"{clip(change.term, _TERM_IN_BRIEF)} becomes {change.after} at {percent(change.rate)}"
            for change in self.changes[:_NAMED_IN_BRIEF]
        ]
        return "; ".join(named)

    @property
    def unsolved(self) -> str:
        return ", ".join(map(percent, self.unsolved_rates))

    @property
    def largest_move(self) -> str:
        """An effect may keep its sign and still change much in size."""
        curve = self.over_rate
        if (position := self._most_moved(curve)) is None:
            return ""
        first, last = (estimate(beta, curve.std_errors[0, position]) for beta in curve.estimates[[0, -1], position])
        return f"Over those rates, {self._brief_name(position)} moves most: from {first} to {last}."

    @property
    def largest_stray_move(self) -> str:
        curve = self.over_stray_share
        if (position := self._most_moved(curve)) is None:
            return ""
        low, high = curve.stray_shares[[0, -1]]
        return (
            f"Over stray_share from {low:.3g} to {high:.3g}, {self._brief_name(position)} moves most: "
            f"by {curve.moves()[position]:,.1f} standard errors."
        )

    def _most_moved(self, curve: Curve) -> int | None:
        """The position of a slope, if there is one and a curve to move along."""
        if len(curve) < 2:
            return None
        moves = curve.moves()
        counted = np.isfinite(moves) & ~np.array(list(map(is_intercept, self.terms)))
        return int(np.argmax(np.where(counted, moves, -1))) if counted.any() else None

    def _brief_name(self, position: int) -> str:
        return clip(self.terms[position], _TERM_IN_BRIEF)

    def stray_rows(self, positions: Sequence[int]) -> list[tuple[str, list[tuple[str, str]]]]:
        """By term: its estimate and interval at each share of strays."""
        curve = self.over_stray_share
        rows = []
        for position in positions:
            fits = zip(*(part[:, position] for part in (curve.estimates, curve.std_errors, curve.margins)), strict=True)
            rows.append((self.terms[position], [_with_interval(*fit) for fit in fits]))
        return rows


def _with_interval(beta: float, error: float, margin: float) -> tuple[str, str]:
    interval = f"{estimate(beta - margin, error)} to {estimate(beta + margin, error)}"
    return estimate(beta, error), interval if known(beta + margin) else MISSING
