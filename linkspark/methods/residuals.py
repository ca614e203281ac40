"""Where right and wrong links lie in the plane of response against fitted value, under no model.

The plane is cut into *bands*: by stratum of the fitted value, by side, and by the size of the deviance residual.
A *decoy* is a row paired with a response that it would get if its link were wrong. Counting decoys beside the
rows tells how many rows of each band are wrong links, and so how many are right.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse, special

from linkspark.arrays import Array, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Sums
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.passes import Steps
from linkspark.inference.problem import over_rows
from linkspark.linkage.mismatch import Mismatch
from linkspark.linkage.range_sums import Ranges
from linkspark.linkage.wrong_partners import expected_draws

LEVELS = 255
"""Along each axis. Odd, so that a row at the very centre is not on an edge, where rounding would decide."""
STRATA, SIDES, BANDS = 8, 2, 84
BANDS_PER_DOUBLING = 6
SHAPE = (STRATA, SIDES, BANDS)
_REACH = 2.8
"""Levels are even in arcsinh, out to this: close together in the middle, and ten standard deviations wide."""
_LEAST_CROSSING_GAIN = 5.0
"""A stratum's side with a surplus of fewer wrong links than this has no crossing that can be told from chance."""
_CROSSING_ODDS = 0.2
"""The crossing is found as if there were at most this many wrong links to a right one. At a higher rate it would lie
in the midst of the right links."""
_LEAST_KEPT = 1 / 3
"""The share of right links that must not be fresh draws, for subtracting the decoys to leave more than noise."""
_LEAST_CERTAIN_ROWS = 200
_MANY_MATES = 30
"""Beyond this many for the usual row, it pays to merge the rows of a level before pairing them."""
_UNLIKE = 0.5
"""How far, in a band, the certain rows are allowed to differ from the right links among the others."""


