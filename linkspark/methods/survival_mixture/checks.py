"""Do the survival mixture's assumptions hold? Each check is a chi-square test of some sums that are zero if they do.

For any q(t, x), the martingale residual ∫q·(dN − dH) has mean zero under a row's own density. So has that residual
times the probability that the link is right. Its variance is taken net of the scores, since θ was estimated.

That censoring and entry do not depend on the covariates needs no model. Wrong links keep it true, so it is tested on
the file as it was linked: censoring by the log-rank test, and entry by regression.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from linkspark.arrays import Array, Matrix, dense, gram, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.methods.survival_mixture.smooth_hazards import AtTimes
from linkspark.methods.survival_mixture.terms import MixtureTerms

SIGNIFICANT = 5e-4
"""Over eight checks, a right model then fails about once in 300 files."""
_NEGLIGIBLE = 0.02
"""Of a moment's variance. One that the fit has all but matched would otherwise show its rounding errors."""
_FARTHEST = 2.5
"""Standard deviations. Unbounded moments would drown in a few rows."""
_NO_VARIATION = 1e-9


@frozen
class Misfit:
    what: str
    p_value: float


@frozen
class CheckSums(Sums):
    sum: Array
    squares: Array
    """These two are of the units' scores and moments."""
    gram: Array
    """Of z: a constant, the standardised columns, and the strata."""
    censored: Array
    changes: Array
    """By knot: Σz of those censored there, and of entries less events."""
    entry: Array | None = None
    entry_squares: float = 0.0


