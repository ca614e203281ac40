"""Where the link is the event: the two rates and their sensitivity grid, for the summary and the page."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from linkspark.frozen import frozen
from linkspark.methods.catalogue import PLAIN, REFERENCE
from linkspark.models.model import is_intercept
from linkspark.report.fitted import Model
from linkspark.report.formats import clip, count, estimate, percent

ABOUT = {
    PLAIN: "The usual fit, which takes a link for an event and no link for none.",
    REFERENCE: "Puts the missed events back and takes the false ones out, on average, and then fits as usual.",
}
_NAMED_IN_BRIEF, _TERM_IN_BRIEF = 3, 40


class Cell(NamedTuple):
    estimate: str
    error: str
    is_stated: bool
    differs: bool
    """Whether its conclusion is not the one at the stated rates."""


@frozen
class Grid:
    """The matrices have a row for each point and a column for each term. They are NaN where there is no solution."""

    terms: Sequence[str]
    points: Sequence[Mapping[str, Any]]
    estimates: np.ndarray
    std_errors: np.ndarray
    margins: np.ndarray
    """Half the width of the 95% intervals."""

    @classmethod
    def of(cls, points: Sequence[Mapping[str, Any]], terms: Sequence[str]) -> "Grid":
        estimates, errors = (
            np.array([point[key] or [None] * len(terms) for point in points], float)
            for key in ("estimates", "std_errors")
        )
        critical = np.array([point["critical_value"] for point in points], float)
        return cls(terms, points, estimates, errors, critical[:, None] * errors)

    def axis(self, rate: str) -> list[float]:
        return sorted({point[rate] for point in self.points})

    @property
    def solved(self) -> np.ndarray:
        return np.array([point["estimates"] is not None for point in self.points])

    @property
    def _anchor(self) -> int:
        """The point that the others are compared with: that of the stated rates or, failing that, of no errors."""
        return next((n for n, point in enumerate(self.points) if point["is_stated"] and self.solved[n]), 0)

    @property
    def differs(self) -> np.ndarray:
        conclusions = np.sign(self.estimates) * (np.abs(self.estimates) > self.margins)
        return (conclusions != conclusions[self._anchor]) & self.solved[:, None]

    @property
    def finding(self) -> str:
        if self.solved.sum() < 2:
            return "Too few of the assumed rates gave a fit to show how the answer moves."
        solved = [point for point, is_solved in zip(self.points, self.solved, strict=True) if is_solved]
        missed, false = (percent(max(point[rate] for point in solved)) for rate in ("missed_rate", "false_link_rate"))
        span = f"with up to {missed} of events missed and up to {false} of links false"
        changed = [clip(self.terms[n], _TERM_IN_BRIEF) for n in np.flatnonzero(self.differs.any(axis=0)).tolist()]
        if not changed:
            return f"No conclusion changes {span}."
        named = ", ".join(changed[:_NAMED_IN_BRIEF]) + (" and others" if changed[_NAMED_IN_BRIEF:] else "")
        return f"The conclusion changes for {len(changed):,} of {len(self.terms):,} terms {span}: {named}."

    @property
    def most_moved(self) -> int | None:
        """The position of the term that moves by the most standard errors. It is a slope, if there is one."""
        if self.solved.sum() < 2:
            return None
        with np.errstate(all="ignore"):
            moves = np.ptp(self.estimates[self.solved], axis=0) / self.std_errors[self._anchor]
        return int(np.argmax(np.where(np.isfinite(moves) & ~np.array(list(map(is_intercept, self.terms))), moves, -1)))

    @property
    def largest_move(self) -> str:
        if (term := self.most_moved) is None:
            return ""
        found, error = self.estimates[self.solved, term], self.std_errors[self._anchor, term]
        low, high = estimate(found.min(), error), estimate(found.max(), error)
        return f"Over those rates, {clip(self.terms[term], _TERM_IN_BRIEF)} moves most: from {low} to {high}."

    @property
    def unsolved(self) -> str:
        if self.solved.all():
            return ""
        return f"{np.sum(~self.solved)} of the {len(self.points)} pairs of rates contradict the data, or give no fit."

    def rows(self, term: int) -> list[tuple[float, list[Cell]]]:
        """By missed rate: a cell for each rate of false links."""
        error, differs = self.std_errors[self._anchor, term], self.differs[:, term]
        rows: dict[float, list[Cell]] = {}
        for n, point in enumerate(self.points):
            beta, own_error = (estimate(figures[n, term], error) for figures in (self.estimates, self.std_errors))
            cell = Cell(beta, own_error, point["is_stated"], differs[n])
            rows.setdefault(point["missed_rate"], []).append(cell)
        return list(rows.items())


@frozen
class Events:
    stored: Mapping[str, Any]
    settings: Mapping[str, Any]
    grid: Grid | None

    @classmethod
    def of(cls, model: Model) -> "Events | None":
        if not (stored := model.get("events")):
            return None
        return cls(stored, model["settings"], Grid.of(stored["grid"], model["terms"]) if stored["grid"] else None)

    def rate(self, name: str) -> str:
        return percent(self.stored[name]["estimate"])

    def provenance(self, name: str) -> str:
        setting, error = self.settings[name], self.stored[name]["std_error"]
        if setting is None:
            return f"{name} was not given, and is taken as zero."
        origin = f"It comes from the column {clip(setting, 60)}" if isinstance(setting, str) else "It was stated"
        return f"{origin}, with a standard error of {percent(error)}." if error else f"{origin}, and is taken as exact."

    @property
    def counts(self) -> str:
        linked, true = self.stored["linked_events"], self.stored["true_events"]
        return "" if linked is None else f"The {count(linked)} linked events stand for about {count(true)} true ones."

    def lines(self) -> list[str]:
        lines = [
            f"Missed: {self.rate('missed_rate')} of true events. {self.provenance('missed_rate')}",
            f"False: {self.rate('false_link_rate')} of linked events. {self.provenance('false_link_rate')}",
            self.counts,
        ]
        if grid := self.grid:
            lines.append(" ".join(filter(None, ["Sensitivity:", grid.finding, grid.largest_move, grid.unsolved])))
        return list(filter(None, lines))
