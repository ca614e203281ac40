"""From shards to advice: learn the rate, fit the methods and their judges in shared passes, review, recommend."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial

from linkspark import limits
from linkspark.advice import wording
from linkspark.advice.knowledge import Knowledge, gather_knowledge
from linkspark.advice.near_copies import near_copy_warnings
from linkspark.advice.partners.if_shared import IfShared, if_shared
from linkspark.advice.recommend import TOTALS, Recommendation, passes_fair_reference, recommend
from linkspark.advice.review import review
from linkspark.advice.sensitivity import Sensitivity, plan_sensitivity
from linkspark.advice.setting_aside import Favourite, plan_on_pilot
from linkspark.advice.several_linkages import plan_same_people
from linkspark.advice.thresholds import Threshold, plan_thresholds
from linkspark.frozen import frozen
from linkspark.methods.analysis import Analysis
from linkspark.methods.block_means import has_enough_blocks
from linkspark.methods.catalogue import METHODS, PLAIN, REFERENCE, chosen_methods
from linkspark.methods.method import Assumes, Plan
from linkspark.methods.suite import Suite
from linkspark.methods.unmixed.method import unmixed_plan


@frozen
class Wanted:
    methods: Sequence[str]
    """Empty for those that apply."""
    sensitivity: bool
    records: bool
    min_cell: int = 1


@frozen
class Begun:
    suite: Suite
    chosen: list[str]
    by_default: bool
    known: Knowledge | None
    sensitivity: Sensitivity | None
    thresholds: list[Threshold]
    favourite: Favourite | None = None


@frozen
class Advice:
    suite: Suite
    shown: list[str]
    """The methods in the result."""
    known: Knowledge | None
    recommendation: Recommendation
    sensitivity: Sensitivity | None
    thresholds: list[Threshold]
    if_shared: IfShared | None = field(default=None, kw_only=True)

    @property
    def taken_as_right(self) -> list[str]:
        """The methods shown that take every link as right: the plain fit, and all of them at a rate of zero."""
        rate = self.recommendation.rate
        is_clean = rate is not None and not (rate.share or rate.std_error)
        return [name for name in self.shown if is_clean or name == PLAIN]


def begin(analysis: Analysis, wanted: Wanted) -> Begun:
    suite, known = Suite(analysis), None
    chosen = chosen_methods(analysis, wanted.methods)
    if chosen != [PLAIN] or wanted.sensitivity or wanted.records or analysis.linkage.tells_rate:
        known = gather_knowledge(analysis, keep_given=REFERENCE in wanted.methods)
        analysis.rate, analysis.rate_from_totals = known.rate or known.refuted, known.blocks.rate
    favourite = plan_on_pilot(suite, chosen, known) if known and not wanted.methods else None
    has_rivals = len(chosen) > 1 or METHODS[chosen[0]].assumes is Assumes.DISTRIBUTION
    for name in dict.fromkeys([*chosen, PLAIN, *([REFERENCE] if has_rivals else [])]):
        make = partial(METHODS[name].plan, analysis, name in wanted.methods)
        suite.add(name, make if name in (*chosen, PLAIN) else partial(_as_judge, make))
    if known and _needs_totals(analysis, known, [name for name in chosen if name not in suite.set_aside]):
        suite.add(
            TOTALS,
            partial(_as_judge, partial(unmixed_plan, analysis, known.at_risk.ties(0.0), analysis.prepared.shards)),
        )
    if REFERENCE in chosen:
        plan_same_people(suite)
    sensitivity = plan_sensitivity(suite, known) if known and wanted.sensitivity else None
    thresholds = plan_thresholds(suite, wanted.min_cell) if wanted.sensitivity else []
    suite.begin()
    return Begun(suite, chosen, not wanted.methods, known, sensitivity, thresholds, favourite)


def _as_judge(make: Callable[[], Plan]) -> Plan:
    return replace(make(), only_judges=True)


def _needs_totals(analysis: Analysis, known: Knowledge, chosen: list[str]) -> bool:
    """To judge all methods if block-mates are unrelated, and else to check a likelihood between blocks."""
    # A total cannot give its rows their own weights, and only a GLM's linked response is fitted to totals.
    if analysis.study or not analysis.model.is_glm or analysis.linkage.brings_records:
        return False
    if known.is_given or not (known.at_risk.with_mates and has_enough_blocks(analysis.problem)):
        return False
    has_likelihood = any(METHODS[name].assumes is Assumes.DISTRIBUTION for name in chosen)
    return has_likelihood or (known.blocks.mates_are_unrelated and len(chosen) > 1)


def finish(begun: Begun, terms: Sequence[str]) -> Advice:
    suite, known, linkage = begun.suite, begun.known, begun.suite.analysis.linkage
    sharper = [name for name in begun.chosen if METHODS[name].assumes is Assumes.BOUNDED_RESIDUALS]
    references = [TOTALS, REFERENCE, *sharper]
    suite.finish(references, begun.chosen)
    review(suite, terms)
    if wrongly_aside := _wrongly_set_aside(begun):
        for name in wrongly_aside:
            suite.bring_back(name, partial(METHODS[name].plan, suite.analysis, False))
        suite.begin()
        suite.finish(references, wrongly_aside)
        review(suite, terms, wrongly_aside)
    near_copies = near_copy_warnings(suite)
    recommendation = recommend(suite, begun.chosen, known, begun.by_default)
    recommendation.warnings += near_copies
    recommendation.warnings += known.warnings if known else []
    on_totals = known and known.rate and known.rate.rests_on_totals and not known.totals_are_fair
    if recommendation.corrected and on_totals and not linkage.has_pairs:
        recommendation.warnings.append(wording.UNFAIR_TOTALS)
    if not recommendation.corrected and known and known.upper_bound > limits.NEXT_TO_NONE and len(begun.chosen) > 1:
        is_clean = recommendation.rate is not None and not recommendation.rate.share
        recommendation.warnings += [] if is_clean or known.looks_clean else [wording.NONE_WAS_MADE]
    attempted = suite.fits.keys() | suite.errors.keys()
    shown = [name for name in dict.fromkeys([*begun.chosen, recommendation.method]) if name in attempted]
    shared = None if linkage.names_partners else _if_shared(suite, recommendation, shown)
    if shared and known and (recommendation.corrected or known.refuted):
        recommendation.warnings += shared.warnings(known.not_shared)
    return Advice(suite, shown, known, recommendation, begun.sensitivity, begun.thresholds, if_shared=shared)


def _wrongly_set_aside(begun: Begun) -> list[str]:
    """The file can show a misfit that the pilot did not."""
    favourite, known = begun.favourite, begun.known
    if not (favourite and known) or passes_fair_reference(begun.suite, begun.chosen, known, favourite.name):
        return []
    return favourite.outdone


def _if_shared(suite: Suite, recommendation: Recommendation, shown: list[str]) -> IfShared | None:
    """Of the recommended correction, or else of the one that was declined."""
    method = recommendation.method if recommendation.corrected else REFERENCE if REFERENCE in shown else None
    fit, plain, rate = suite.usable(method), suite.usable(PLAIN), suite.analysis.rate
    by_decoys = rate.by_decoys if rate else 1.0
    return if_shared(suite.analysis, method, fit, plain, by_decoys) if method and fit and plain and by_decoys else None
