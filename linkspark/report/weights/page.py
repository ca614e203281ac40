"""`weights.html`, which goes to the analyst with the weights."""

import base64
import hashlib
from itertools import pairwise

from markupsafe import Markup

from linkspark.report.page import _render, _style
from linkspark.report.weights import text as words
from linkspark.report.weights.usage import Facts, usage

_PAGE_ASSOCIATIONS = 2_000


def weights_page(facts: Facts) -> str:
    style = _style("report.css") + _style("page.css")
    lows = [low for low, _ in facts["bands"]]
    labels = [*(f"{low:g} to {high:g}" for low, high in pairwise(lows)), f"{lows[-1]:g} or more"]
    return _render(
        "weights_page.html",
        style=style,
        style_hash=Markup(base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()),
        facts=facts,
        title=words.title(facts),
        opening=words.opening(facts),
        notes=words.notes(facts),
        usage=usage(facts),
        not_run=words.NOT_RUN,
        bands=[(label, share) for label, (_, share) in zip(labels, facts["bands"], strict=True)],
        headings=words.ASSOCIATION_HEADINGS,
        associations=words.association_rows(facts, _PAGE_ASSOCIATIONS),
    )
