"""Where wrong partners were taken for strangers: each term as it would be if they shared that term's variables.

Strangers weaken every effect, and the correction puts all of them back. Partners who share a variable leave whatever
part of the predictor follows it. So the projection of the correction on that variable's columns is taken off again.
That is exact for least squares, and an approximation for any other model.
"""

from collections.abc import Collection

import numpy as np

from linkspark import limits
from linkspark.advice import wording
from linkspark.advice.partners.variables import variables_of_columns
from linkspark.arrays import Array
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.methods.analysis import Analysis


@frozen
class IfShared:
    """Each has an entry for every coefficient. An intercept has no variables, and stays as it is."""

    method: str
    variables: list[list[str]]
    change: Array
    std_errors: Array

    @property
    def moves(self) -> Array:
        """In standard errors."""
        return np.abs(self.change) / self.std_errors

    def warnings(self, not_shared: Collection[str]) -> list[str]:
        """Of the terms that would leave their intervals, with the furthest first."""
        far = [term for term in np.argsort(-self.moves) if self.moves[term] > limits.SHIFT_THAT_MATTERS]
        terms = [term for term in far if set(self.variables[term]).isdisjoint(not_shared)]
        variables = list(dict.fromkeys(name for term in terms for name in self.variables[term]))
        return [wording.strangers_matter(variables, self.moves[terms[0]])] if terms else []


def if_shared(analysis: Analysis, method: str, corrected: Fit, plain: Fit, by_decoys: float) -> IfShared:
    """`by_decoys` is the share of the correction that comes from decoys, and not from doubtful links losing weight."""
    first = int(not analysis.model.has_intercept_coefficient)
    variables, gram = variables_of_columns(analysis.prepared)[first:], analysis.facts.centred_gram[first:, first:]
    correction = by_decoys * (corrected.beta - plain.beta).reshape(-1, len(variables))
    change = np.zeros_like(correction)
    for shared in filter(None, set(variables)):
        columns = np.flatnonzero([bool(used) and used <= shared for used in variables])
        scale = np.sqrt(np.maximum(np.diag(gram)[columns], np.finfo(float).tiny))[:, None]
        within = gram[np.ix_(columns, columns)] / scale / scale.T
        projected = np.linalg.lstsq(within, gram[columns] @ correction.T / scale, rcond=1e-10)[0] / scale
        is_own = np.array([variables[column] == shared for column in columns])
        change[:, columns[is_own]] = -projected[is_own].T
    names = [sorted(used) for used in variables] * len(correction)
    return IfShared(method, names, change.ravel(), np.sqrt(np.diag(corrected.beta_covariance)))
