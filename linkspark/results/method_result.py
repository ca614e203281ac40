"""One method's estimates, with the attributes that statsmodels users expect."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from linkspark.errors import InputError
from linkspark.formula.hypotheses import restrictions
from linkspark.results.stored.model_records import MethodRecord

_NORMAL_FROM, _NORMAL = 100, 1e18


def student_freedom(details: Mapping[str, Any]) -> float:
    """An estimate that rests on few block totals gets Student's distribution, as does any under a design."""
    freedom = details.get("degrees_of_freedom")
    return float(freedom) if freedom and (freedom < _NORMAL_FROM or details.get("design_based")) else _NORMAL


def critical_value(freedom: float | None, alpha: float) -> float:
    return float(special.stdtrit(freedom or _NORMAL, 1 - alpha / 2))


class WaldTest(NamedTuple):
    statistic: float
    """χ², with `df` degrees of freedom."""
    df: int
    pvalue: float


@dataclass(frozen=True, eq=False)
class MethodResult:
    """One method's estimates. Get it from a `Result`, by the method's name."""

    name: str
    params: pd.Series
    """NaN if the method failed outright."""
    _covariance: np.ndarray = field(repr=False)
    converged: bool
    passes: int
    """Over the whole file, after the start, counting the one for the standard errors."""
    warnings: list[str]
    details: dict[str, Any]
    """What only some methods have, such as `lam` or `mismatch_rate`."""

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    @property
    def bse(self) -> pd.Series:
        return pd.Series(np.sqrt(np.maximum(np.diag(self._covariance), 0)), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def _freedom(self) -> float:
        return student_freedom(self.details)

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.stdtr(self._freedom, -self.tvalues.abs())

    def critical_value(self, alpha: float = 0.05) -> float:
        if not 0 < alpha < 1:
            raise InputError("alpha must lie between 0 and 1.")
        return critical_value(self._freedom, alpha)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns 0 and 1 hold the lower and the upper limit."""
        margin = self.critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def table(self) -> pd.DataFrame:
        limits = self.conf_int()
        columns = {"estimate": self.params, "std_error": self.bse, "z": self.tvalues, "p_value": self.pvalues}
        return pd.DataFrame(columns | {"ci_low": limits[0], "ci_high": limits[1]}).rename_axis("term")

    def wald_test(self, hypothesis: str | Sequence[Any] | np.ndarray, value: Any = None) -> WaldTest:
        """Test Rβ = q, given as "x1 = x2, x3 = 0", or as the matrix R with q in `value` (zero by default)."""
        matrix, target = self._restrictions(hypothesis, value)
        covariance = matrix @ self._covariance @ matrix.T
        if not np.isfinite(covariance).all():
            raise InputError(f"{self.name} has no standard errors, so nothing can be tested.")
        if self.details.get("design_based") and len(matrix) > self._freedom:
            raise InputError(f"The design has only {self._freedom:g} degrees of freedom, too few for this test.")
        scale = np.sqrt(np.diag(covariance))
        if not scale.all() or np.linalg.matrix_rank(covariance / np.outer(scale, scale)) < len(matrix):
            raise InputError("The hypotheses repeat or contradict each other.")
        distance = matrix @ self.params.to_numpy() - target
        statistic, df = float(distance @ np.linalg.solve(covariance, distance)), len(matrix)
        few = self._freedom < _NORMAL
        pvalue = special.fdtrc(df, self._freedom, statistic / df) if few else special.chdtrc(df, statistic)
        return WaldTest(statistic, df, float(pvalue))

    def _restrictions(self, hypothesis: Any, value: Any) -> tuple[np.ndarray, np.ndarray]:
        terms = list(self.params.index)
        if not isinstance(hypothesis, str) and not all(isinstance(part, str) for part in hypothesis):
            matrix = np.atleast_2d(np.asarray(hypothesis, float))
            target = np.atleast_1d(np.asarray(0.0 if value is None else value, float))
            if matrix.shape[1] != len(terms) or len(target) not in (1, len(matrix)):
                raise InputError(f"R needs a column for each of the {len(terms)} terms, and value a number a row.")
            return matrix, target
        return restrictions(hypothesis if isinstance(hypothesis, str) else ", ".join(hypothesis), terms)

    @classmethod
    def of(cls, name: str, record: MethodRecord, terms: Sequence[str]) -> "MethodResult":
        params = pd.Series([record.coefficients[term] for term in terms], list(terms), float)
        covariance, details = np.array(record.covariance, float), deepcopy(record.model_extra or {})
        return cls(name, params, covariance, record.converged, record.passes, list(record.warnings), details)

    def _repr_html_(self) -> str:
        from linkspark.report.page import method_fragment

        return method_fragment(self)
