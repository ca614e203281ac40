"""What the result says about the recommendation."""

from linkspark import limits
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.methods.analysis import Linkage
from linkspark.methods.method import Assumes

_FEW = 0.05
"""The upper limit of a rate under which a file looks clean."""
UNFAIR_TOTALS = (
    "The correction rests on block totals. These blocks are large and their members are alike, so the totals also "
    "reflect what members share. On real files that often left coefficients 5 to 35 standard errors off, and "
    "sometimes further than the plain fit. The intervals do not show it. Link on more variables, so that most blocks "
    "have 1 to 3 rows."
)
NONE_WAS_MADE = "No correction could be trusted, and none was made. Any wrong links still weaken the estimates."
TOTALS_FIT = "the fit to block totals"
ONLY_ONE = "It is the only method that was asked for, and was not compared with another."
NO_LINK_CAN_BE_WRONG = (
    "Every block has one row, so no link can be wrong and the plain fit is right. If wrong partners can come from "
    "outside the block, set mismatch_rate and stray_share, or link_probability."
)
UNIQUE_YET_FALSE = (
    "A match that is unique on its keys can still be false, if the right partner is missing or a key is miscoded. If "
    "the rate is a share of all links, list those keys in linked_on."
)
NOISE_FREE = "It fits without any noise. Is the response computed from the covariates?"
ALL_FAILED = "Every method that corrects for mismatches failed or did not converge, so the plain fit is given."
REFERENCE_FAILED = (
    "There are wrong links, but unmixing them failed, so no correction could be checked. They remain in the plain fit. "
    "The warnings of unmixed say why."
)
TOO_FEW_TOTALS = (
    "Links within blocks carry next to no information, and the blocks are too few for their totals to stand in. The "
    "plain fit misses every effect within blocks. Link on more variables, so that blocks are small."
)
TIES_WITHOUT_TOTALS = (
    "Within blocks the responses are unrelated to the covariates, as if links were made at random, so the plain fit "
    "misses every effect within blocks. Only block totals could correct that, and these blocks are too few, or too "
    'large and alike, to trust. Set mismatch_rate = "ties" to use them all the same.'
)
SAFE_MATCHES_ARE_ALIKE = (
    "The rate takes the effects to be the same among the safe matches as among other rows with the same covariates. "
    "If safe matches come from particular places or years, that may not hold."
)
NEAREST_OF_THOSE_ASKED = "Of the methods asked for it is the nearest to the reference, but none passed its checks."
ADD_REFERENCE = "No method asked for passed its checks. Add unmixed to methods, or leave methods unset."
UNVERIFIED = "It comes first among the methods asked for, which do not include the plain fit. It is unverified."
UNVERIFIED_WARNING = "The recommended method could not be verified, and may be further off than no correction."
NOT_LIKE_WRONG_LINKS = (
    "The rows that it takes for wrong links still follow the covariates, so they are more likely the tails of the "
    "distribution: unmixing at its rate gives other coefficients."
)
STRANGERS = (
    "Wrong partners are taken for strangers, drawn from the whole file. If they tend to share age, sex or place with "
    "the right partner, this over-corrects those effects. The variables used in linking belong in linked_on."
)
SAY_WHO = "List the variables used in linking in linked_on, or give the linker's candidates as pairs."
ONLY_WEIGHTS = "So no decoys were subtracted. Doubtful links lose weight, and the wrong links among the others remain."
_MOST_NAMED = 8
HOW_KNOWN = {
    "mismatch_rate": "the setting mismatch_rate",
    "ties": "the links being ties",
    "link_probability": "the links' probabilities",
    "pairs": "the candidate pairs' probabilities",
    "placebo": "the count of placebo links",
    "linkages": "the linkages' rates, as the share of rows that are wrong in any",
    "audit": "the audit",
    "agree_on": "disagreement on the variables of agree_on",
    "safe_match": "comparing the safe matches with the other rows",
    "evident ties": "the responses being unrelated to the covariates within blocks, as under ties",
    "moments": "comparing slopes within and between blocks whose members are unrelated",
    "corners": "the count of responses far beyond any that a right link shows",
}
"""By `RateEstimate.source`. Any other source is a likelihood."""


def how_known(source: str) -> str:
    return HOW_KNOWN.get(source, f"the fit of {source}")


