"""The rate from variables that both files hold and the linker did not use.

Let dᵢ count the variables on which link i disagrees, and cᵢ be what a wrong partner would give: how often its
block-mates, or the file's rows, differ from it on the covariates' side. With e the disagreement of a right link
which is recording error,

    E dᵢ = e + rate·(cᵢ − e),   so   rate = Σ(dᵢ − e) / Σ(cᵢ − e).

Safe matches measure e. Without any it is taken as zero, and recording errors then count as wrong links.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.segments import Segments
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.inference.problem import over_rows
from linkspark.linkage import range_sums
from linkspark.linkage.at_risk import AtRisk, can_be_wrong
from linkspark.linkage.mismatch import Mismatch
from linkspark.linkage.range_sums import Ranges
from linkspark.linkage.rate_estimate import RateError, RateEstimate, std_error_of
from linkspark.methods.analysis import Analysis
from linkspark.prepare.agreement import CODES

_PROBE_RATE = 1e-3
"""Chances are in proportion to a rate this small."""
_LEAST_CONTRAST = 0.02
"""Wrong partners must disagree this much more often than right ones, for a variable to tell anything."""
_LEAST_OVERLAP = 0.2
"""Of the agreement that chance would give two columns with the same values."""


def _pairs(shard: Shard) -> list[tuple[Array, Ranges]]:
    """For each variable: the rows that have both values, and each row's range of the one code that agrees."""
    assert shard.evidence.agreement is not None
    codes = shard.evidence.agreement.astype(np.int64).T
    own, linked = np.maximum(codes[::2], 0), np.maximum(codes[1::2], 0)
    present = (codes[::2] >= 0) & (codes[1::2] >= 0)
    return [(both, Ranges(b, a, a, CODES)) for both, a, b in zip(present, own, linked, strict=True)]


def _has_own_value(shard: Shard) -> Array:
    assert shard.evidence.agreement is not None
    return (shard.evidence.agreement[:, ::2].T >= 0) & ~shard.safe


@frozen
class CodeCounts(Sums):
    """Each by variable."""

    pools: Stats
    """Of the covariates' codes: in the file, and in each split block."""
    linked: Array
    """Of the responses' codes."""
    safe: Array
    safe_errors: Array


def code_counts(shard: Shard) -> CodeCounts:
    pairs = _pairs(shard)
    has_own = _has_own_value(shard)
    own = np.array([np.bincount(codes.first, has, CODES) for has, (_, codes) in zip(has_own, pairs, strict=True)])
    return CodeCounts(
        pools={"file": own} | ({} if shard.part_of is None else {str(shard.part_of): own}),
        linked=np.array([np.bincount(codes.level, both & ~shard.safe, CODES) for both, codes in pairs]),
        safe=np.array([np.sum(both & shard.safe) for both, _ in pairs]),
        safe_errors=np.array([np.sum(both & shard.safe & ~codes.holds_own) for both, codes in pairs]),
    )