@frozen
class Checks:
    means: Array
    covariance: Array
    """These two are of x and the offset."""
    strata: int
    knots: int
    """Of the file's time grid."""

    @property
    def _varying(self) -> Array:
        variance = np.diag(self.covariance)
        return np.flatnonzero(variance > _NO_VARIATION * (variance + self.means**2))

    def _standardised(self, columns: Array) -> Array:
        varying = self._varying
        return np.asarray((columns.T[varying].T - self.means[varying]) / np.sqrt(np.diag(self.covariance)[varying]))

    @property
    def _groups(self) -> dict[str, int]:
        """In the order of `moments`, with their numbers."""
        return {
            "the log hazard curves away from the model's": 2,
            "some column's effect is not linear": len(self._varying),
            "some column's effect levels off": len(self._varying),
            "the hazards are not proportional": len(self._varying),
            "the baseline hazard does not have the model's shape": 3,
            "people differ in risk by more or less than the covariates say": 2,
        }

    @property
    def count(self) -> int:
        return sum(self._groups.values())

    def moments(self, terms: MixtureTerms) -> Array:
        """With a column for each row, under its own density."""
        shard, rows, event = terms.shard, terms.responses, terms.event
        assert shard.baseline is not None
        columns, b = _by_column(shard.x[rows], shard.offset[rows]), terms.psi[: terms.hazards.width]
        stratum, row, risk = shard.baseline[rows], np.arange(len(event)), np.exp(b[0] + columns @ b[1:])
        typical = np.exp([terms.psi[terms.hazards.span(one)][0] for one in range(self.strata)])[stratum]

        def lateness(ends: list[AtTimes | None]) -> Array:
            """1 + H₀(t)/H₀(the typical time)."""
            return 1 + np.array([end.hazard if end else 0 * event for end in ends])[stratum, row] / typical

        end, start = lateness([one.at_exit for one in terms.spells]), lateness([one.at_entry for one in terms.spells])
        hazard = risk * typical * (end - start)
        residual, spread = event - hazard, np.sqrt(max(b[1:] @ self.covariance @ b[1:], 1e-300))
        integrals = np.log(end / start), 1 / start - 1 / end, (1 / start**2 - 1 / end**2) / 2
        in_time = [
            event / end**power - risk * typical * integral - residual / (power + 1)
            for power, integral in enumerate(integrals, 1)
        ]
        level = np.clip((columns - self.means) @ b[1:] / spread, -_FARTHEST, _FARTHEST)
        z, spared = np.clip(self._standardised(columns).T, -_FARTHEST, _FARTHEST), np.exp(-hazard)
        return np.vstack(
            [
                residual * (level**2 - 1),
                residual * level * (level**2 - 2),
                residual * (z**2 - 1),
                residual * np.tanh(2 * z),
                in_time[0] * z,
                *in_time,
                event * (1 - spared) - (hazard - 1 + spared),
                hazard * (event - hazard / 2),
            ]
        )

    def sums(self, by_unit: Array, shard: Shard) -> CheckSums:
        """`by_unit` has the scores, and then the moments."""
        assert shard.baseline is not None
        z = self._standardised(_by_column(shard.x, shard.offset))
        z = np.vstack([np.ones(len(shard)), z.T, np.arange(1, self.strata)[:, None] == shard.baseline])
        z = np.ascontiguousarray(z.T)

        def by_knot(knot: Array, weight: Array) -> Array:
            return sparse.csc_array((1.0 * weight, knot, np.arange(len(z) + 1)), (self.knots, len(z))) @ z

        changes = -by_knot(shard.spell.exit_knot, shard.spell.event)
        censored = by_knot(shard.spell.exit_knot, ~shard.spell.event)
        sums = CheckSums(by_unit.sum(axis=0), gram(by_unit), gram(z), censored, changes)
        if shard.spell.entry is not None and shard.spell.entry_knot is not None:
            changes += by_knot(shard.spell.entry_knot, np.ones(len(z)))
            sums = replace(
                sums, entry=shard.spell.entry @ z, entry_squares=float(shard.spell.entry @ shard.spell.entry)
            )
        else:
            changes[0] += z.sum(axis=0)
        return replace(sums, changes=changes)

    def _of_the_hazards(self, sums: CheckSums) -> Iterator[Misfit]:
        count = self.count
        scale = ratio(np.ones(1), np.sqrt(np.diag(sums.squares)))
        total, squares = sums.sum * scale, sums.squares * np.outer(scale, scale)
        on_scores = squares[-count:, :-count] @ np.linalg.pinv(squares[:-count, :-count], _NO_VARIATION, True)
        net = total[-count:] - on_scores @ total[:-count]
        covariance = squares[-count:, -count:] - on_scores @ squares[:-count, -count:] + _NEGLIGIBLE * np.eye(count)
        for (what, size), end in zip(self._groups.items(), np.cumsum(list(self._groups.values())), strict=True):
            some = slice(end - size, end)
            yield Misfit(what, _p_value(net[some], covariance[some, some]))

    def _of_the_follow_up(self, sums: CheckSums) -> Iterator[Misfit]:
        rows, censored = sums.gram[0, 0], sums.censored
        means = sums.gram[0, 1:] / rows
        covariance = sums.gram[1:, 1:] / rows - np.outer(means, means)
        at_risk = np.cumsum(sums.changes - censored, axis=0) + censored
        share = ratio(censored[:, 0], np.round(at_risk[:, 0]))
        excess = (censored.sum(axis=0) - share @ at_risk)[1:]
        yield Misfit(
            "censoring depends on the covariates", _p_value(excess, covariance * (censored[:, 0] @ (1 - share) + 1))
        )
        if sums.entry is not None:
            spread = sums.entry_squares * (1 + _NO_VARIATION) - sums.entry[0] ** 2 / rows
            excess = sums.entry[1:] - sums.entry[0] * means
            yield Misfit("the time of entry depends on the covariates", _p_value(excess, covariance * spread))

    def _all(self, sums: CheckSums) -> list[Misfit]:
        if not np.isfinite(sums.squares).all():
            return [Misfit("its checks could not be made", 0.0)]
        return [*self._of_the_follow_up(sums), *self._of_the_hazards(sums)]

    def p_value(self, sums: CheckSums) -> float:
        """Of all the checks together, by Bonferroni's rule."""
        each = [misfit.p_value for misfit in self._all(sums)]
        return min(len(each) * min(each), 1.0)

    def worst_misfit(self, sums: CheckSums, level: float = SIGNIFICANT) -> Misfit | None:
        worst = min(self._all(sums), key=lambda misfit: misfit.p_value)
        return worst if worst.p_value < level else None


def _by_column(x: Matrix, offset: Array) -> Array:
    """Side by side, and held column by column."""
    columns = np.empty((len(offset), x.shape[1] + 1), order="F")
    columns[:, :-1], columns[:, -1] = dense(x), offset
    return columns


def _p_value(values: Array, covariance: Array) -> float:
    if not covariance.any():
        return 1.0
    return float(special.chdtrc(len(values), values @ np.linalg.pinv(covariance, _NO_VARIATION, True) @ values))
