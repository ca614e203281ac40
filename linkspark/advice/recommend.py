"""Which method to trust.

Where the rate is known, or the file tells it under no model, the reference is `unmixed`. Where block-mates are
unrelated it is the fit to block totals, which needs no rate. A method that assumes more wins only by agreeing with the
reference and being clearly more precise. With no reference, only a likelihood whose whole model holds may correct.
Otherwise the plain fit is given, and said to be uncorrected.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from linkspark import limits
from linkspark.advice import wording
from linkspark.advice.checks import Difference, added_noise, squared_distance, typical_error
from linkspark.advice.knowledge import Knowledge
from linkspark.advice.whole_model import is_binary, own_rate_as_uniform
from linkspark.inference.fit import Fit
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.block_means import has_enough_blocks
from linkspark.methods.catalogue import METHODS, PLAIN, REFERENCE
from linkspark.methods.method import Assumes
from linkspark.methods.suite import Suite
from linkspark.methods.unmixed.method import unmixed_plan

TOTALS, _AT_OWN_RATE = "(block totals)", "(unmixed at a likelihood's rate)"
"""Fits that are made only to judge others."""


@dataclass
class Recommendation:
    method: str
    reason: str
    rate: RateEstimate | None = None
    warnings: list[str] = field(default_factory=list)
    trusted_likelihood: str | None = None
    """One whose distribution holds."""

    @property
    def corrected(self) -> bool:
        return METHODS[self.method].assumes is not Assumes.NO_MISMATCHES


def recommend(suite: Suite, chosen: list[str], known: Knowledge | None, by_default: bool) -> Recommendation:
    """`known` may be None only if the plain fit alone was wanted."""
    if known is None or chosen == [PLAIN]:
        rate = known.rate if known and known.is_given else None
        reason = known.finding if known and not known.at_risk.with_mates else None
        return Recommendation(PLAIN, (reason or wording.NO_LINK_CAN_BE_WRONG) if by_default else wording.ONLY_ONE, rate)
    return _Choice(suite, chosen, known).recommendation()


def likelihood_within_blocks(suite: Suite, chosen: list[str], known: Knowledge) -> str | None:
    """The one that would be trusted but for strays, for a caller that accounts for those itself."""
    choice = _Choice(suite, chosen, known)
    choice.analysis = replace(suite.analysis, linkage=replace(suite.analysis.linkage, stray_share=0.0))
    return choice._trusted_likelihood()


def passes_fair_reference(suite: Suite, chosen: list[str], known: Knowledge, likelihood: str) -> bool:
    """Whether it is the likelihood that `recommend` will trust, and needs no further fit for that."""
    choice = _Choice(suite, chosen, known)
    return (choice.reference == TOTALS or known.is_given) and choice._trusted_likelihood() == likelihood


class _Choice:
    def __init__(self, suite: Suite, chosen: list[str], known: Knowledge) -> None:
        self.suite, self.chosen, self.known, self.analysis = suite, chosen, known, suite.analysis
        by_preference = sorted(set(chosen) - {PLAIN}, key=lambda name: METHODS[name].preference)
        self.corrections = {name: fit for name in by_preference if (fit := suite.usable(name))}
        self.reference = self._reference()

    def _reference(self) -> str | None:
        fair_totals = self.known.blocks.mates_are_unrelated and not self.known.is_given and self.suite.usable(TOTALS)
        if fair_totals and not self.analysis.linkage.stray_share:
            return TOTALS
        return REFERENCE if self.known.rate and self.suite.usable(REFERENCE) else None

    def _assuming(self, *kinds: Assumes) -> list[str]:
        return [name for name in self.corrections if METHODS[name].assumes in kinds]

    def _difference(self, name: str, reference: str | None) -> Difference | None:
        """None if they were fitted on different shards, as happens with pairs."""
        fit, other = self.suite.usable(name), self.suite.usable(reference)
        if fit is None or other is None or reference not in fit.covariance_with:
            return None
        return Difference(fit, other, fit.covariance_with[reference])

    def _agrees(self, name: str, reference: str | None, level: float | None = None) -> bool:
        difference = self._difference(name, reference)
        return name == reference or (difference is not None and difference.p_value() >= (level or limits.LEVEL))

    def _objection(self, name: str) -> str | None:
        return METHODS[name].objection(self.corrections[name], self.analysis)

    def recommendation(self) -> Recommendation:
        self._record_comparisons()
        known, likelihood = self.known, self._trusted_likelihood()
        if known.is_given and known.rate and not known.rate.share:
            return self._plain(wording.rate_is_zero(known.rate))
        if self.analysis.starts.is_noise_free and len(self.chosen) > 1:
            return self._exact()
        if not self.corrections:
            return self._plain(self._why_no_correction_was_fitted())
        rate = known.rate
        if known.partners_are_alike and len(self.chosen) > 1:
            return self._declined(self._why_uncorrected(None), None)
        if not known.is_given and likelihood and self._shows_mismatches(likelihood):
            rate = self._own_rate(likelihood) or rate
        if len(self.chosen) == 1:
            name = self.chosen[0]
            return Recommendation(name, wording.ONLY_ONE, rate or self._own_rate(name), [], likelihood)
        if rate is None:
            return self._declined(self._why_uncorrected(likelihood), likelihood)
        if passing := self._passing(likelihood):
            return self._best_of(passing, rate, likelihood)
        return self._best_of_doubtful(rate, likelihood)

    def _why_no_correction_was_fitted(self) -> str:
        if self.known.rate:
            return wording.ALL_FAILED
        # Without a rate, the unmixing methods were never tried.
        tried = any(name in self.suite.fits for name in self.chosen if name != PLAIN)
        return f"{wording.ALL_FAILED if tried else ''} {self._why_uncorrected(None)}".strip()

    def _exact(self) -> Recommendation:
        """No test can be made without noise. Block totals, if they were fitted, are what fits exactly."""
        by_totals = self._assuming(Assumes.MEAN_MODEL) if self.known.rate else []
        return Recommendation(by_totals[0] if by_totals else PLAIN, wording.NOISE_FREE, self.known.rate)

    def _record_comparisons(self) -> None:
        for name in self.chosen:
            unmixes = METHODS[name].assumes is Assumes.BOUNDED_RESIDUALS
            reference = REFERENCE if unmixes else self.reference
            if (difference := self._difference(name, reference)) is None:
                continue
            fit, p_value, assumes = difference.fit, difference.p_value(), METHODS[name].assumes
            fit.details["specification_p_value"] = p_value
            against = wording.TOTALS_FIT if reference == TOTALS else REFERENCE
            is_sharper = assumes is Assumes.BOUNDED_RESIDUALS or METHODS[name].has_weak_checks(self.analysis)
            level = limits.LEVEL_IF_SHARPER if is_sharper else limits.LEVEL
            if assumes is Assumes.FEW_MISMATCHES:
                fit.details |= {"bias": difference.value, "bias_covariance": difference.covariance}
                worst = np.max(np.abs(difference.value)[1:] / np.sqrt(np.diag(fit.beta_covariance))[1:], initial=0)
                if name not in self.suite.set_aside:  # On the pilot, chance alone would give two or three.
                    fit.warnings.append(
                        f"Against {against}, its bias is estimated at up to {worst:.1f} standard errors."
                    )
            elif p_value < level and assumes not in (Assumes.NO_MISMATCHES, Assumes.LINKAGE):
                fit.warnings.append(f"It disagrees with {against}, which assumes less (p = {p_value:.2g}).")

    def _trusted_likelihood(self) -> str | None:
        if is_binary(self.analysis) and not self.known.blocks.mates_are_unrelated:
            return None
        sound = [name for name in self._assuming(Assumes.DISTRIBUTION) if not self._objection(name)]
        rate = self.known.rate
        if not self.analysis.model.is_glm and rate and (self.known.is_given or rate.rests_on_totals):
            # Without totals unmixing is noisy, and under ties may have no rows to go on.
            judge = self.reference
            return next(
                (name for name in sound if not judge or self._agrees(name, judge, limits.LEVEL_IF_SHARPER)), None
            )
        if self.reference == TOTALS or self.known.is_given or (rate and rate.rests_on_totals):
            return next((name for name in sound if self._agrees(name, self.reference)), None)
        sound = [name for name in sound if self._agrees(name, TOTALS) or not self.suite.usable(TOTALS)]
        if sound and self._shows_mismatches(sound[0]) and not self._agrees_at_own_rate(sound[0]):
            self.suite.fits[sound[0]].warnings.append(wording.NOT_LIKE_WRONG_LINKS)
            return None
        return sound[0] if sound else None

    def _agrees_at_own_rate(self, name: str) -> bool:
        rate = own_rate_as_uniform(name, self.suite.fits[name], self.known)
        self.suite.add(_AT_OWN_RATE, partial(unmixed_plan, self.analysis, rate, self.analysis.prepared.shards))
        self.suite.begin()
        self.suite.finish([_AT_OWN_RATE], [name])
        return self._agrees(name, _AT_OWN_RATE)

    def _own_rate(self, name: str) -> RateEstimate | None:
        fit = self.suite.fits[name]
        mismatch, details = METHODS[name].own_mismatch(fit), fit.details
        if mismatch is None or not np.isfinite(details.get("mismatch_rate_se", np.nan)):
            return None
        return RateEstimate(mismatch, name, float(details["mismatch_rate"]), float(details["mismatch_rate_se"]))

    def _shows_mismatches(self, likelihood: str) -> bool:
        if self.known.rate:
            return self._own_rate(likelihood) is not None
        rate, totals = self._own_rate(likelihood), self.known.blocks.rate
        # A binary likelihood also reads the rate from the shape of the link function, so the totals must concur.
        concurs = not is_binary(self.analysis) or (
            totals is not None and totals.share > limits.HINTED * totals.std_error
        )
        return rate is not None and rate.share > limits.BEYOND_CHANCE * rate.std_error and concurs

    def _passing(self, likelihood: str | None) -> list[str]:
        """The corrections that may be recommended, in the order of preference."""
        if self.known.rate is None:  # Any unmixing was at a rate that the responses refute.
            return [likelihood] if likelihood else []
        passing = self._assuming(Assumes.LINKAGE)
        # Where the signal is strong the reference is noisy. A trimmed fit that agrees with it is a sharper judge.
        sharper = [
            n for n in self._assuming(Assumes.BOUNDED_RESIDUALS) if self._agrees(n, REFERENCE, limits.LEVEL_IF_SHARPER)
        ]
        # On block totals the weighting methods differ from the reference in nothing but their estimand.
        on_totals = passing and self.known.rate and self.known.rate.rests_on_totals
        # A design promises intervals that cover. With missed links on real files, the trimmed fit's fell short.
        passing += [] if self.analysis.study and passing else sharper
        for name in [] if on_totals else self._assuming(Assumes.MEAN_MODEL):
            agrees = all(self._agrees(name, judge) for judge in [self.reference, *sharper])
            passing += [name] if agrees and not self._objection(name) else []
        if likelihood is None:
            return passing
        return [*passing, likelihood] if self.known.is_given else [likelihood, *passing]

    def _best_of(self, passing: list[str], rate: RateEstimate, likelihood: str | None) -> Recommendation:
        best, *others = passing
        for name in others:
            assumes_less = METHODS[best].assumes in (Assumes.LINKAGE, Assumes.BOUNDED_RESIDUALS)
            # Judged by fair block totals, a method that needs the mean model rests on no more than the rate does.
            is_checked = name == likelihood and not METHODS[name].has_weak_checks(self.analysis)
            is_equal = not assumes_less or is_checked or self.reference == TOTALS
            margin = limits.BEATS_EQUAL if is_equal else limits.BEATS_REFERENCE
            if self.corrections[name].details.get("checks_p_value", 1.0) < limits.HINT_OF_MISFIT:
                margin = limits.BEATS_DESPITE_HINT
            if typical_error(self.corrections[name]) < margin * typical_error(self.corrections[best]):
                best = name
        # A rate that was given is corrected for even at a cost in noise, unless that would rest on doubtful totals.
        is_sound = self.known.is_given and not (rate.rests_on_totals and not self.known.totals_are_fair)
        if not (is_sound or self._pays(self.corrections[best])):
            return self._declined(wording.too_noisy(rate), likelihood)
        if self.known.is_given and not is_sound and not has_enough_blocks(self.analysis.problem):
            return self._declined(wording.TOO_FEW_TOTALS, likelihood)
        against = {TOTALS: wording.TOTALS_FIT, REFERENCE: REFERENCE}.get(self.reference or "")
        against = REFERENCE if METHODS[best].assumes is Assumes.BOUNDED_RESIDUALS else against
        reason = wording.why_recommended(METHODS[best].assumes, against, rate, self.known.is_given)
        if rejected := [] if likelihood else self._assuming(Assumes.DISTRIBUTION):
            reason += f" The checks rejected {' and '.join(rejected)}, for which the whole distribution must be right."
        return Recommendation(best, reason, rate, [], likelihood)

    def _pays(self, fit: Fit) -> bool:
        plain = self.suite.usable(PLAIN)
        return plain is None or squared_distance(fit.beta - plain.beta, plain) > limits.SHIFT_OVER_NOISE * added_noise(
            fit, plain
        )

    def _best_of_doubtful(self, rate: RateEstimate, likelihood: str | None) -> Recommendation:
        """There are mismatches, but no correction passed."""
        reference = self.suite.usable(self.reference)
        if reference is None or REFERENCE in self.chosen:
            return self._declined(wording.REFERENCE_FAILED, likelihood)
        usable = {name: fit for name in self.chosen if (fit := self.suite.usable(name))}
        name = min(usable, key=lambda name: squared_distance(usable[name].beta - reference.beta, reference))
        found = Recommendation(name, wording.NEAREST_OF_THOSE_ASKED, rate, [wording.ADD_REFERENCE], likelihood)
        return found if found.corrected or self.known.is_given else replace(found, rate=None)

    def _why_uncorrected(self, likelihood: str | None) -> str:
        if self.known.contradiction:
            return self.known.contradiction
        rate = self._own_rate(likelihood) if likelihood else None
        return wording.why_uncorrected(self.known.finding, rate, self.known.upper_bound, self.analysis.linkage)

    def _declined(self, reason: str, likelihood: str | None) -> Recommendation:
        if PLAIN in self.chosen:
            return self._plain(reason, likelihood)
        name = next(iter(self.corrections))
        rate = self.known.rate if self.known.is_given else None
        return Recommendation(name, f"{wording.UNVERIFIED} {reason}", rate, [wording.UNVERIFIED_WARNING], likelihood)

    def _plain(self, reason: str, likelihood: str | None = None) -> Recommendation:
        return Recommendation(PLAIN, reason, self.known.rate if self.known.is_given else None, [], likelihood)
