"""How far the file's solutions lie from the sample's, as a pass that is taken anyway can tell.

An anchor that is shifted so far is much nearer its solution, and then seldom needs a second pass.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array
from linkspark.inference.newton import Solution
from linkspark.inference.passes import Steps, both
from linkspark.inference.problem import Anchorable, over_rows
from linkspark.methods.naive.estimator import Naive
from linkspark.methods.starts import Starts
from linkspark.methods.weighting.equations import Weighting, lahiri_larsen

_LONGEST = 20.0
"""The squared step, over what the sample's error makes it for the plain fit. Beyond it the sample is no guide."""


class Shifts(NamedTuple):
    plain: Array | None = None
    """Fits that unmix share most of it."""
    lahiri_larsen: Array | None = None


def shifts_to_file(starts: Starts) -> Steps[Shifts]:
    """For a sample that holds every category many times."""
    problem = starts.naive_problem
    if problem.family.dispersion_shapes_score or not starts.naive.converged:
        return Shifts()
    plain = _shift(starts, Naive(problem), starts.naive)
    if problem.has_split_blocks or not starts.lahiri_larsen:
        return Shifts((yield from plain))
    return Shifts(*(yield from both(plain, _shift(starts, Weighting(problem, lahiri_larsen), starts.lahiri_larsen))))


def _shift(starts: Starts, estimator: Anchorable, on_sample: Solution) -> Steps[Array | None]:
    """Newton's step, with the file's score and the sample's Jacobian."""
    score = yield from over_rows(partial(estimator.score, on_sample.theta, None))
    problem, jacobian = starts.on_sample(estimator.problem), on_sample.evaluation.jacobian
    step: Array = np.linalg.solve(jacobian, score * problem.share)
    dispersion = starts.naive.evaluation.state / problem.rows
    return step if abs(step @ jacobian @ step) < _LONGEST * problem.columns * dispersion else None
