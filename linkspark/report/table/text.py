"""A table in words and as plain text. The page uses the same words."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from linkspark.models.table.published import BOUNDED, FIGURES, NO_VARIATION, NOT_ESTIMABLE, SUPPRESSED
from linkspark.report import formats
from linkspark.report.sections.sides import sides_lines

Facts = Mapping[str, Any]
_PRINTED_ROWS, _WIDTH = 60, 110


def title(facts: Facts) -> str:
    divisor = facts["exposure"] or facts["settings"]["trials"]
    per = f" per {divisor}" if isinstance(divisor, str) else ""
    return f"{facts['statistic'].capitalize()} of {facts['response']}{per}, by {' and '.join(facts['by'])}"


def label_columns(frame: pd.DataFrame) -> list[str]:
    return list(frame.columns[: frame.columns.get_loc(FIGURES[0])])


def shown(frame: pd.DataFrame, facts: Facts) -> pd.DataFrame:
    """As text, with each figure to the precision of its standard error."""
    rows = []
    for labels, cell in zip(
        frame[label_columns(frame)].to_numpy(), frame[[*FIGURES, "note"]].itertuples(), strict=True
    ):
        error = cell.corrected_se if facts["corrected"] else cell.plain_se
        interval = " to ".join(formats.estimate(end, error) for end in (cell.ci_low, cell.ci_high))
        figures = [formats.count(None if cell.note == SUPPRESSED else cell.rows)]
        figures += [formats.estimate(value, cell.plain_se) for value in (cell.plain, cell.plain_se)]
        figures += [formats.estimate(value, error) for value in (cell.corrected, error) if facts["corrected"]]
        figures.append(interval if formats.known(cell.ci_low) else formats.MISSING)
        figures = [""] * len(figures) if cell.note == SUPPRESSED else figures
        rows.append([*(formats.clip(label, 60) for label in labels), *figures, cell.note])
    corrected = ["Corrected", "SE"] if facts["corrected"] else []
    return pd.DataFrame(
        rows, columns=[*label_columns(frame), "Rows", "Plain", "SE", *corrected, "95% interval", "Note"]
    )


def notes(frame: pd.DataFrame, facts: Facts) -> list[str]:
    marks, settings = set(frame["note"]), facts["settings"]
    lines = [_test(facts)] if facts["independence"] else []
    lines += sides_lines(facts)
    design = [name for name in ("survey_weights", "strata", "cluster", "replicate_weights") if settings[name]]
    counted = "links" if settings["link_id"] else "rows"
    conditions = {
        f"The figures allow for the sample's design ({', '.join(design)}).": design,
        f"They describe the subpopulation {settings['subpopulation']}.": settings["subpopulation"],
        f"Plain and corrected figures are both weighted for missed links, by {', '.join(settings['reweight_by'])}.": (
            settings["reweight_by"]
        ),
        f"Suppressed: cells of fewer than {settings['min_cell']} {counted}, and enough others that none can be had by "
        "subtraction.": SUPPRESSED in marks,
        "Bounded: the correction left the possible range, and was moved to its edge. The column unbounded has the "
        "unbiased figure, which is the one to add up.": BOUNDED in marks,
        "Not estimable: the cell's links are too doubtful to say anything of it.": NOT_ESTIMABLE in marks,
        "No variation: the cell's rows all have one value, which tells nothing of its error.": NO_VARIATION in marks,
    }
    return lines + [line for line, holds in conditions.items() if holds]


def _test(facts: Facts) -> str:
    test = facts["independence"]
    allowing = ", allowing for the correction" if facts["corrected"] else ", not corrected"
    if test["statistic"] is None:
        outcome = f"p ≤ {test['p_value']:g}" if test["p_value"] < 1 else "p > 0.1"
    else:
        p_value = formats.p_value(test["p_value"])
        outcome = f"χ² = {test['statistic']:,.1f}, p {p_value if '<' in p_value else f'= {p_value}'}"
    rough = " Many cells are small, so it is rough." if test["is_rough"] else ""
    return f"Test of independence{allowing}: {outcome}, on {test['degrees_of_freedom']:,} degrees of freedom.{rough}"


def table_text(frame: pd.DataFrame, facts: Facts) -> str:
    lines = [title(facts), textwrap.fill(facts["reason"], _WIDTH), ""]
    lines += [line.rstrip() for line in shown(frame[:_PRINTED_ROWS], facts).to_string(index=False).splitlines()]
    if len(frame) > _PRINTED_ROWS:
        lines.append(f"… and {len(frame) - _PRINTED_ROWS:,} more cells.")
    remarks = [*notes(frame, facts), *(f"Warning: {warning}" for warning in facts["warnings"])]
    return "\n".join([*lines, "", *(textwrap.fill(remark, _WIDTH) for remark in remarks)]).rstrip()
