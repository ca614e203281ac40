"""Link weights in words and as plain text. The page uses the same words."""

import textwrap

from linkspark.report import formats
from linkspark.report.sections.sides import sides_lines
from linkspark.report.weights.usage import Facts, usage

_WIDTH, _PRINTED_ASSOCIATIONS = 110, 12
ASSOCIATION_HEADINGS = ("Correlation of", "with", "Plain", "Weighted", "Target")
_HOW_SMALL = "on real files with 15% of links wrong, by a fifth and at worst by a third"
NOT_RUN = "The lines for Stata and SAS have not been run."


def title(facts: Facts) -> str:
    count = facts["replicates"] and facts["replicates"]["count"]
    return f"Link weights for {facts['rows']:,} rows, {f'with {count:,}' if count else 'without'} replicates"


def opening(facts: Facts) -> list[str]:
    rule = (
        "The weights correct analyses among these variables, and other analyses only in part: "
        f"{formats.clip(facts['variables'], 600)}."
    )
    first = " It is the first variable listed." if facts["sides"]["given_by"] == "default" else ""
    return [rule, facts["reason"], *(line.replace(". If", f".{first} If", 1) for line in sides_lines(facts))]


def notes(facts: Facts) -> list[str]:
    settings, size, plain = facts["settings"], facts["effective_size"], facts["plain_effective_size"]
    found = [f"The effective sample size is {size:,.0f}, or {size / plain:.1%} of what it was."]
    held = [name for name in ("survey_weights", "reweight_by", "subpopulation") if settings[name]]
    if held:
        found.append(f"The weights include {' and '.join(held)}, so use them alone. The percentiles leave that out.")
    percentiles = "; ".join(f"{percent}%: {value:.2f}" for percent, value in facts["percentiles"].items())
    found.append(f"Percentiles of the weights: {percentiles}.")
    if facts["mismatch_rate"]["estimate"]:
        found.append(standard_errors(facts))
    if hidden := facts["columns_not_shown"]:
        found.append(f"{hidden:,} columns that mark fewer than {settings['min_cell']} links are not shown.")
    return found


def standard_errors(facts: Facts) -> str:
    start = "Use the replicates. Without them" if facts["replicates"] else "There are no replicates, so"
    of_rate = " They also leave out the error of the rate." if facts["mismatch_rate"]["std_error"] else ""
    return f"{start} standard errors take the weights as fixed, and are too small: {_HOW_SMALL}.{of_rate}"


def association_rows(facts: Facts, most: int) -> list[list[str]]:
    return [
        [formats.clip(one["first"], 38), formats.clip(one["second"], 38)]
        + [formats.minus(f"{one[kind]:.3f}") for kind in ("plain", "weighted", "target")]
        for one in facts["associations"][:most]
    ]


def weights_text(facts: Facts) -> str:
    rows = [list(ASSOCIATION_HEADINGS), *association_rows(facts, _PRINTED_ASSOCIATIONS)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(f"{text:{align}{width}}" for text, align, width in zip(row, "<<>>>", widths, strict=True))
        for row in rows
    ]
    if (more := len(facts["associations"]) - _PRINTED_ASSOCIATIONS) > 0:
        table.append(f"{more:,} more, which changed less, are in the report.")
    lines = [f"{name}:\n{textwrap.indent(code, '  ')}" for name, code in usage(facts).items()]
    parts = [
        [title(facts)],
        [textwrap.fill(line, _WIDTH) for line in opening(facts)],
        [textwrap.fill(f"Warning: {warning}", _WIDTH, subsequent_indent="  ") for warning in facts["warnings"]],
        table,
        [textwrap.fill(note, _WIDTH) for note in notes(facts)],
        [f"Join them by {formats.clip(facts['id'], 60)} to the data, here called linked. {NOT_RUN}", *lines],
    ]
    return "\n\n".join("\n".join(part) for part in parts if part)
