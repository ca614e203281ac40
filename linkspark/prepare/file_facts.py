"""One pass over the new shards: the sizes of blocks, the columns' Gram matrix, and a sample of blocks."""

from dataclasses import field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, special

from linkspark.arrays import Array, Matrix, gram, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.selection import Counts
from linkspark.engine.shard import Shard, is_nearly_known, joined
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Stats, Sums, total
from linkspark.formula.variable import FewNumbers
from linkspark.frozen import frozen
from linkspark.prepare.aliasing import independent_columns
from linkspark.prepare.packing import SAMPLED_WHOLE, SHARD_ROWS

_MOST_RATES = 200
"""With more distinct mismatch rates than this, they did not each come from an audit."""
_WHOLE = 1e-9
"""A count that was divided and multiplied again may miss a whole number by this share."""
_NO_VARIATION = 1e-10
"""A variance this small, against the mean square, is rounding error."""
_SELECTIVE_LEVEL = 1e-3
"""The level of the test that linked rows differ from the register. It is strict, since most files are large."""
_LEAST_ROWS_TO_SAMPLE = 50_000
_SAMPLE_SHARE, _LEAST_SAMPLE, _MOST_SAMPLE = 0.1, 12_000, 100_000
"""A sample this large brings each method within a pass or two of its answer."""
_MOST_SAMPLE_CELLS = 1e7
"""80 MB on the driver."""


@frozen
class Successes:
    """The responses of a binomial with trials, as the user gave them."""

    fractional: int
    """Rows in which they are not whole numbers."""
    most: float
    most_trials: float

    @property
    def look_like_proportions(self) -> bool:
        return self.fractional > 0 and self.most <= 1 + _WHOLE and self.most_trials > 1

    def __add__(self, other: "Successes") -> "Successes":
        most, most_trials = max(self.most, other.most), max(self.most_trials, other.most_trials)
        return Successes(self.fractional + other.fractional, most, most_trials)


@frozen
class MixedBlocks(Sums):
    """Those that hold a row without weight, as outside the subpopulation. Their totals do not describe it."""

    blocks: int = 0
    rows: int = 0
    """Those of their rows that have weight. These two count no split block."""
    split: Stats = field(default_factory=dict)
    """By split block: its parts that hold such a row."""

    @classmethod
    def of(cls, shard: Shard) -> "MixedBlocks":
        mixed = ~shard.lies_inside
        if shard.part_of is not None:
            return cls(split={shard.part_of: 1} if mixed.any() else {})
        return cls(int(mixed.sum()), int(np.sum(shard.blocks.spread(mixed) & shard.is_described)))

    @property
    def count(self) -> int:
        return self.blocks + len(self.split)


