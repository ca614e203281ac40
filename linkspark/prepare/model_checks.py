"""Once the design is known: what cannot be fitted, and what the user should know of the model."""

from collections.abc import Iterator, Mapping

import numpy as np

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.categories import Category
from linkspark.formula.design import Design
from linkspark.prepare.aliasing import DroppedColumns
from linkspark.prepare.file_facts import FileFacts


def refuse_overflow(facts: FileFacts, design: Design) -> None:
    if np.isfinite(facts.gram).all():
        return
    squares = np.nan_to_num(np.diag(facts.gram)[:-1], nan=np.inf, posinf=np.inf)
    worst = [*design.terms, "the offset"][int(np.argmax(squares))]
    raise InputError(f"The values of {worst!r} are too large to compute with. Rescale it.")


def refuse_unfittable(facts: FileFacts, columns: Array, design: Design, may_be_constant: bool = False) -> None:
    """`columns` are those that are kept."""
    assert design.formula.response
    response = design.formula.response.name
    if not len(columns):
        raise InputError("Every column of the model is zero.")
    if facts.rows <= len(columns):
        raise InputError(f"There are {facts.rows:,} usable rows, too few for a model of {len(design.terms):,} columns.")
    if facts.constant_response and not may_be_constant:
        raise InputError(f"The response {response!r} is the same in every row.")
    if facts.successes and facts.successes.look_like_proportions:
        raise InputError(
            f"The response {response!r} looks like proportions: it has fractions, and is never above 1. With trials "
            "it must count successes. Write round(p * n) on the left, with p the proportion and n the trials."
        )


def model_warnings(design: Design, facts: FileFacts, dropped: DroppedColumns) -> Iterator[str]:
    yield from design.formula.warnings
    for name in design.formula.divided:
        if name not in {*design.levels, *design.formula.logicals}:
            yield f"In the formula, / after {name} nests terms, and does not divide. For a ratio, write I(a / b)."
    if omitted := design.omitted_effects:
        yield (
            f"As in R, the model leaves out {', '.join(omitted)}, which its interactions imply, so the fit depends on "
            "which level is the reference. Add the lower terms, as * does."
        )
    if dropped.aliased:
        yield f"Dropped as combinations of earlier columns: {_listed(design, dropped.aliased)}."
    if dropped.ill_conditioned:
        yield (
            f"Left out, so that this may not be the model that you meant: {_listed(design, dropped.ill_conditioned)}. "
            "Such a column differs from a combination of earlier ones by too little to compute with. Centre any "
            "variable that lies far from zero before taking its powers or products, as in I(center(year)^3), "
            "or write poly(year, 3). If it is only a rounded total of other columns, nothing is lost."
        )
    if facts.successes and facts.successes.fractional:
        yield (
            f"In {facts.successes.fractional:,} rows the successes are not whole numbers. With trials, the response "
            "must count successes, and not give proportions or percentages."
        )
    for name, levels in design.levels.items():
        if len(levels) == 1:
            yield f"{name} has only one level."
        yield from Category.of(design.formula.factors[name]).warnings(levels)


def disclosure_warnings(design: Design, level_rows: Mapping[str, list[int]], min_cell: int) -> Iterator[str]:
    for factor, counts in level_rows.items():
        if rare := sum(count < min_cell for count in counts):
            yield (
                f"Disclosure risk: {rare} of the levels of {factor} have fewer than {min_cell} rows. "
                "Their names and coefficients may reveal single records."
            )
    if any("knots" in state for state in design.states.values()):
        yield (
            "Disclosure risk: the model file holds each spline's bounds and knots. Unless the formula gives them, "
            "they are the smallest and largest values and quantiles of the data."
        )
    if any("breaks" in state for state in design.states.values()):
        yield (
            "Disclosure risk: the breaks that cut chooses reveal the smallest and largest values of the data. "
            "Give breaks to avoid that."
        )


def _listed(design: Design, columns: tuple[int, ...]) -> str:
    return ", ".join(design.terms[column] for column in columns)
