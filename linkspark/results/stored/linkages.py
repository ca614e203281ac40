"""What the stored files hold of several linkages."""

from typing import Any

from linkspark.advice.several_linkages import SAME_PEOPLE
from linkspark.methods.suite import Suite
from linkspark.prepare.steps import Prepared
from linkspark.results.stored.designs import fitted_terms, uncentred


def linkage_keys(prepared: Prepared) -> dict[str, Any]:
    if not prepared.joined:
        return {}
    return {
        "linkages": [
            {
                "name": one.name,
                "columns": one.columns,
                "mismatch_rate": float(one.rate.share),
                "std_error": float(one.rate.std_error),
                "source": one.rate.source,
            }
            for one in prepared.joined.findings.linkages
        ]
    }


def same_people_keys(suite: Suite) -> dict[str, Any]:
    """The coefficients if the linkages err together. They are null if that fit failed."""
    if SAME_PEOPLE not in suite.fits.keys() | suite.errors.keys():
        return {}
    fit, terms = suite.usable(SAME_PEOPLE), fitted_terms(suite.analysis)
    return {
        "same_people": dict(
            zip(terms, uncentred(suite.analysis) @ fit.beta if fit else [None] * len(terms), strict=True)
        )
    }
