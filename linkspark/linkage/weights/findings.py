"""What the report says of the weights: their spread, what they cost, and how near they came to their targets."""

from collections.abc import Iterator, Sequence

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.frozen import frozen
from linkspark.linkage.weights.basis import Column
from linkspark.linkage.weights.calibration import FACTOR_STEP, Calibration

_PERCENTILES = (1, 5, 25, 50, 75, 95, 99)
_BANDS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)
"""The lower ends."""
_MISSED_BY, _MISSED_SHARE = 1.0, 0.05
"""A target is missed by more than so many standard errors, and this share of the way from the plain sum."""
_MUCH_WEIGHT = 0.05


@frozen
class Association:
    """The correlation of two columns from different files."""

    first: str
    second: str
    plain: float
    weighted: float
    target: float


@frozen
class Findings:
    moments: int
    converged: bool
    missed_targets: int
    plain_effective_size: float
    effective_size: float
    """Kish's."""
    weight_withheld: float
    """The share of the file's weight that links too doubtful to correct gave up to the others."""
    percentiles: dict[int, float]
    bands: list[tuple[float, float]]
    """The lower end of each, and its share of the rows. Both are of the weight over the analysis weight."""
    associations: list[Association]
    """The most changed first."""
    columns_not_shown: int

    @classmethod
    def of(cls, found: Calibration, columns: Sequence[Column], min_cell: int) -> "Findings":
        grams, counts = found.grams, found.sums.histogram
        factors = np.round(np.arange(len(counts)) * FACTOR_STEP * found.to_full_size, 2)
        places = np.searchsorted(np.cumsum(counts), np.array(_PERCENTILES) / 100 * counts.sum())
        shares = np.bincount(np.searchsorted(_BANDS, factors, "right") - 1, counts, len(_BANDS)) / counts.sum()
        shown = [column for column in columns if column.fewest_rows >= min_cell]
        return cls(
            len(found.weighting.basis),
            found.converged,
            _missed_targets(found),
            float(grams.plain[0, 0] ** 2 / grams.plain_squares),
            float(found.weighted[0, 0] ** 2 / found.sums.squares),
            max(1 - 1 / found.to_full_size, 0.0),
            dict(zip(_PERCENTILES, factors[places].tolist(), strict=True)),
            list(zip(_BANDS, shares.tolist(), strict=True)),
            sorted(_associations(found, shown), key=lambda one: -abs(one.target - one.plain)),
            len(columns) - len(shown),
        )

    def warnings(self) -> Iterator[str]:
        if not self.converged:
            yield "The calibration did not converge, so these weights correct only in part. Do not release them."
        elif self.missed_targets:
            yield (
                f"{self.missed_targets:,} of the {self.moments:,} targets could not be reached: the file does not hold "
                "as many links that look wrong as was said. So the rate is too high, or wrong partners are more like "
                "the right ones than was assumed, and the variables used in linking belong in linked_on. The weights "
                "went as far as they could, which may be too far."
            )
        if self.weight_withheld > _MUCH_WEIGHT:
            yield (
                f"Links that are too doubtful to correct gave up {self.weight_withheld:.0%} of the file's weight to "
                "the others. Groups in which such links are common count for less than they did."
            )


def _missed_targets(found: Calibration) -> int:
    """The functions are standardised, so a moment's sum has about the standard error of the sum of the weights."""
    grams, moments = found.grams, found.weighting.basis.moments
    gap = np.abs(moments(found.weighted - grams.target))
    way = np.abs(moments(grams.plain / found.to_full_size - grams.target))
    return int(np.sum((gap > _MISSED_BY * np.sqrt(found.sums.squares)) & (gap > _MISSED_SHARE * way)))


def _correlations(gram: Array) -> Array:
    covariance = gram - np.outer(gram[0], gram[0]) / gram[0, 0]
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    return ratio(covariance, np.outer(scale, scale))


def _associations(found: Calibration, columns: Sequence[Column]) -> Iterator[Association]:
    matrices = [_correlations(gram) for gram in (found.grams.plain, found.weighted, found.grams.target)]
    basis = found.weighting.basis
    at = {column.place: column for column in columns}
    for first, second in zip(basis.first.tolist(), basis.second.tolist(), strict=True):
        if first in at and second in at and at[first].file != at[second].file:
            values = (round(float(matrix[first, second]), 4) for matrix in matrices)
            yield Association(at[second].label, at[first].label, *values)
