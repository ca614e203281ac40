"""`table.html`, and its body for notebooks. Both are made from the published table, so they show no suppressed cell."""

import base64
import hashlib
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from linkspark.models.table.cells import ALL
from linkspark.report.drawing.svg import CHARACTER_WIDTH, Canvas, Scale, padded
from linkspark.report.formats import clip
from linkspark.report.page import _render, _style
from linkspark.report.table.text import Facts, label_columns, notes, shown, title

_PAGE_ROWS, _NOTEBOOK_ROWS, _CHART_ROWS = 2_000, 60, 40
_WIDTH, _TOP, _LINE, _LONGEST_LABEL = 900, 28, 22, 44


def table_page(frame: pd.DataFrame, facts: Facts) -> str:
    style = _style("report.css") + _style("page.css")
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    return _render("table_page.html", style=style, style_hash=Markup(digest), **_content(frame, facts, _PAGE_ROWS))


def table_fragment(frame: pd.DataFrame, facts: Facts) -> str:
    body = _render("table.html", **_content(frame, facts, _NOTEBOOK_ROWS))
    return f'<style>{_style("report.css")}</style><div class="linkspark">{body}</div>'


def _content(frame: pd.DataFrame, facts: Facts, most: int) -> dict[str, Any]:
    cells, drawn = shown(frame[:most], facts), _cells_to_draw(frame, facts)
    return {
        "facts": facts,
        "title": title(facts),
        "notes": notes(frame, facts),
        "headings": list(cells.columns),
        "cells": cells.to_numpy().tolist(),
        "more": len(frame) - len(cells),
        "chart": _chart(drawn[:_CHART_ROWS], facts) if len(drawn) else None,
        "is_chart_cut": len(drawn) > _CHART_ROWS,
    }


def _cells_to_draw(frame: pd.DataFrame, facts: Facts) -> pd.DataFrame:
    """The inner cells or, if those are too many or all suppressed, the margins of single groupings."""
    labels = label_columns(frame)
    frame = frame[frame["plain"].notna()]
    if facts["response"] in labels:  # Each level's cells stand together, to be compared.
        frame = frame[frame[facts["response"]] != ALL]
        frame = frame.iloc[np.argsort(pd.factorize(frame[facts["response"]])[0], kind="stable")]
    groupings = (frame[facts["by"]] != ALL).sum(axis=1)
    inner, margins = frame[groupings == len(facts["by"])], frame[groupings == 1]
    return inner if 0 < len(inner) <= _CHART_ROWS or margins.empty else margins


def _chart(cells: pd.DataFrame, facts: Facts) -> Canvas:
    labels = [", ".join(label for label in row if label != ALL) for row in cells[label_columns(cells)].to_numpy()]
    labels = [clip(label, _LONGEST_LABEL) for label in labels]
    left, bottom = CHARACTER_WIDTH * max(map(len, labels)) + 16, _TOP + _LINE * len(cells)
    values = cells[["plain", "corrected", "ci_low", "ci_high"]].to_numpy()
    x = Scale(*padded(np.nanmin(values), np.nanmax(values)), left, _WIDTH - 24)
    canvas = Canvas(_WIDTH, bottom + 46, clip(title(facts), 200))
    canvas.rect(left, _TOP, x.end - left, bottom - _TOP, "panel")
    canvas.x_axis(x, bottom, x.ticks(8), clip(title(facts), 100))
    canvas.text(left, _TOP - 10, "○ plain" if facts["corrected"] else "○ plain, with its 95% interval", "label-plain")
    if facts["corrected"]:
        canvas.text(left + 70, _TOP - 10, "■ corrected, with its 95% interval", "label-best")
    for line, (label, (plain, corrected, low, high)) in enumerate(zip(labels, values, strict=True)):
        y = _TOP + _LINE * (line + 0.5)
        canvas.text(left - 8, y + 4, label, "end")
        if np.isfinite(low):
            canvas.line([(x(low), y), (x(high), y)], "best" if facts["corrected"] else "plain")
        canvas.dot(x(plain), y, 3.6, "plain")
        if np.isfinite(corrected):
            canvas.rect(x(corrected) - 3, y - 3, 6, 6, "best")
    return canvas
