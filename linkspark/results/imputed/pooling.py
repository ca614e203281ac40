"""Rubin's rules: one estimate from the analyses of several imputations."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.methods.catalogue import PLAIN
from linkspark.results.method_result import MethodResult, student_freedom
from linkspark.results.result import Result

_ACCEPTED = (
    "a statsmodels result, a linkspark result or method, a fitted lifelines regression, or a pair of estimates and "
    "their covariance matrix or standard errors"
)
_NORMAL_FROM = 1e15
"""Degrees of freedom."""


class _Analysis(NamedTuple):
    estimates: pd.Series
    variances: Array
    freedom: float = np.inf


def pool(fits: Iterable[Any], *, alpha: float = 0.05, df_complete: float | None = None) -> pd.DataFrame:
    """Combine the fits of one analysis to each of m imputations, by Rubin's rules.

    A fit is a statsmodels result, a linkspark result or method, a fitted lifelines regression, or a pair: estimates,
    and their covariance matrix or standard errors. A single number beside a single estimate is a standard error.

    With W the mean of the fits' variances and B the variance of their estimates, the pooled variance is
    T = W + (1 + 1/m)·B, of which the share λ = (1 + 1/m)·B/T is due to the links. Barnard and Rubin's degrees of
    freedom are 1/ν = λ²/(m − 1) + 1/ν₀, with ν₀ = (1 − λ)·c·(c + 1)/(c + 3). Here c is `df_complete`, that of one
    analysis: by default the fits' own if they use Student's distribution, and else infinite. The fraction of missing
    information is λ + (1 − λ)·2/(ν + 3).

    Gives a row for each term: `estimate`, `std_error`, `t`, `df`, `p_value`, `ci_low`, `ci_high`,
    `missing_information`, and `monte_carlo_error`, by which the estimate would vary with the seed.
    """
    if not 0 < alpha < 1:
        raise InputError("alpha must lie between 0 and 1.")
    if df_complete is not None and not df_complete > 0:
        raise InputError("df_complete must be above zero.")
    if isinstance(fits, Mapping | pd.DataFrame) or not isinstance(fits, Iterable):
        raise InputError("pool takes a list of fits, one for each imputation.")
    analyses = [_analysis(fit, number) for number, fit in enumerate(fits, 1)]
    estimates, variances = _aligned(analyses)
    m, complete = len(analyses), df_complete or min(analysis.freedom for analysis in analyses)

    estimate, between = estimates.mean(axis=0), (estimates - estimates[0]).var(axis=0, ddof=1)
    total = variances.mean(axis=0) + (1 + 1 / m) * between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total > 0, (1 + 1 / m) * between / total, 0.0)
        observed = np.inf if complete >= _NORMAL_FROM else (1 - share) * complete * (complete + 1) / (complete + 3)
        freedom = 1 / (share**2 / (m - 1) + 1 / observed)
        error, student = np.sqrt(total), np.minimum(freedom, _NORMAL_FROM)
        margin = special.stdtrit(student, 1 - alpha / 2) * error
        t = estimate / error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "t": t,
        "df": freedom,
        "p_value": 2 * special.stdtr(student, -np.abs(t)),
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
        "missing_information": share + (1 - share) * 2 / (freedom + 3),
        "monte_carlo_error": np.sqrt(between / m),
    }
    terms = analyses[0].estimates.index
    return pd.DataFrame(columns, terms if terms.nlevels > 1 else terms.rename("term"))


def _aligned(analyses: list[_Analysis]) -> tuple[Array, Array]:
    """Estimates and variances, by fit and term."""
    if len(analyses) < 2:
        raise InputError("pool needs the fits of at least two imputations.")
    terms, estimates, variances = analyses[0].estimates.index, [], []
    for number, analysis in enumerate(analyses, 1):
        own = analysis.estimates.index
        if own.has_duplicates:
            raise InputError(f"Fit {number} names a term twice.")
        if len(own) != len(terms) or ((order := own.get_indexer(terms)) < 0).any():
            raise InputError(
                f"Fit {number} does not have the terms of the first. Run one analysis on every imputation."
            )
        estimates.append(analysis.estimates.to_numpy()[order])
        variances.append(analysis.variances[order])
        if (unusable := ~(np.isfinite(estimates[-1] + variances[-1]) & (variances[-1] >= 0))).any():
            raise InputError(f"Fit {number} has no usable estimate or variance for {terms[unusable.argmax()]!r}.")
    return np.array(estimates), np.array(variances)


def _analysis(fit: Any, number: int) -> _Analysis:
    if isinstance(fit, Result):
        fit = fit[fit.recommended]
    if not getattr(fit, "converged", True) or not (getattr(fit, "mle_retvals", None) or {}).get("converged", True):
        raise InputError(f"Fit {number} did not converge, so it cannot be pooled.")
    if isinstance(fit, MethodResult):
        if fit.name != PLAIN:
            raise InputError(
                f"Fit {number} is by {fit.name}, which corrects again for links that the imputation has mended. "
                f"Fit each imputation with methods={PLAIN!r}."
            )
        return _from_pair(fit.params, fit.cov_params(), number)._replace(freedom=student_freedom(fit.details))
    if hasattr(fit, "params") and hasattr(fit, "bse"):
        freedom = getattr(fit, "df_resid_inference", None) or getattr(fit, "df_resid", np.inf)
        pair = _from_pair(fit.params, fit.bse, number)
        return pair._replace(freedom=float(freedom)) if getattr(fit, "use_t", False) else pair
    if hasattr(fit, "params_") and hasattr(fit, "standard_errors_"):
        return _from_pair(fit.params_, fit.standard_errors_, number)
    if isinstance(fit, tuple | list) and len(fit) == 2:
        return _from_pair(fit[0], fit[1], number)
    raise InputError(f"Fit {number} is of type {type(fit).__name__}. It must be {_ACCEPTED}.")


def _from_pair(estimates: Any, errors: Any, number: int) -> _Analysis:
    try:
        if isinstance(estimates, pd.DataFrame):  # Several equations, each with its standard errors.
            estimates, errors = estimates.unstack(), pd.DataFrame(errors, estimates.index, estimates.columns).unstack()
        is_named = isinstance(estimates, pd.Series | Mapping)
        estimates = pd.Series(estimates if is_named else np.atleast_1d(estimates), dtype=float)
        errors = pd.Series(errors) if isinstance(errors, Mapping) else errors
        if is_named and isinstance(errors, pd.Series | pd.DataFrame) and not errors.index.equals(estimates.index):
            terms = estimates.index
            errors = errors.loc[terms, terms] if isinstance(errors, pd.DataFrame) else errors.loc[terms]
        errors = np.atleast_1d(np.asarray(errors, float))
    except (TypeError, ValueError, KeyError):
        raise InputError(f"Fit {number} must be {_ACCEPTED}, with numbers for the same terms.") from None
    if errors.shape not in ((len(estimates),), (len(estimates),) * 2):
        raise InputError(f"Fit {number} has {len(estimates)} estimates, which its errors do not match in shape.")
    return _Analysis(estimates, np.diag(errors) if errors.ndim == 2 else errors * np.abs(errors))
