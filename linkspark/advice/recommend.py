"""Which method to trust: the most precise one that an estimator needing only the mean model does not contradict."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from linkspark.advice.review import Rate, moment_rate
from linkspark.arrays import Array
from linkspark.methods.likelihood.goodness import Misfit, worst_misfit
from linkspark.methods.suite import L1, LIKELIHOODS, Suite
from linkspark.methods.table import has_reference, rate_is_known
from linkspark.solver.fit import Fit

LEVEL = 0.01
_PREFERENCE = (*LIKELIHOODS, "blue", "lahiri_larsen", "chambers", "constrained", "penalized", "naive")
_CLEARLY_BETTER = 0.97
"""Estimated standard errors are noisy, so a method lower in the order must beat a higher one by this."""
_NEGLIGIBLE = 0.02
"""Of a method's variance. Differences on that scale matter to no one, and would make the test singular."""
_CLOSE = 3.0
"""In naive standard errors of the coefficients' common scale."""


@dataclass
class Recommendation:
    method: str
    reason: str
    rate: Rate | None = None
    warnings: list[str] = field(default_factory=list)
    distribution_holds: bool = False


def difference_covariance(fit: Fit, reference: Fit) -> Array:
    shared = 0 if fit.with_reference is None else fit.with_reference + fit.with_reference.T
    return fit.beta_covariance + reference.beta_covariance - shared


def specification_p_value(fit: Fit, reference: Fit) -> float:
    """Hausman's test with a joint sandwich: of all coefficients, and of their common scale, which mismatches shrink."""
    difference, d = fit.beta - reference.beta, len(fit.beta)
    covariance = difference_covariance(fit, reference) + _NEGLIGIBLE * fit.beta_covariance
    covariance += 100 * (fit.rough_covariance + reference.rough_covariance)  # Rare categories get no say.
    scale = np.sqrt(np.abs(np.diag(covariance)))
    weighted = np.linalg.solve(covariance / np.outer(scale, scale), difference / scale) / scale
    units = reference.estimator.problem.facts.blocks
    spare = max(units - d, 10) if reference.details.get("degrees_of_freedom") else reference.units
    overall = special.fdtrc(d, spare, max(difference @ weighted, 0) / d)
    direction = fit.estimator.problem.facts.centred_gram @ fit.beta
    spread = direction @ covariance @ direction
    along = special.fdtrc(1, spare, (direction @ difference) ** 2 / spread) if spread > 0 else 1.0
    return float(min(1.0, 2 * min(overall, along)))


def _most_precise(fits: dict[str, Fit]) -> str:
    def typical_error(name: str) -> float:
        """By the determinant, which does not depend on how columns are centred or coded."""
        return float(np.exp(np.linalg.slogdet(fits[name].beta_covariance)[1] / (2 * len(fits[name].beta))))

    best, *others = (name for name in _PREFERENCE if name in fits)
    for name in others:
        best = name if typical_error(name) < _CLEARLY_BETTER * typical_error(best) else best
    return best


def _misfit(suite: Suite, fit: Fit) -> Misfit | None:
    return worst_misfit(fit.goodness, suite.prepared.facts.rows) if fit.goodness else None


def _confirms(fit: Fit, naive: Fit) -> bool:
    """Whether a correction is close and precise enough to rule out that mismatches have shrunk the naive fit much."""
    direction = naive.estimator.problem.facts.centred_gram @ naive.beta
    own, plain = (np.sqrt(max(direction @ one.beta_covariance @ direction, 0)) for one in (fit, naive))
    return bool(max(own, abs(direction @ (fit.beta - naive.beta))) <= _CLOSE * plain)


def recommend(suite: Suite) -> Recommendation:
    usable = {name: fit for name in suite.methods if (fit := suite.usable(name))}
    corrected = [name for name in _PREFERENCE if name in suite.methods and name != "naive"]
    if len(suite.methods) == 1:
        name = suite.methods[0]
        reason = "It is the only method that was asked for, and was not compared with another."
        if not suite.settings.methods:
            reason = "Every block has one row, so no link can be wrong and the plain fit is right."
        holds = name in LIKELIHOODS and name in usable and not _misfit(suite, usable[name])
        return Recommendation(name, reason, Rate.of(usable.get(name), name), distribution_holds=holds)
    if suite.starts.is_noise_free and (exact := [name for name in ("lahiri_larsen", "naive") if name in usable]):
        return Recommendation(exact[0], "It fits without any noise. Is the response computed from the covariates?")
    if not usable.keys() - {"naive"}:
        name = next((name for name in corrected if name in suite.fits), corrected[0])
        return Recommendation(name, "No method that corrects for mismatches converged, so none can be trusted.")
    if reference := suite.usable(suite.reference):
        return _against_reference(suite, usable, reference)
    return _unverified(suite, usable)


