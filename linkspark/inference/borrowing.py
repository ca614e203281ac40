"""The Jacobian and the meat of a fit that lies among others, without summing them over the file.

What the sample misses of such a matrix is nearly a linear combination of what it misses of its neighbours'. The parts
of the sample tell the combination, and its error. See "Points of a curve" in docs/mathematics.md.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.stats import scaled, total
from linkspark.frozen import frozen
from linkspark.inference.anchors import SPREADS, Anchor, PassSums, loading_of
from linkspark.inference.newton import Evaluation
from linkspark.inference.problem import Problem
from linkspark.inference.samples import Sample

_LOAN_SHARES = np.array([0.4, 0.8])
"""Of an `Allowance`, what borrowed matrices may take in the worst coefficient."""
_FEWEST_COLUMNS = 8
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


@frozen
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


@frozen
class Loans:
    """Which fits borrow their matrices, and what they then have in place of the file's sums."""

    anchors: Mapping[str, Anchor]
    sample: Sample
    plain: Problem
    on_parts: list[PassSums]

    @cached_property
    def _share(self) -> float:
        return self.sample.rows / self.plain.facts.rows

    @cached_property
    def _on_sample(self) -> PassSums:
        """Scaled up to the file."""
        sums: PassSums = scaled(total(self.on_parts), 1 / self._share)
        return sums

    def _evaluation(self, name: str, sums: PassSums, share: float = 1.0) -> Evaluation:
        anchor = self.anchors[name]
        return anchor.estimator.evaluation_of(anchor.theta, anchor.fixed_sums, scaled(sums.own[name], 1 / share))

    def _matrices(self, name: str, sums: PassSums, share: float = 1.0) -> Matrices:
        meat = sums.meat[name].meat / share
        loading = loading_of(self.anchors[name].estimator, self._evaluation(name, self._on_sample), len(meat))
        return Matrices(self._evaluation(name, sums, share).jacobian, loading @ meat @ loading.T)

    def _by_part(self, name: str) -> Matrices:
        shares = [len(part) / self.plain.facts.rows for part in self.sample.parts]
        found = map(partial(self._matrices, name), self.on_parts, shares)
        return Matrices(*map(np.array, zip(*found, strict=True)))

    @cached_property
    def planned(self) -> dict[str, Loan]:
        sizes = [len(anchor.theta) for anchor in self.anchors.values() if anchor.may_borrow]
        d = self.plain.columns
        if d not in sizes or d < _FEWEST_COLUMNS:
            return {}
        by_part = {name: self._by_part(name) for name, anchor in self.anchors.items() if len(anchor.theta) == d}
        by_part = {name: matrices for name, matrices in by_part.items() if np.isfinite(matrices).all()}
        allowed = {
            name: _LOAN_SHARES * np.array(anchor.allowance) / SPREADS
            for name, anchor in self.anchors.items()
            if anchor.may_borrow and name in by_part
        }
        return plan_loans(by_part, allowed, self.plain.information, step=np.sqrt(d / self._share))

    def completed(self, on_file: PassSums) -> PassSums:
        """With the sample's sums for the borrowers, but for their score and their two matrices."""
        own, meat, on_sample, known = dict(on_file.own), dict(on_file.meat), self._on_sample, {}
        for name in {name for loan in self.planned.values() for name in loan.lenders}:
            known[name] = Matrices(*np.subtract(self._matrices(name, on_file), self._matrices(name, on_sample)))
        for name, loan in self.planned.items():
            gaps, sums, products = loan.gaps(known), on_sample.own[name], on_sample.meat[name]
            own[name] = replace(sums, score=own[name], jacobian=sums.jacobian + gaps.jacobian)
            awaiting_loading = len(products.meat) - len(gaps.meat)
            meat[name] = replace(products, meat=products.meat + np.pad(gaps.meat, (0, awaiting_loading)))
        return replace(on_file, own=own, meat=meat)
