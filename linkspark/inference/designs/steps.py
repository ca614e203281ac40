"""From prepared shards to weighted ones, and the `Study` that their variances need."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Sums
from linkspark.frozen import frozen
from linkspark.inference.designs.balance import describe_missed_links
from linkspark.inference.designs.domains import Domains, domains_of, every_row, with_units
from linkspark.inference.designs.orphans import chance_of_a_mate, standing_for_orphans
from linkspark.inference.designs.propensity import Propensity, fit_propensity
from linkspark.inference.designs.replicate_weights import examine_replicates
from linkspark.inference.designs.study import Study
from linkspark.prepare.options import StudyOptions
from linkspark.prepare.steps import Prepared
from linkspark.prepare.study.strata import refuse_lonely

_LEAST_SAMPLE = 1_000
"""Rows with any weight that the driver's sample needs, to be worth starting from."""
_FEW_DEGREES = 8
"""The least with which the US National Center for Health Statistics publishes an estimate without review."""


@frozen
class _WeightSums(Sums):
    """Over the rows that have any weight."""

    rows: int
    weight: float
    squares: float

    @property
    def effective_rows(self) -> float:
        """Kish's."""
        return float(self.weight**2 / self.squares)


def weigh(prepared: Prepared, min_cell: int) -> Study | None:
    """Fit the chance of being linked, and put it into the analysis weights of `prepared`'s shards. Call it once."""
    if (given := prepared.study) is None:
        return None
    options, sample, propensity, other_rows = given.options, given.sample, None, None
    if given.rows and sample and sample.unlinked:
        propensity = fit_propensity(ShardSet(given.rows))
        other_rows = given.rows.flat_map(lambda shard: [] if shard.safe.all() else [shard])
        _put_into_weights(prepared, propensity)
    if options.has_weights and prepared.sample and prepared.sample.sum(_weight_sums).rows < _LEAST_SAMPLE:
        prepared.sample = None

    rows = prepared.facts.rows
    unweighted = _WeightSums(rows, rows, rows)
    weights = prepared.shards.sum(_weight_sums) if options.has_weights else unweighted
    names = given.packer.columns.replicates
    replicates, of_replicates = examine_replicates(prepared.shards, names, options) if names else (None, [])
    study = Study(
        given.packer.strata,
        bool(options.cluster),
        sample.linked + sample.unlinked if sample else rows,
        weights.weight / rows,
        replicates,
        propensity,
        other_rows,
    )
    domain = _described_domain(study, prepared.shards, weights.rows)
    lonely = int(domain.lonely_strata[0])
    refuse_lonely(lonely, study.strata, options)
    study = _within(study, domain)
    missed, warnings = (
        describe_missed_links(given, propensity, weights.effective_rows, min_cell) if sample else (None, [])
    )
    design = _describe_design(study, options, weights, lonely) if options.has_design else None
    study.summary.update(survey_design=design, missed_links=missed)
    study.warnings.extend(
        [*given.packer.columns.warnings, *of_replicates, *warnings, *_design_warnings(study, domain, options)]
    )
    return study


def _put_into_weights(prepared: Prepared, propensity: Propensity) -> None:
    def change_links(change: Callable[[Shard], Shard]) -> None:
        prepared.shards = replace(prepared.shards, bag=prepared.shards.bag.map(change))
        prepared.sample = prepared.sample and ShardSet(prepared.sample.bag.map(change).keep())

    change_links(propensity.weighted)
    if of_mates := chance_of_a_mate(prepared.shards, prepared.facts):
        change_links(partial(standing_for_orphans, of_mates))
    prepared.candidates = prepared.candidates and ShardSet(prepared.candidates.bag.map(propensity.weighted))
    if prepared.placebo and prepared.placebo.shards:
        prepared.placebo = replace(prepared.placebo, shards=prepared.placebo.shards.map(propensity.weighted))


def _described_domain(study: Study, shards: ShardSet, rows: int) -> Domains:
    """There is nothing to count if the `rows` with any weight are the whole sample, or each a unit of one stratum."""
    strata = study.strata
    if study.replicates or (rows != strata.rows and (study.is_clustered or len(strata.units) > 1)):
        return domains_of(study, shards, every_row)
    return with_units(strata, strata.units[:, None] if rows == strata.rows else np.array([[rows]]))


def _within(study: Study, domain: Domains) -> Study:
    """A domain that shows no variance gets none, in place of one that is about zero."""
    factor = float(domain.variance_factor[0]) if domain.has_variance[0] else np.nan
    strata = replace(study.strata, inflation=factor)
    return replace(
        study,
        strata=strata.with_replacement(),
        finite_strata=strata if np.any(strata.sampled_share) and not study.propensity else None,
        replicates=study.replicates and replace(study.replicates, scales=study.replicates.scales * factor),
        degrees_of_freedom=int(domain.degrees_of_freedom[0]),
    )


def _weight_sums(shard: Shard) -> _WeightSums:
    if shard.analysis_weight is None:
        return _WeightSums(0, 0.0, 0.0)
    weight = shard.analysis_weight * shard.is_described
    return _WeightSums(int(np.count_nonzero(weight)), weight.sum(), weight @ weight)


def _describe_design(study: Study, options: StudyOptions, weights: _WeightSums, lonely: int) -> dict[str, Any]:
    strata, replicates = study.strata, study.replicates
    return {
        "variance": "replicates" if replicates else "linearisation",
        "strata": len(strata.units) if options.strata else None,
        "clusters": int(strata.units.sum()) if options.cluster else None,
        "lonely_strata": lonely,
        "replicates": len(replicates.scales) if replicates else None,
        "degrees_of_freedom": study.degrees_of_freedom,
        "rows": weights.rows,
        "sum_of_weights": float(weights.weight),
        "effective_sample_size": weights.effective_rows,
    }


def _design_warnings(study: Study, domain: Domains, options: StudyOptions) -> list[str]:
    lonely, freedom, has_variance = domain.lonely_strata[0], domain.degrees_of_freedom[0], domain.has_variance[0]
    conditions = {
        "fpc does not narrow the standard errors under reweight_by, since missed links are noise even in a census.": (
            options.fpc and study.propensity
        ),
        f"{lonely:,} strata have only one unit. They were treated as lonely_units = {options.lonely_units!r} says.": (
            lonely
        ),
        "The rows that are described lie in one sampling unit, or in lonely strata alone. They show no variance, so "
        "there are no standard errors.": not has_variance,
        f"The design has only {freedom} degrees of freedom{' in the subpopulation' if options.subpopulation else ''}, "
        "so its standard errors are rough.": has_variance and freedom < _FEW_DEGREES,
    }
    return [message for message, holds in conditions.items() if holds]
