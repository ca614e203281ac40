"""The terms that would move most, if wrong partners who were taken for strangers shared their variables."""

from linkspark.limits import SHIFT_THAT_MATTERS
from linkspark.report.fitted import Model
from linkspark.report.formats import clip, estimate

_MOST_ROWS, _WIDEST = 20, 60
TITLE = "If wrong partners share the term’s variable with the right ones"


def if_shared_table(model: Model, only_if_it_matters: bool = False) -> list[list[str]]:
    """The headings, and then the rows. Empty if there are none."""
    if not (shared := model.get("if_shared")):
        return []
    method, least = model["methods"][shared["method"]], SHIFT_THAT_MATTERS * only_if_it_matters
    rows = []
    for term, found in sorted(shared["terms"].items(), key=lambda entry: -(entry[1]["moves"] or 0))[:_MOST_ROWS]:
        if (found["moves"] or 0) > least:
            both = (
                estimate(at, method["std_errors"][term]) for at in (method["coefficients"][term], found["estimate"])
            )
            rows.append([clip(term, _WIDEST), *both, f"{found['moves']:.1f}"])
    return [["term", shared["method"], "if shared", "standard errors apart"], *rows] if rows else []
