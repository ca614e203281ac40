"""How the linked differ from the whole sample, before and after reweighting, and what to warn of."""

from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array, dense, ratio
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Sums
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.inference.designs.propensity import Propensity
from linkspark.prepare.study.steps import PreparedStudy

_EXTREME = 10.0
"""Times the mean of 1/π. It is the usual limit for stabilised weights."""
_HOPELESS = 0.01
"""Times the linkage rate: a chance below which no linked row can be expected to stand for an unlinked one."""
_UNBALANCED = 0.1
"""The standardised difference from which two groups are commonly called unbalanced."""
_MOST_NAMED = 8
_ALL, _LINKED, _REWEIGHTED, _UNLINKED = range(4)


@frozen
class _BalanceSums(Sums):
    """The first four have a column for the constant, and one for each of the predictors' plain columns."""

    totals: Array
    """Weighted, over all rows, the linked, the reweighted and the unlinked."""
    squares: Array
    rows: Array
    """Unweighted, over the linked and the unlinked."""
    not_dummy: Array
    """The values other than 0 and 1."""
    cells: Array
    cell_not_dummy: Array
    """As the last two, for the columns of the model of being linked."""
    largest: Largest
    """Of 1/π."""
    extreme: int
    hopeless: int


def describe_missed_links(
    given: PreparedStudy, model: Propensity | None, effective_size: float, min_cell: int
) -> tuple[dict[str, Any], list[str]]:
    """The model file's `missed_links`, and warnings."""
    sample, design = given.sample, given.packer.linkage
    assert sample and given.rows and design
    rate = sample.linked / (sample.linked + sample.unlinked)
    sums = ShardSet(given.rows).sum(partial(_sums, model, rate))
    balance = _balance(design, sums, min_cell)
    totals = sums.totals[:, 0]
    summary = {
        "linked": sample.linked,
        "unlinked": sample.unlinked,
        "linkage_rate": rate,
        "weighted_linkage_rate": totals[_LINKED] / totals[_ALL],
        "effective_sample_size": effective_size,
        "largest_weight": float(sums.largest.value),
        "balance": balance,
        "nobody_linked": _nobody_linked(design, sums, min_cell),
    }
    return summary, _warnings(summary, sums)


def _sums(model: Propensity | None, rate: float, shard: Shard) -> _BalanceSums:
    weight, linked = shard.sampling.survey_weight, shard.y
    assert weight is not None
    chance = model.chance(shard) if model else np.ones(len(shard))
    inverse = ratio(linked * (weight > 0), chance)
    weights = np.column_stack([weight, weight * linked, weight * inverse, weight * (1 - linked)])
    sides = np.column_stack([linked, 1 - linked])
    z = shard.sampling.link_predictors
    assert z is not None
    return _BalanceSums(
        totals=dense(shard.x.T @ weights).T,
        squares=(shard.x * shard.x).T @ weight,
        rows=dense(shard.x.T @ sides).T,
        not_dummy=((shard.x * shard.x) != shard.x).sum(axis=0),
        cells=dense(z.T @ sides).T,
        cell_not_dummy=((z * z) != z).sum(axis=0),
        largest=Largest(inverse.max()),
        extreme=int(np.sum(inverse * rate > _EXTREME)),
        hopeless=int(np.sum((chance < _HOPELESS * rate) & (linked == 0) & (weight > 0))),
    )


def _balance(design: Design, sums: _BalanceSums, min_cell: int) -> list[dict[str, Any]]:
    """A row for each number and each level. The first column of the sums is the constant."""
    means = ratio(sums.totals, sums.totals[:, :1], otherwise=np.nan)
    spread = np.sqrt(np.maximum(sums.squares / sums.totals[_ALL, 0] - means[_ALL] ** 2, 0))
    differences = ratio(means - means[_ALL], spread)
    hidden = _would_disclose(design, sums, min_cell)
    figures = {
        "all": means[_ALL],
        "linked": means[_LINKED],
        "unlinked": means[_UNLINKED],
        "reweighted": means[_REWEIGHTED],
        "difference_before": differences[_LINKED],
        "difference_after": differences[_REWEIGHTED],
    }
    return [
        {"predictor": predictor, "level": level}
        | {name: None if hidden[column] else float(values[column]) for name, values in figures.items()}
        for column, (predictor, level) in enumerate(design.plain_names, start=1)
    ]


def _would_disclose(design: Design, sums: _BalanceSums, min_cell: int) -> Array:
    """By column: whether its means rest on a small count, or would give one by subtraction."""
    rows = sums.rows

    def is_small(counts: Array) -> Array:
        return np.sum((counts > 0) & (counts < min_cell), axis=0) > 0

    is_dummy = sums.not_dummy == 0
    hidden = is_small(rows[:, :1]) | (is_dummy & (is_small(rows) | is_small(rows[:, :1] - rows)))
    predictors = np.array([None, *(predictor for predictor, _ in design.plain_names)])
    for predictor in design.levels:
        levels = predictors == predictor
        shown = np.flatnonzero(levels & ~hidden)
        if len(shown) and np.sum(levels & hidden) == 1:
            hidden[shown[np.argmin(rows[:, shown].sum(axis=0))]] = True
    return hidden


def _nobody_linked(design: Design, sums: _BalanceSums, min_cell: int) -> list[str]:
    """Levels, the two sides of a dummy, and the cells of interactions. A group under `min_cell` is not named."""
    rows, groups = sums.rows, {}
    for column, (predictor, level) in enumerate(design.plain_names, start=1):
        if level is not None:
            groups[predictor, f"{predictor} = {level}"] = rows[:, column]
        elif not sums.not_dummy[column]:
            groups[predictor, f"{predictor} = 1"] = rows[:, column]
            groups[predictor, f"{predictor} = 0"] = rows[:, 0] - rows[:, column]
    if all(linked or not unlinked for linked, unlinked in groups.values()):
        cells = zip(design.terms, sums.cells.T, sums.cell_not_dummy, strict=True)
        groups = {("an interaction", term): counts for term, counts, not_dummy in cells if not not_dummy}
    names = (
        name if unlinked >= min_cell else f"a small group of {predictor}"
        for (predictor, name), (linked, unlinked) in groups.items()
        if unlinked and not linked
    )
    return list(dict.fromkeys(names))


def _warnings(summary: dict[str, Any], sums: _BalanceSums) -> list[str]:
    nobody = summary["nobody_linked"]
    unbalanced = [row["predictor"] for row in summary["balance"] if abs(row["difference_after"] or 0) > _UNBALANCED]
    conditions = {
        "reweight_by changes nothing, as every row was linked. The unlinked are the rows without a response, or the "
        "rest of the register.": not summary["unlinked"],
        f"Nobody was linked in: {'; '.join(nobody[:_MOST_NAMED])}. No weight can stand in for those rows, so the "
        "results do not describe them.": nobody,
        f"{sums.hopeless:,} unlinked rows had next to no chance of being linked. No weight can stand in for them, "
        "so the results do not describe them.": sums.hopeless and not nobody,
        f"Some weights for missed links are extreme: {sums.extreme:,} rows have over {_EXTREME:g} times the mean, "
        f"and one stands for {summary['largest_weight']:,.0f} rows. Estimates lean on them, and standard errors may "
        "be too small. Use fewer or coarser predictors in reweight_by.": sums.extreme,
        f"After reweighting, the linked rows still differ from the whole sample in "
        f"{', '.join(list(dict.fromkeys(unbalanced))[:_MOST_NAMED])}. Add curves or interactions to reweight_by.": (
            unbalanced and not nobody
        ),
    }
    return [message for message, holds in conditions.items() if holds]
