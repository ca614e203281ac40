"""Each term if wrong partners shared its variables, as the model file holds it, and as a table."""

from typing import Any

import pandas as pd

from linkspark.advice.steps import Advice
from linkspark.errors import InputError
from linkspark.results.stored.designs import fitted_terms
from linkspark.results.stored.model_records import Model

OVER_SHARED = "shared_variable"


def if_shared_keys(advice: Advice) -> dict[str, Any]:
    """Centring changes only the intercepts, which are left out."""
    if (shared := advice.if_shared) is None:
        return {}
    beta, terms = advice.suite.fits[shared.method].beta, fitted_terms(advice.suite.analysis)
    figures = zip(terms, shared.variables, beta + shared.change, shared.moves, strict=True)
    found = {term: {"variables": used, "estimate": at, "moves": moves} for term, used, at, moves in figures if used}
    return {"if_shared": {"method": shared.method, "terms": found}}


def if_shared_table(model: Model) -> pd.DataFrame:
    if (shared := model.if_shared) is None:
        raise InputError("These figures are only for a correction that takes wrong partners for strangers.")
    estimates = model.methods[shared.method].coefficients
    rows = [(term, ", ".join(t.variables), estimates[term], t.estimate, t.moves) for term, t in shared.terms.items()]
    return pd.DataFrame(rows, columns=["term", OVER_SHARED, "estimate", "if_shared", "moves"])