@frozen
class FileFacts:
    rows: int
    sizes: Counts
    """Blocks by size, a safe match being a block of one."""
    complete_sizes: Counts
    """The same for blocks that have lost no row."""
    known_sizes: Counts
    """The same for blocks with next to no row of unknown covariates."""
    open_sizes: Counts
    """The same for blocks whose rows can be mismatched."""
    unknown_rows: int
    split_blocks: int
    gram: Array
    """Of the columns, then the offset, then a constant. The properties below name its parts."""
    weight: float
    """The mean weight."""
    mean: float
    constant_response: bool
    fractions: bool
    """Whether some weighted response is not a whole number."""
    validation_rows: int
    rates: Array | None
    """The distinct known mismatch rates, unless there are very many."""
    match_gram: Array | None
    drift: Array
    """The sum of the rows' distances from the mean of their block in the register."""
    partial_rows: int
    """In blocks of which the register has more."""
    x_fourths: Array
    """Σ x⁴, by column."""
    successes: Successes | None = None
    rate_varies_in_blocks: bool = False
    mixed: MixedBlocks = MixedBlocks()
    predictors: int = 1
    """Each has the same columns, and `gram` holds them once for each."""
    closed: bool = True
    """False if the blocks are neighbourhoods: they lend decoys, but their responses are not permuted among them."""

    @property
    def blocks(self) -> int:
        return int(self.sizes.counts.sum())

    @property
    def usual_block(self) -> float:
        """The mean size of a row's block."""
        return float(self.sizes.values**2.0 @ self.sizes.counts / self.rows)

    @property
    def x_gram(self) -> Array:
        """XᵀX."""
        return self.gram[:-2, :-2]

    @property
    def x_sums(self) -> Array:
        return self.gram[-1, :-2]

    @property
    def x_means(self) -> Array:
        return self.x_sums / self.rows

    @property
    def offset_squares(self) -> float:
        return float(self.gram[-2, -2])

    @property
    def gram_with_offset(self) -> Array:
        return self.gram[:-1, :-1]

    @property
    def means_with_offset(self) -> Array:
        return self.gram[-1, :-1] / self.rows

    def nearest_to_constant(self, predictor: float) -> Array:
        """The coefficients that come nearest to giving every row this η."""
        target, scale = predictor * self.x_sums - self.gram[-2, :-2], np.sqrt(np.diag(self.x_gram))
        return np.linalg.solve(self.x_gram / np.outer(scale, scale), target / scale) / scale

    @property
    def indicators(self) -> Array:
        """Which columns look like dummies: their sum is their sum of squares."""
        return np.isclose(np.diag(self.x_gram), self.x_sums, rtol=1e-12, atol=0)

    @cached_property
    def centred_gram(self) -> Array:
        sums = np.split(self.x_sums, self.predictors)
        return self.x_gram - linalg.block_diag(*(np.outer(one, one) for one in sums)) / self.rows

    @property
    def telling_values(self) -> Array:
        """By column: its size in the rows that tell its coefficient. For a dummy that is 1, however rare it is."""
        return np.sqrt(ratio(self.x_fourths, np.diag(self.x_gram)))

    @cached_property
    def telling_rows(self) -> Array:
        """By column: about how many rows tell its coefficient, as those of a rare level do. All, for a constant."""
        squares = np.diag(self.centred_gram)
        varies, rows = squares > _NO_VARIATION * np.diag(self.x_gram), np.full(len(squares), float(self.rows))
        correlation = self.centred_gram[np.ix_(varies, varies)] / np.sqrt(np.outer(squares[varies], squares[varies]))
        inflation = np.diag(np.linalg.pinv(correlation, hermitian=True))
        rows[varies] = squares[varies] / self.telling_values[varies] ** 2 / inflation
        return rows

    @cached_property
    def is_selective(self) -> bool:
        """Whether the linked rows differ from the rest of their blocks in the register, beyond chance."""
        varies = np.diag(self.centred_gram) > _NO_VARIATION * np.diag(self.x_gram)
        if not (self.partial_rows and varies.any()):
            return False
        scale = np.sqrt(np.diag(self.centred_gram)[varies])
        correlation = self.centred_gram[np.ix_(varies, varies)] / np.outer(scale, scale)
        drift = self.drift[varies] / scale
        statistic = drift @ np.linalg.pinv(correlation, _NO_VARIATION) @ drift * self.rows / self.partial_rows
        return bool(special.chdtrc(len(drift), statistic) < _SELECTIVE_LEVEL)

    @cached_property
    def spans_constant(self) -> bool:
        """Whether the model has an intercept, or columns that add up to one."""
        columns = np.append(np.arange(len(self.gram) - 2), -1)
        return len(independent_columns(self.gram[np.ix_(columns, columns)])) < len(columns)

    def with_columns(self, columns: Array) -> "FileFacts":
        kept = np.append(columns, [-2, -1])
        return replace(
            self, gram=self.gram[np.ix_(kept, kept)], drift=self.drift[columns], x_fourths=self.x_fourths[columns]
        )

    def for_predictors(self, count: int) -> "FileFacts":
        """With a column for each coefficient of a model that has this many linear predictors."""
        repeated = self.with_columns(np.tile(np.arange(len(self.x_gram)), count))
        repeated.x_gram[:] = np.kron(np.eye(count), self.x_gram)
        return replace(repeated, predictors=count)

    def predictor_moments(self, beta: Array) -> tuple[float, float]:
        """The mean and the standard deviation of η over the file."""
        full = np.append(beta, [1.0, 0.0])
        mean = self.gram[-1] @ full / self.rows
        return float(mean), float(np.sqrt(max(full @ self.gram @ full / self.rows - mean**2, 0.0)))


@frozen
class _BlockCounts(Sums):
    all: Counts
    complete: Counts
    known: Counts
    open: Counts
    unknown_rows: int

    @classmethod
    def of(cls, size: Array, lost: Array, unknown: Array) -> "_BlockCounts":
        chosen = slice(None), lost == 0, is_nearly_known(size, unknown), (size > 1) | (lost > 0)
        every, complete, known, open_ = (Counts.of(size[some]) for some in chosen)
        return cls(every, complete, known, open_, int(unknown.sum()))


