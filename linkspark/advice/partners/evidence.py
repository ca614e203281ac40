"""Signs that wrong partners are more like the right ones than the decoys are. See docs/mathematics.md.

Let cᵢ be a variable's part in link i's linear predictor, and dᵢ its response less its decoys' mean. A correction
takes Σ cᵢdᵢ to be zero over the wrong links. An audit shows whether it is. So, indirectly, does a variable that both
files hold, if links disagree on it too seldom. Decoys that are too alike leave a term near its plain value, so only
the other mistake is looked for.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from linkspark import limits
from linkspark.advice import wording
from linkspark.advice.partners.variables import Contributions
from linkspark.advice.rate.agreement import Disagreement, code_counts
from linkspark.arrays import Array, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.stats import Stats, Sums
from linkspark.frozen import frozen
from linkspark.linkage.mismatch import Mismatch
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Analysis
from linkspark.prepare.agreement import CODES

_FEWEST_AUDITED = 10
"""Wrong links. The products of fewer are too far from normal to be tested."""


@frozen
class _Products(Sums):
    """Of c·d, by variable."""

    rows: float
    sums: Array
    squares: Array

    @classmethod
    def of(cls, products: Array, rows: Array) -> "_Products":
        chosen = products[rows]
        return cls(len(chosen), chosen.sum(axis=0), np.square(chosen).sum(axis=0))

    @property
    def mean(self) -> Array:
        return self.sums / max(self.rows, 1)

    @property
    def std_error(self) -> Array:
        """Of the mean."""
        return np.sqrt(np.maximum(self.squares - self.sums * self.mean, 0)) / max(self.rows - 1, 1)


@frozen
class _Copy(Sums):
    """A variable that both files hold."""

    disagreeing: float
    expected: float
    """Of the wrong links alone, were they like the decoys."""
    by_value: Array
    """For each of its codes: the links, Σ d, and then Σ c and Σ c·d for each variable of the model."""

    def between_values(self) -> Array:
        """The part of Σ c·d that wrong partners keep if they share its value."""
        links, d = self.by_value[:, :2].T
        c, own = np.split(self.by_value[:, 2:], 2, axis=1)
        return ratio(1.0 * (links > 1), links - 1) @ (c * d[:, None] - own)


@frozen
class _Evidence(Sums):
    links: _Products
    audited_wrong: _Products | None
    copies: dict[int, _Copy]


@frozen
class _Pools(Sums):
    file: Array
    split: dict[int, Array]
    """The rows and the sum of y: in the file, and in each split block."""
    codes: Stats
    """The same pools' counts of the copies' codes."""


@frozen
class _Examiner:
    mismatch: Mismatch
    contributions: Contributions
    pools: _Pools

    def _from_decoys(self, shard: Shard) -> tuple[Array, Array]:
        """d, and which links have decoys."""
        chances, blocks = self.mismatch.chances(shard), shard.blocks
        if shard.part_of is None:
            rows, sums = blocks.spread(blocks.sizes), blocks.spread(blocks.sum(shard.y))
        else:
            rows, sums = (np.full(len(shard), total) for total in self.pools.split[shard.part_of])
        to_mates, (in_file, sum_in_file) = (1 - chances.stray) * chances.within * (rows > 1), self.pools.file
        drawn = to_mates * ratio(sums - shard.y, rows - 1.0) + chances.stray * sum_in_file / in_file
        return shard.y - ratio(drawn, to_mates + chances.stray), to_mates + chances.stray > 0

    def __call__(self, shard: Shard) -> _Evidence | None:
        if not len(shard):
            return None
        (d, has_decoys), c, audit = self._from_decoys(shard), self.contributions.of(shard), shard.evidence.audit
        products = c * d[:, None]
        wrong = None if audit is None else _Products.of(products, has_decoys & (audit == 0))
        by_row = np.column_stack([np.ones(len(d)), d, c, products]) * has_decoys[:, None]
        return _Evidence(_Products.of(products, has_decoys), wrong, self._copies(shard, by_row))

    def _copies(self, shard: Shard, by_row: Array) -> dict[int, _Copy]:
        if (codes := shard.evidence.copies) is None:
            return {}
        comparison = Disagreement(self.mismatch, 1.0, self.pools.codes, np.zeros(codes.shape[1] // 2))
        found = {}
        for copy, (compared, differs, expected) in enumerate(zip(*comparison.terms(_comparing(shard)), strict=True)):
            members = (compared, np.maximum(codes[:, 2 * copy], 0), np.arange(len(shard) + 1))
            by_value = sparse.csr_array(members, (len(shard), CODES)).T @ by_row
            found[copy] = _Copy(differs.sum(), expected.sum(), by_value)
        return found


def _comparing(shard: Shard) -> Shard:
    """With the copies in the place of the variables of `agree_on`."""
    return replace(shard, evidence=replace(shard.evidence, agreement=shard.evidence.copies))


def _pools(shard: Shard) -> _Pools | None:
    if not len(shard):
        return None
    y = np.array([len(shard), shard.y.sum()])
    codes = {} if shard.evidence.copies is None else code_counts(_comparing(shard)).pools
    return _Pools(y, {} if shard.part_of is None else {shard.part_of: y}, codes)


class Findings(NamedTuple):
    likeness: str | None
    """What shows that the wrong partners share a variable whose effect the correction would restore."""
    not_shared: list[str]


def examine_partners(analysis: Analysis, rate: RateEstimate) -> Findings:
    prepared = analysis.prepared
    contributions = Contributions.to(analysis.starts.naive_beta, prepared)
    if not (contributions.variables and (analysis.linkage.audit or prepared.linked.copies)):
        return Findings(None, [])
    # Sums by a copy's value may be of single rows, so they are kept out of the journal.
    shards = replace(prepared.shards, hook=None)
    found = shards.sum(_Examiner(rate.mismatch, contributions, shards.sum(_pools)))
    by_copies = partial(_by_copy, found.links, contributions, rate)
    texts = [by_copies(prepared.linked.copies[number].name, copy) for number, copy in found.copies.items()]
    by_audit = _by_audit(found, contributions)
    return by_audit._replace(likeness=" ".join(filter(None, [by_audit.likeness, *texts])) or None)


def _by_audit(found: _Evidence, contributions: Contributions) -> Findings:
    wrong = found.audited_wrong
    if wrong is None or wrong.rows < _FEWEST_AUDITED:
        return Findings(None, [])
    critical = special.stdtrit(wrong.rows - 1, 1 - limits.AUDIT_LEVEL / len(wrong.sums))
    mostly = limits.MOSTLY_SHARED * found.links.mean
    shared = contributions.named(wrong.mean > np.maximum(critical * wrong.std_error, mostly))
    not_shared = contributions.named(wrong.mean < np.minimum(found.links.mean - critical * wrong.std_error, mostly))
    return Findings(wording.audit_shows_likeness(shared) if shared else None, not_shared)


def _by_copy(links: _Products, contributions: Contributions, rate: RateEstimate, name: str, copy: _Copy) -> str | None:
    """Recording errors only add to the disagreements, so those are a bound."""
    most = special.gammainccinv(copy.disagreeing + 1, limits.BOUND_LEVEL)
    if not most < limits.LEAST_ALLOWED * (1 - 2 * rate.relative_error) * copy.expected:
        return None
    compared = copy.by_value[:, 0].sum()
    kept = copy.between_values() / compared
    matters = rate.share * kept > limits.SHIFT_THAT_MATTERS * (1 - rate.share) * links.std_error
    shared = matters & (kept > limits.MOSTLY_SHARED * links.mean)
    if not shared.any():
        return None
    shares = copy.disagreeing / compared, copy.expected / compared
    return wording.copies_show_likeness(name, *shares, contributions.named(shared))