@frozen
class Disagreement(RateError):
    probe: Mismatch
    probe_rate: float
    """c is worked out at the probe's chances, and divided by this."""
    pools: Stats
    recording: Array
    """e, by variable."""
    rate: float = 0.0
    contrast: float = 1.0
    """Σ(cᵢ − e)."""
    per_safe_error: Array | None = None
    """By variable: how the rate moves with one more error among the safe matches."""

    def _chance_to_differ(self, shard: Shard, variable: int, codes: Ranges) -> tuple[Array, Array]:
        """From a block-mate, and from a stray. A stray stands in where no block-mate has a value."""
        in_file = self.pools["file"][variable]
        stray = 1 - ratio(in_file[codes.first] - 1, in_file.sum() - 1)
        if shard.part_of is None:
            has_own = 1.0 * _has_own_value(shard)[variable]
            same = range_sums.within_blocks(shard.blocks, has_own[:, None], codes._replace(level=codes.first))[:, 0]
            members = shard.blocks.spread(shard.blocks.sum(has_own))
        else:
            in_block = self.pools[str(shard.part_of)][variable]
            same, members = in_block[codes.first], in_block.sum()
        return np.where(members > 1, 1 - ratio(same - 1, members - 1), stray), stray

    def terms(self, shard: Shard) -> tuple[Array, Array, Array]:
        """By variable and row: whether it is compared, d − e, and c − e."""
        chances, at_risk = self.probe.chances(shard), can_be_wrong(shard, self.probe.has_strays)
        to_mates = (1 - chances.stray) * chances.within
        compared, excess, contrast = np.zeros((3, len(self.recording), len(shard)))
        for variable, (both, codes) in enumerate(_pairs(shard)):
            in_block, in_file = self._chance_to_differ(shard, variable, codes)
            error, compared[variable] = self.recording[variable], both & at_risk
            excess[variable] = ~codes.holds_own - error
            contrast[variable] = to_mates * (in_block - error) + chances.stray * (in_file - error)
        return compared, compared * excess, compared * contrast / self.probe_rate

    def influence(self, shard: Shard, units: Segments) -> Array:
        _, excess, contrast = self.terms(shard)
        by_row = (excess - self.rate * contrast).sum(axis=0) / self.contrast
        if self.per_safe_error is not None:
            errors = [
                both * shard.safe * (~codes.holds_own - e)
                for (both, codes), e in zip(_pairs(shard), self.recording, strict=True)
            ]
            by_row += self.per_safe_error @ errors
        return units.sum(by_row)[:, None]


@frozen
class _Totals(Sums):
    """Of `Disagreement.terms`, by variable."""

    compared: Array
    excess: Array
    contrast: Array


def _sums(disagreement: Disagreement, shard: Shard) -> _Totals:
    compared, excess, contrast = (terms.sum(axis=1) for terms in disagreement.terms(shard))
    return _Totals(compared=compared, excess=excess, contrast=contrast)


def rate_from_agreement(analysis: Analysis, at_risk: AtRisk) -> tuple[RateEstimate, list[str]]:
    linkage, shards = analysis.linkage, analysis.prepared.shards
    counts = run(shards, over_rows(code_counts))
    probe = at_risk.uniform(_PROBE_RATE, linkage.stray_share, "").mismatch
    disagreement = Disagreement(probe, _PROBE_RATE, counts.pools, ratio(counts.safe_errors, counts.safe))
    sums = run(shards, over_rows(partial(_sums, disagreement)))
    for variable, pair in enumerate(linkage.agree_on):
        _refuse_useless(pair, counts.pools["file"][variable], counts.linked[variable], sums, variable)

    contrast = sums.contrast.sum()
    rate = float(np.clip(sums.excess.sum() / contrast, 0, at_risk.highest_rate(linkage.stray_share)))
    per_safe_error = -ratio((1 - rate) * sums.compared / contrast, counts.safe)
    error = replace(disagreement, rate=rate, contrast=contrast, per_safe_error=per_safe_error)
    std_error = run(shards, std_error_of(error, analysis.problem))
    warnings = []
    if rate and not counts.safe.all():
        warnings.append(
            "agree_on counts every disagreement as a wrong link. If the variable has recording errors, the rate and "
            "the correction are too large. Safe matches (safe_match) would measure those errors."
        )
    return at_risk.uniform(rate, linkage.stray_share, "agree_on", std_error, error), warnings


def _refuse_useless(pair: str, own: Array, linked: Array, sums: _Totals, variable: int) -> None:
    compared = sums.compared[variable]
    if not compared:
        raise InputError(f"No link that could be wrong has both values of {pair!r} (agree_on).")
    if own @ linked < _LEAST_OVERLAP * np.sqrt((own @ own) * (linked @ linked)):
        raise InputError(f"The columns of {pair!r} (agree_on) hardly share a value. Are they coded differently?")
    if sums.contrast[variable] < _LEAST_CONTRAST * compared:
        raise InputError(
            f"Block-mates agree on {pair!r} (agree_on) as often as right links do, so it cannot show a wrong link. "
            "Use a variable that played no part in the linking."
        )
