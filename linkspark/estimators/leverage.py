"""Coefficients that rest on a handful of rows, as those of a rare category do.

A fit passes almost through such rows, so their residuals show none of their variance, and the sandwich is
far too small. A residual lacks the share h of its row's variance, h being the leverage. That share is put
back from the model.
"""

from functools import partial

import numpy as np

from linkspark.arrays import Array, dense, gram
from linkspark.estimators.passes import run
from linkspark.estimators.problem import Problem, over_rows
from linkspark.register.register import Register
from linkspark.register.shard import Shard
from linkspark.register.stats import Stats

FEW_ROWS = 10


def has_rare_dummy(problem: Problem) -> bool:
    ones = problem.profile.gram[-1, :-2][problem.profile.indicators]
    others = problem.profile.rows - ones
    return bool(((ones < FEW_ROWS) | ((others > 0) & (others < FEW_ROWS))).any())


def _hidden(problem: Problem, inverse: Array, beta: Array, shard: Shard) -> Stats:
    family = problem.family
    leverage = np.einsum("ij,ij->i", shard.x @ inverse, dense(shard.x))
    variance = family.scale * shard.weight * family.information(family.mean(shard.predictor(beta)))
    return {"meat": gram(shard.x, np.where(leverage > 1 / FEW_ROWS, leverage * variance, 0.0))}


def hidden_variance(register: Register, problem: Problem, beta: Array) -> Array:
    """The variance of the plain score that the residuals do not show."""
    inverse = np.linalg.inv(problem.profile.gram[:-2, :-2])
    return run(register, over_rows(partial(_hidden, problem, inverse, beta)))["meat"]
