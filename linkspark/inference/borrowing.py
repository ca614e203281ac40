"""The Jacobian and the meat of a fit that lies among others, without summing them over the file.

What the sample misses of such a matrix is nearly a linear combination of what it misses of its neighbours'. The parts
of the sample tell the combination, and its error. See "Points of a curve" in docs/mathematics.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array

FEWEST_COLUMNS = 8
"""Smaller matrices are cheap to sum, and have too few entries to tell the combination."""
_ALIKE = 1e-6
"""Lenders that differ by less differ by rounding in single precision."""


class Matrices(NamedTuple):
    """A fit's two matrices, on the scale of the file. They may have a first axis for the parts of the sample."""

    jacobian: Array
    meat: Array


class Combination(NamedTuple):
    weights: Array
    """By lender."""
    misses: Array
    """By part: what the combination leaves of that part's distance from the others."""
    variances: Array
    """Of its entries, on a scale on which the matrix is about the identity."""


class Loan(NamedTuple):
    lenders: list[str]
    jacobian: Combination
    meat: Combination

    def errors(self, step: float) -> Array:
        """Of the worst coefficient: in standard errors, after a step of so many; and as a share of its own."""
        return np.sqrt([self.jacobian.variances.mean(axis=1).max(), np.diag(self.meat.variances).max()]) * [step, 0.5]

    def gaps(self, known: Mapping[str, Matrices]) -> Matrices:
        """The file's matrices less the sample's, given those of the lenders."""
        jacobians, meats = zip(*(known[name] for name in self.lenders), strict=True)
        return Matrices(np.tensordot(self.jacobian.weights, jacobians, 1), np.tensordot(self.meat.weights, meats, 1))


@dataclass(frozen=True)
class _Spread:
    """Of one matrix, between the parts."""

    by_part: Array
    whitening: Array

    @cached_property
    def deviations(self) -> Array:
        return np.asarray(self.by_part - self.by_part.mean(axis=0))

    @cached_property
    def whitened(self) -> Array:
        return np.ravel(self.whitening @ self.deviations @ self.whitening.T)

    def explained_by(self, others: Sequence["_Spread"]) -> Combination:
        parts, d, _ = self.by_part.shape
        design = np.array([other.whitened for other in others]).T
        weights = np.linalg.lstsq(design, self.whitened, rcond=_ALIKE)[0]
        entries = (parts - 1) * d * (d + 1) / 2
        inflation = np.sqrt(entries / max(entries - len(others), 1))
        size = abs(np.sum(self.whitening @ self.by_part.mean(axis=0) * self.whitening)) / d
        left = (self.whitened - design @ weights).reshape(parts, d, d) * inflation / size
        misses = self.deviations - np.tensordot(weights, [other.deviations for other in others], 1)
        return Combination(weights, inflation * misses, np.mean(left**2, axis=0) / (parts - 1))


def plan_loans(
    by_part: Mapping[str, Matrices], allowed: Mapping[str, Array], information: Array, step: float
) -> dict[str, Loan]:
    """`allowed` has the fits that may borrow, with the most that their `Loan.errors` may be. All others lend.

    The fit that is served worst becomes a lender, until the rest are served well enough.
    """
    whitening = np.linalg.inv(np.linalg.cholesky(information))
    spreads = {name: [_Spread(matrix, whitening) for matrix in own] for name, own in by_part.items()}
    borrowers = list(allowed)
    while borrowers:
        lenders = [name for name in by_part if name not in borrowers]
        if not lenders:
            borrowers.pop()
            continue
        loans, excess = {}, {}
        for name in borrowers:
            found = [own.explained_by([spreads[one][k] for one in lenders]) for k, own in enumerate(spreads[name])]
            loans[name] = Loan(lenders, *found)
            excess[name] = np.max(loans[name].errors(step) / allowed[name])
        if all(value <= 1 for value in excess.values()):
            return loans
        borrowers.remove(max(excess, key=excess.__getitem__))
    return {}