def _against_reference(suite: Suite, usable: dict[str, Fit], reference: Fit) -> Recommendation:
    passing, rejected = {}, []
    for name, fit in usable.items():
        p = 1.0 if fit is reference else specification_p_value(fit, reference)
        if fit is not reference:
            fit.details["specification_p_value"] = p
        if name in L1:
            fit.details["bias"] = fit.beta - reference.beta
            fit.details["bias_covariance"] = difference_covariance(fit, reference)
            worst = np.max(np.abs(fit.details["bias"])[1:] / np.sqrt(np.diag(fit.beta_covariance))[1:], initial=0)
            fit.warnings.append(f"Against Lahiri-Larsen, its bias is estimated at up to {worst:.1f} standard errors.")
        elif p < LEVEL and name != "naive":
            fit.warnings.append(f"It disagrees with Lahiri-Larsen, which needs only the mean model (p = {p:.2g}).")
        unfounded = name == "chambers" and suite.settings.mismatch_rate is None and not suite.settings.pairs
        if p >= LEVEL and not (_misfit(suite, fit) or unfounded or name in L1):
            passing[name] = fit
        elif name in LIKELIHOODS:
            rejected.append(name)

    naive, trusted = passing.pop("naive", None), next((name for name in LIKELIHOODS if name in passing), None)
    rate, holds = Rate.of(passing[trusted], trusted) if trusted else None, bool(trusted)
    if rate is None and has_reference(suite.starts.first):
        rate = moment_rate(suite)
    told = rate_is_known(suite.settings) or suite.settings.pairs
    looks_clean = bool(rate and not rate.is_evident)
    if naive and passing and looks_clean and not told and _confirms(passing[_most_precise(passing)], naive):
        reason = (
            f"The file shows no sign of mismatches (estimated rate {rate}), and the plain fit agrees with "
            "Lahiri-Larsen, which mismatches cannot bias."
        )
        return Recommendation("naive", reason, rate, distribution_holds=holds)
    if not passing:
        name = next(name for name in _PREFERENCE if name in usable)
        reason = "It is the best of the methods asked for, but none of them could be shown to be free of bias."
        warning = "No method asked for passed its checks. Add lahiri_larsen or blue to methods."
        return Recommendation(name, reason, rate, [warning])

    name = _most_precise(passing)
    reason = "It is the most precise method that agrees with Lahiri-Larsen, which needs only the mean model."
    if name not in LIKELIHOODS:
        reason = "It is the most precise method that passed its checks, and needs only the mean model"
        reason += " and the linkage information given." if told else "."
    if rejected and not trusted:
        reason += f" The checks rejected {' and '.join(rejected)}, for which the whole distribution must be right."
    elif looks_clean:
        reason += f" The file shows no sign of mismatches, but the estimated rate, {rate}, cannot rule them out."
    return Recommendation(name, reason, rate, distribution_holds=holds)


def _unverified(suite: Suite, usable: dict[str, Fit]) -> Recommendation:
    lacking = "there are too few blocks or safe matches to test it against a method that needs only the mean model"
    if suite.prepared.facts.is_selective:
        lacking = "the linked rows are no random sample of the register, so Lahiri-Larsen cannot test it"
    if suite.reference:
        lacking = "Lahiri-Larsen, against which it would be tested, failed"
    likelihoods = {name: usable[name] for name in LIKELIHOODS if name in usable}
    if not likelihoods and (tried := [name for name in LIKELIHOODS if name in suite.methods]):
        reason = f"It failed, and no other method can stand in: they keep a bias, and {lacking}."
        return Recommendation(tried[0], reason)
    if not likelihoods:
        name = next(name for name in _PREFERENCE if name in usable)
        reason = f"It assumes least among the corrections that converged. It is unverified: {lacking}."
        return Recommendation(name, reason, None, ["The recommended method could not be verified."])

    sound = {name: fit for name, fit in likelihoods.items() if not _misfit(suite, fit)}
    name = _most_precise(sound or likelihoods)
    rate, misfit = Rate.of(usable[name], name), _misfit(suite, usable[name])
    if "naive" in usable and rate and not rate.is_evident and not misfit and _confirms(usable[name], usable["naive"]):
        reason = f"The file shows no sign of mismatches (estimated rate {rate}). That rests on the fitted distribution."
        return Recommendation("naive", reason, rate, distribution_holds=True)
    if misfit is None:
        reason = f"It models the mismatches, and its distribution passed the checks. Beyond that, {lacking}."
        return Recommendation(name, reason, rate, distribution_holds=True)
    remedy = "Set block_by, safe_match or mismatch_rate, or choose a family that fits (negative_binomial, for counts)."
    # A family with no dispersion to absorb extra noise takes all of it for mismatches.
    if misfit.gross and "naive" in usable and not suite.family.free_dispersion:
        reason = (
            f"The family fits so badly ({misfit.what}) that mismatches cannot be told from misfit. "
            "The plain fit is given, and any mismatches remain uncorrected in it."
        )
        return Recommendation("naive", reason, None, [f"No correction could be trusted, and none was made. {remedy}"])
    reason = f"It models the mismatches, but {misfit.what}, so it may be somewhat biased. It is unverified: {lacking}."
    return Recommendation(name, reason, rate, [f"The recommended method's distribution does not quite hold. {remedy}"])
