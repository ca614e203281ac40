"""From what is known of the wrong links to the signed pairs that undo them."""

from linkspark.inference.pairs import Correction
from linkspark.linkage.placebo import Placebo
from linkspark.linkage.rate_estimate import RateEstimate
from linkspark.linkage.several.correction import SeveralLinkages
from linkspark.linkage.several.rates import SeveralRates
from linkspark.linkage.wrong_partners import WrongPartners


def correction_for(rate: RateEstimate, has_safe_rows: bool = True) -> Correction:
    if isinstance(rate, SeveralRates):
        return SeveralLinkages(rate)
    if rate.placebo_per_link:
        return Placebo(rate)
    return WrongPartners(rate, has_safe_rows)