@frozen
class Plane:
    """It is laid out by moments, and so holds no record's value."""

    family: Family
    beta: Array
    centre: float
    spread: float
    """The mean and the standard deviation of η."""
    weight: float
    """The mean weight."""

    @cached_property
    def _unit(self) -> float:
        family = self.family
        information = self.weight * float(family.information(family.mean(np.array(self.centre))))
        noise = np.sqrt(family.scale / information) if information > 0 else 0.0
        # Near an edge of the range the noise on the scale of η has no bound, and would flatten the plane.
        noise = min(noise, 1.0) if family.edges else noise
        return max(1.3 * float(np.hypot(self.spread, noise)), 1e-9 * abs(self.centre), 1e-150)

    def _level(self, eta: Array) -> Array:
        position = (np.arcsinh((eta - self.centre) / self._unit) / _REACH + 1) / 2
        position = np.where(np.isnan(position), 0.5, position)
        return np.clip(position * LEVELS, 0, LEVELS - 1).astype(np.int64)

    def fitted_level(self, shard: Shard) -> Array:
        return self._level(shard.predictor(self.beta))

    def response_level(self, y: Array) -> Array:
        return self._level(self.family.link.predictor(y))

    @cached_property
    def bands(self) -> Array:
        """By fitted level and response level: the position in a flattened table of `SHAPE`."""
        family = self.family
        eta = self.centre + self._unit * np.sinh(_REACH * ((2 * np.arange(LEVELS) + 1) / LEVELS - 1))
        with np.errstate(all="ignore"):
            mu = family.mean(eta)
            residual = np.sqrt(np.abs(family.deviance(mu[None, :], mu[:, None])))
            usual = np.nanmedian(residual[LEVELS // 2, LEVELS // 4 : -LEVELS // 4])
            band = np.nan_to_num(BANDS_PER_DOUBLING * np.log2(residual / usual) + BANDS / 2, nan=BANDS)
        band = np.clip(band, 0, BANDS - 1).astype(np.int64)
        np.fill_diagonal(band, 0)
        rank = special.ndtr((eta - self.centre) / max(self.spread, 1e-9 * self._unit))
        stratum = np.minimum(rank * STRATA, STRATA - 1).astype(np.int64)
        side = eta[None, :] > eta[:, None]
        return (stratum[:, None] * SIDES + side) * BANDS + band

    def band_of(self, shard: Shard, y: Array) -> Array:
        return self.bands[self.fitted_level(shard), self.response_level(y)]

    def __getstate__(self) -> dict[str, object]:
        """The bands are half a megabyte, and quicker to make again than to send."""
        return {name: value for name, value in vars(self).items() if name != "bands"}


@frozen
class Window:
    """For each fitted level, the response levels that are kept."""

    plane: Plane
    first: Array
    last: Array

    @classmethod
    def without(cls, plane: Plane, outside: Array) -> "Window":
        """`outside` has `SHAPE`, and marks the bands from some cut outward."""
        kept = ~outside.ravel()[plane.bands]
        np.fill_diagonal(kept, True)
        return cls(plane, kept.argmax(axis=1), LEVELS - 1 - kept[:, ::-1].argmax(axis=1))

    def ranges(self, shard: Shard) -> Ranges:
        fitted = self.plane.fitted_level(shard)
        return Ranges(self.plane.response_level(shard.y), self.first[fitted], self.last[fitted], LEVELS)


@frozen
class ResidualTable:
    """Counts by band, each of `SHAPE`."""

    observed: Array
    """The rows that can be wrong."""
    decoys: Array
    """Those expected to hold a fresh draw from their block or from the file."""
    certain: Array
    """The rows that cannot be wrong."""
    wrong_links: float

    def scaled(self, factor: float) -> "ResidualTable":
        """At this multiple of the rate."""
        return replace(self, decoys=factor * self.decoys, wrong_links=factor * self.wrong_links)

    @property
    def right_links(self) -> float:
        return float(self.observed.sum() - self.wrong_links)

    @property
    def shows_right_links(self) -> bool:
        """False near ties, when next to every row is a fresh draw."""
        return bool(self.observed.sum() - self.decoys.sum() > _LEAST_KEPT * self.right_links > 0)

    def right(self) -> tuple[Array, Array] | None:
        """The right links expected in each band, and the variance of that. None if nothing shows where they lie."""
        # A fresh draw may hit the right partner, so a small block has more right links than rows not redrawn.
        if self.shows_right_links:
            factor = self.right_links / (self.observed.sum() - self.decoys.sum())
            return factor * (self.observed - self.decoys), factor**2 * np.maximum(self.observed, self.decoys)
        if self.certain.sum() >= _LEAST_CERTAIN_ROWS and self.right_links > 0:
            return self._right_as_certain_rows()
        return None

    def _right_as_certain_rows(self) -> tuple[Array, Array]:
        """Rows alone in their block are not like the others, so they are trusted only within a stratum."""
        observed, certain = (counts.sum(axis=(1, 2), keepdims=True) for counts in (self.observed, self.certain))
        right_share = self.right_links / self.observed.sum()
        factor = right_share * ratio(observed, certain)
        enough = certain >= _LEAST_CERTAIN_ROWS / STRATA
        right = np.where(enough, factor * self.certain, right_share * self.observed)
        return right, (1 + factor) * right + (_UNLIKE * right) ** 2

    def beyond_crossing(self, multiple: float) -> Array:
        """Marks the bands beyond this multiple of the residual at which wrong links begin to outnumber right ones."""
        found = self.right()
        if found is None:
            return np.zeros(SHAPE, bool)
        right = found[0]
        odds = min(self.wrong_links / self.right_links, _CROSSING_ODDS)
        wrong = self.decoys * odds * self.right_links / max(self.decoys.sum(), 1e-300)
        surplus = outward_sums(wrong - right)
        # Of equal surpluses the outermost counts, so that a gap in a discrete response is not taken for a tail.
        crossing = BANDS - 1 - np.round(surplus, 6)[..., ::-1].argmax(axis=-1)
        cut = crossing + round(BANDS_PER_DOUBLING * np.log2(multiple))
        return (np.arange(BANDS) >= cut[..., None]) & (surplus.max(axis=-1, keepdims=True) > _LEAST_CROSSING_GAIN)


def outward_sums(counts: Array) -> Array:
    """For each band, the sum over it and those further out."""
    return np.cumsum(counts[..., ::-1], axis=-1)[..., ::-1]


@frozen
class _Margins(Sums):
    """Of a pool that spans shards, by level."""

    draws: Array
    responses: Array


@frozen
class _Counts(Sums):
    observed: Array
    certain: Array
    decoys: Array
    pools: dict[str, _Margins]
    wrong: float


def tabulate(plane: Plane, mismatch: Mismatch) -> Steps[ResidualTable]:
    sums = yield from over_rows(partial(_count, plane, mismatch))
    decoys = sums.decoys
    for pool in sums.pools.values():
        if pool.responses.any():
            pairs = np.outer(pool.draws, pool.responses / pool.responses.sum())
            decoys = decoys + _by_band(plane.bands.ravel(), pairs.ravel())
    return ResidualTable(sums.observed, decoys, sums.certain, float(sums.wrong))


def tabulate_written_out(band_of: Callable[[Shard], Array], mismatch: Mismatch) -> Steps[ResidualTable]:
    """For shards that carry decoys, by any rule that puts a row in a band."""
    sums = yield from over_rows(partial(_count_written_out, band_of, mismatch))
    return ResidualTable(sums.observed, sums.decoys, sums.certain, float(sums.wrong))


def _count_written_out(band_of: Callable[[Shard], Array], mismatch: Mismatch, shard: Shard) -> _Counts:
    band, wrong = band_of(shard), mismatch.chances(shard).wrong
    decoys = [_by_band(band_of(rows), weight) for rows, weight in expected_draws(mismatch, shard)]
    return _Counts(
        observed=_by_band(band, 1.0 * (wrong > 0)),
        certain=_by_band(band, 1.0 * (wrong == 0)),
        decoys=sum(decoys, np.zeros(SHAPE)),
        pools={},
        wrong=wrong.sum(),
    )


def _by_band(band: Array, counts: Array) -> Array:
    return np.bincount(band, counts, STRATA * SIDES * BANDS).reshape(SHAPE)


def _count(plane: Plane, mismatch: Mismatch, shard: Shard) -> _Counts:
    """Pools that span shards, the file and the split blocks, give their margins, which the driver multiplies."""
    if shard.decoys:
        return _count_written_out(lambda rows: plane.band_of(rows, rows.y), mismatch, shard)
    chances, blocks = mismatch.chances(shard), shard.blocks
    fitted, response = plane.fitted_level(shard), plane.response_level(shard.y)
    band, can_be_wrong = plane.bands[fitted, response], chances.wrong > 0
    from_block = (1 - chances.stray) * chances.redrawn_among_present(shard)

    def margins(draws: Array, members: Array) -> _Margins:
        return _Margins(draws=np.bincount(fitted, draws, LEVELS), responses=np.bincount(response, members, LEVELS))

    pools, decoys = {"file": margins(chances.stray, 1.0 * ~shard.safe)}, np.zeros(SHAPE)
    if shard.part_of is not None:
        pools[str(shard.part_of)] = margins(from_block, np.ones(len(shard)))
    elif (drawing := blocks.sum(from_block) > 0).any():
        rows, some = blocks.spread(drawing), Segments.of_sizes(blocks.sizes[drawing])
        size = (len(some), LEVELS)
        draws = sparse.csr_array((from_block[rows], fitted[rows], some.bounds.copy()), size)
        responses = sparse.csr_array((some.spread(1 / some.sizes), response[rows], some.bounds.copy()), size)
        if some.sizes @ some.sizes.astype(float) > _MANY_MATES * some.bounds[-1]:
            draws.sum_duplicates()
            responses.sum_duplicates()
        pairs = (draws.T.tocsr() @ responses).tocoo()
        decoys = _by_band(plane.bands[pairs.row, pairs.col], pairs.data)
    return _Counts(
        observed=_by_band(band, 1.0 * can_be_wrong),
        certain=_by_band(band, 1.0 * ~can_be_wrong),
        decoys=decoys,
        pools=pools,
        wrong=chances.wrong.sum(),
    )