def why_recommended(assumes: Assumes, reference: str | None, rate: RateEstimate, is_given: bool) -> str:
    origin = f"The rate comes from {how_known(rate.source)}."
    if assumes is Assumes.LINKAGE:
        return f"It aims at the fit with every link right, whether or not the model is true. {origin}"
    if assumes is Assumes.DISTRIBUTION and not is_given:
        agrees = f"It also agrees with {reference or 'unmixing at its own rate'}, which assumes less."
        return f"Its whole model passed the checks. {agrees} {origin}"
    if assumes is Assumes.DISTRIBUTION and reference is None:
        return f"Its model passed the checks, though unmixing gave no fit to compare it with. {origin}"
    return f"It agrees with {reference}, which assumes less, and no method fitted is clearly more precise. {origin}"


def rate_is_zero(rate: RateEstimate) -> str:
    if rate.source == "audit":
        # Three over the number checked, which the standard error of a rate of zero was made from.
        limit = min(3 * rate.std_error / 0.5**0.5, 1)
        return f"The audit found no wrong link, so nothing was corrected. It allows a rate of up to {limit:.1%}."
    return f"No link is wrong, going by {how_known(rate.source)}, so there is nothing to correct."


def few_can_be_wrong(source: str, with_mates: int, rows: int) -> str:
    some = f"only {with_mates:,} of the {rows:,} rows, as the others are" if with_mates else "no row, as each is"
    return (
        f"The rate from {source} can apply to {some} alone in a block, and so taken to be rightly linked. "
        f"{UNIQUE_YET_FALSE}"
    )


def _listed(variables: list[str]) -> str:
    others = len(variables) - _MOST_NAMED
    return ", ".join(variables[:_MOST_NAMED]) + (f" and {others:,} more" if others > 0 else "")


def responses_allow_fewer(rate: RateEstimate, most: float) -> str:
    return (
        f"The rate from {rate.source} is {rate}, but the responses allow at most {most:.1%} of links to be wrong in "
        "that way. Either the rate is too high, or wrong partners are more alike than was assumed."
    )


def audit_shows_likeness(variables: list[str]) -> str:
    return (
        f"Among the links that the audit found wrong, the response still follows {_listed(variables)}. Wrong partners "
        "are more alike than was assumed, and correcting would inflate those effects."
    )


def copies_show_likeness(name: str, disagreeing: float, expected: float, variables: list[str]) -> str:
    return (
        f"The two files disagree on {name} in {disagreeing:.1%} of links, where the wrong links alone should give "
        f"{expected:.1%}. Wrong partners tend to share it, and correcting would inflate the effects of "
        f"{_listed(variables)}."
    )


def strangers_matter(variables: list[str], furthest: float) -> str:
    return (
        f"Wrong partners are taken for strangers, which matters for {_listed(variables)}. If they share such a "
        f"variable with the right partner, its effect is over-corrected, by up to {furthest:.0f} standard errors. List "
        "any that were used in linking, or go with one that was, in linked_on."
    )


def too_noisy(rate: RateEstimate) -> str:
    return (
        f"There are wrong links, going by {how_known(rate.source)}, but a correction would add about as much noise as "
        f"it removes bias. {'Smaller blocks would help.' if rate.rests_on_totals else _what_to_supply(None)}"
    )


def looks_clean(rate: RateEstimate) -> bool:
    return rate.share + 2 * rate.std_error < _FEW


def not_evident(rate: RateEstimate) -> str:
    shows = "shows no sign of mismatches" if looks_clean(rate) else "cannot show or rule out mismatches"
    return f"The file {shows}: {how_known(rate.source)} puts the rate at {rate}."


def why_uncorrected(finding: str | None, likelihood: RateEstimate | None, bound: float, linkage: Linkage) -> str:
    if finding is None and likelihood:
        finding = not_evident(likelihood)
    elif finding is None and bound < limits.NEXT_TO_NONE:
        finding = f"The file shows no sign of mismatches: the responses allow a rate of {bound:.1%} at most."
    elif finding is None:
        finding = f"The responses cannot tell the rate of wrong links, which may be anything from 0 to {bound:.1%}."
    return f"{finding} {_what_to_supply(linkage)}"


def _what_to_supply(linkage: Linkage | None) -> str:
    who = "" if linkage is None or linkage.names_partners else ", and list the variables used in linking in linked_on"
    return (
        'To correct for wrong links, supply what you know of them: mismatch_rate (a share, or "ties"), '
        f"link_probability, pairs, an audit, agree_on or safe_match{who}."
    )