@frozen
class _AgainstRegister(Sums):
    """Of one block that is split, or of all that are not."""

    rows: int
    """The linked rows. Of whole blocks, only those in blocks of which the register has more."""
    x: Array
    pool_x: Array
    pool_rows: float = 0.0


@frozen
class _RowSums(Sums):
    rows: int
    gram: Array
    fourths: Array
    weight: float
    response: float
    ends: Largest
    """Of the responses, the lower one negated."""
    fractions: int
    validation: int
    blocks: _BlockCounts | None
    split: dict[int, Largest]
    """By split block: its `size`, `lost` and `unknown`."""
    successes: Successes | None
    rates: FewNumbers | None
    rate_ends: dict[int | None, Largest]
    match_gram: Array | None
    sample: list[Shard]


@frozen
class _FileSums(Sums):
    of_rows: _RowSums | None
    register: dict[int | None, _AgainstRegister]
    mixed: MixedBlocks | None


def _describe(sample_share: float, shard: Shard) -> _FileSums:
    register = {shard.part_of: _register_sums(shard)} if shard.other_pool else {}
    mixed = None if shard.pool.analysis_weight is None else MixedBlocks.of(shard)
    return _FileSums(_row_sums(sample_share, shard) if len(shard) else None, register, mixed)


def _row_sums(sample_share: float, shard: Shard) -> _RowSums:
    extra, evidence = np.column_stack([shard.offset, np.ones(len(shard))]), shard.evidence
    side, weighted, blocks = shard.x.T @ extra, shard.weight * shard.y, (shard.size, shard.lost, shard.unknown)
    successes, can_be_wrong = None, shard.blocks.spread(~shard.certain)
    if shard.trials is not None:
        counts = shard.y * shard.trials
        successes = Successes(_count_fractions(counts), counts.max(), shard.trials.max())
    return _RowSums(
        rows=len(shard),
        gram=np.block([[gram(shard.x), side], [side.T, extra.T @ extra]]),
        fourths=_fourth_powers(shard.x),
        weight=shard.weight.sum(),
        response=weighted.sum(),
        ends=Largest(np.array([-shard.y.min(), shard.y.max()])),
        fractions=_count_fractions(weighted),
        validation=0 if evidence.validation is None else int(evidence.validation.sum()),
        blocks=_BlockCounts.of(*blocks) if shard.part_of is None else None,
        split={} if shard.part_of is None else {shard.part_of: Largest(np.array(blocks))},
        successes=successes,
        rates=None if shard.rate is None else FewNumbers.of(shard.rate[can_be_wrong], _MOST_RATES),
        rate_ends={} if shard.rate is None else {shard.part_of: Largest(_rate_ends(shard))},
        match_gram=None if evidence.match is None else gram(evidence.match, 1.0 * can_be_wrong),
        sample=_sampled(sample_share, shard) if sample_share else [],
    )


def _fourth_powers(x: Matrix) -> Array:
    with np.errstate(over="ignore"):
        squares = x * x
        return np.einsum("ij,ij->j", squares, squares) if isinstance(x, np.ndarray) else (squares * squares).sum(axis=0)


def _rate_ends(shard: Shard) -> Array:
    """Two numbers that add up to the widest range of the rate within a block, also over the parts of a split one."""
    assert shard.rate is not None
    highest, lowest = shard.blocks.max(shard.rate), shard.blocks.min(shard.rate)
    return np.array([np.max(highest - lowest), 0.0] if shard.part_of is None else [highest[0], -lowest[0]])


def _count_fractions(values: Array) -> int:
    return int(np.sum(np.abs(values - np.round(values)) > _WHOLE * np.abs(values)))


def _register_sums(shard: Shard) -> _AgainstRegister:
    pool, x = shard.pool, shard.x.T @ np.ones(len(shard))
    count = pool.blocks.sum(pool.weight)
    if shard.part_of is not None:
        return _AgainstRegister(len(shard), x, pool.x.T @ pool.weight, count[0])
    share = pool.weight * pool.blocks.spread(shard.blocks.sizes / count)
    return _AgainstRegister(int(shard.size[shard.lost > shard.unknown].sum()), x, pool.x.T @ share)


def _against_register(by_part: dict[int | None, _AgainstRegister], columns: int) -> tuple[Array, int]:
    drift, rows = np.zeros(columns), 0
    for part, sums in by_part.items():
        if part is None or sums.pool_rows > sums.rows:
            share = 1.0 if part is None else sums.rows / sums.pool_rows
            drift, rows = drift + sums.x - share * sums.pool_x, rows + sums.rows
    return drift, rows


