"""Coefficients that rest on a handful of rows, as those of a rare category do.

A fit passes almost through such rows, so their residuals show none of their variance, and the sandwich is
far too small. A residual lacks the share h of its row's variance, h being the leverage. That share is put
back from the model.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from linkspark.arrays import Array, dense, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Stats
from linkspark.inference.passes import run
from linkspark.inference.problem import Problem, over_rows

FEW_ROWS = 10


def fewest_rows(problem: Problem, level_rows: Iterable[list[int]]) -> float:
    """In any level. `level_rows` are each category's rows by level. A dummy that the user made counts too."""
    ones = problem.facts.x_sums[problem.facts.indicators]
    others = problem.facts.rows - ones
    return float(min([np.inf, *map(min, level_rows), *ones, *others[others > 0]]))


def has_rare_levels(problem: Problem, level_rows: Iterable[list[int]]) -> bool:
    return fewest_rows(problem, level_rows) < FEW_ROWS


def _hidden(problem: Problem, inverse: Array, beta: Array, shard: Shard) -> Stats:
    family = problem.family
    leverage = np.einsum("ij,ij->i", shard.x @ inverse, dense(shard.x))
    variance = family.scale * shard.weight * family.information(family.mean(shard.predictor(beta)))
    return {"meat": gram(shard.x, np.where(leverage > 1 / FEW_ROWS, leverage * variance, 0.0))}


def hidden_variance(shards: ShardSet, problem: Problem, beta: Array) -> Array:
    """The variance of the plain score that the residuals do not show."""
    inverse = np.linalg.inv(problem.facts.x_gram)
    return run(shards, over_rows(partial(_hidden, problem, inverse, beta)))["meat"]
