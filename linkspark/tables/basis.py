"""The rate that a table is corrected by. It is learnt by the fit's own code, from shards that show it no cells."""

from dataclasses import dataclass, field, replace

from linkspark.advice import wording
from linkspark.advice.knowledge import gather_knowledge
from linkspark.engine.shard_set import ShardSet
from linkspark.methods.rate_estimate import RateEstimate
from linkspark.methods.workbench import Linkage, Workbench
from linkspark.prepare.steps import Prepared
from linkspark.tables.sums import NO_MISMATCH, without_cells

_NOT_CORRECTED = "The table is not corrected."
_SUPPLY = (
    "Any wrong links still draw its cells toward each other. To correct it, give mismatch_rate, link_probability, "
    "pairs, an audit, agree_on or safe_match."
)


@dataclass(frozen=True)
class Basis:
    rate: RateEstimate | None
    """None if the table is not corrected."""
    reason: str
    warnings: list[str] = field(default_factory=list)


def for_the_rate(prepared: Prepared) -> Prepared:
    def cleared(shards: ShardSet) -> ShardSet:
        return ShardSet(shards.bag.map(without_cells))

    gram = prepared.facts.gram.copy()
    gram[-2] = gram[:, -2] = 0.0
    return replace(
        prepared,
        shards=cleared(prepared.shards),
        sample=prepared.sample and cleared(prepared.sample),
        candidates=prepared.candidates and cleared(prepared.candidates),
        facts=replace(prepared.facts, gram=gram),
    )


def responses_must_tell_rate(linkage: Linkage) -> bool:
    return not replace(linkage, has_safe_matches=False).tells_rate and (
        linkage.has_safe_matches or linkage.estimate_rate
    )


def find_basis(bench: Workbench, blocks_lie_in_cells: bool) -> Basis:
    """`blocks_lie_in_cells` is for a table whose sums no shuffle within blocks can change."""
    linkage = bench.linkage
    if not (linkage.tells_rate or linkage.estimate_rate):
        return Basis(None, f"{_NOT_CORRECTED} Nothing was said of the rate of wrong links. {_SUPPLY}")
    known = gather_knowledge(bench)
    rate, warnings = known.rate, known.warnings
    if rate is None:
        finding = known.finding or "The responses cannot tell the rate of wrong links."
        return Basis(None, f"{_NOT_CORRECTED} {finding} {_SUPPLY}", warnings)
    origin = f"{rate} of links are wrong, going by {wording.how_known(rate.source)}"
    if blocks_lie_in_cells and not (rate.mismatch.has_strays or linkage.has_pairs):
        reason = f"{origin}. They stay within a block, and so within a cell, which leaves the table as it is."
        return Basis(replace(rate, mismatch=NO_MISMATCH, error=None), reason)
    if rate.rests_on_totals:
        reason = (
            f"{_NOT_CORRECTED} {origin}, which leaves next to no information within blocks. Tabulate by columns of "
            "block_by alone, or fit the groupings as a regression, which can use block totals."
        )
        return Basis(None, reason)
    strangers = [] if linkage.has_blocks or linkage.has_pairs or not rate.share else [wording.STRANGERS]
    return Basis(rate, f"The table is corrected: {origin}.", warnings + strangers)