def sample_rows(rows: int, columns: float) -> int:
    """Rows to start the fits on; none for a file so small that starting on all of it is as quick."""
    if rows < _LEAST_ROWS_TO_SAMPLE:
        return 0
    wanted = max(rows * _SAMPLE_SHARE, _LEAST_SAMPLE)
    return int(min(wanted, _MOST_SAMPLE, _MOST_SAMPLE_CELLS / columns))


def gather_facts(shards: ShardSet, rows: int, sample_size: int) -> tuple[FileFacts, list[Shard]]:
    """The facts, and about `sample_size` rows in whole blocks, if a fair sample could be drawn."""
    sums = shards.sum(partial(_describe, sample_size / rows))
    found = sums.of_rows
    assert found
    blocks = total([found.blocks, *(_BlockCounts.of(*block.value) for block in found.split.values())])
    drift, partial_rows = _against_register(sums.register, len(found.gram) - 2)
    facts = FileFacts(
        rows=found.rows,
        sizes=blocks.all,
        complete_sizes=blocks.complete,
        known_sizes=blocks.known,
        open_sizes=blocks.open,
        unknown_rows=blocks.unknown_rows,
        split_blocks=len(found.split),
        gram=found.gram,
        weight=found.weight / rows,
        mean=found.response / found.weight,
        constant_response=found.ends.value.sum() == 0,
        fractions=bool(found.fractions),
        validation_rows=found.validation,
        rates=found.rates.values if found.rates else None,
        match_gram=found.match_gram,
        drift=drift,
        partial_rows=partial_rows,
        x_fourths=found.fourths,
        successes=found.successes,
        mixed=sums.mixed or MixedBlocks(),
        rate_varies_in_blocks=any(ends.value.sum() > 1e-9 for ends in found.rate_ends.values()),
    )
    return facts, _if_fair(found.sample, sample_size)


def draw_sample(shards: ShardSet, rows: int, sample_size: int) -> list[Shard]:
    """The sample alone, in a pass of its own."""
    return _if_fair(shards.sum(partial(_sampled, sample_size / rows)) or [], sample_size)


def _sampled(share: float, shard: Shard) -> list[Shard]:
    chosen = shard.draw < share
    # Identical rows draw alike, so a file with few distinct rows could send the driver most of them.
    return [shard.take(chosen)] if chosen.sum() < 4 * share * len(shard) + SAMPLED_WHOLE else []


def _if_fair(pieces: list[Shard], sample_size: int) -> list[Shard]:
    pieces = [piece for piece in pieces if len(piece)]
    return _assembled(pieces) if sample_size / 2 < sum(map(len, pieces)) < 2 * sample_size else []


def _assembled(pieces: list[Shard]) -> list[Shard]:
    """Sampled pieces as a few shards, in which each thinned block counts as whole."""
    parts: dict[Any, list[Shard]] = {}
    for piece in pieces:
        parts.setdefault(piece.part_of, []).append(piece)
    whole = parts.pop(None, []) + [_one_block(joined(group)) for group in parts.values()]
    sizes = np.array([len(piece) for piece in whole])
    runs = Segments.of_runs(np.cumsum(sizes) // (SHARD_ROWS // 2))
    shards = [joined(whole[first:last]) for first, last in zip(runs.starts, runs.bounds[1:], strict=True)]
    return [thinned(shard) for shard in shards]


def _one_block(shard: Shard) -> Shard:
    def single(blocks: Segments) -> Segments:
        return Segments(blocks.bounds[[0, -1]])

    pool = shard.other_pool and replace(shard.other_pool, blocks=single(shard.other_pool.blocks))
    first = {"size": shard.size[:1], "lost": shard.lost[:1], "unknown": shard.unknown[:1]}
    return replace(shard, blocks=single(shard.blocks), part_of=None, other_pool=pool, **first)  # type: ignore[arg-type]


def thinned(shard: Shard) -> Shard:
    """What is left of each block, as if it were the whole. A row with its candidates is whole already."""
    if shard.pool.is_linked is not None:
        return shard
    kept = shard.blocks.sizes / shard.size
    unknown = np.ceil(shard.unknown * kept).astype(np.int64)
    pooled = np.round(shard.pool.blocks.sum(shard.pool.weight)).astype(np.int64)
    return replace(shard, size=shard.blocks.sizes, unknown=unknown, lost=pooled - shard.blocks.sizes + unknown)
