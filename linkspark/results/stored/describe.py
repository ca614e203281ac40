"""The fits and the data, as the model file holds them."""

import platform
import sys
from datetime import UTC, datetime
from typing import Any

import numpy as np

from linkspark import __version__
from linkspark.advice.sensitivity import Point
from linkspark.advice.steps import Advice
from linkspark.idle_settings import Job, idle_warnings
from linkspark.inference.fit import Fit
from linkspark.inference.leverage import FEW_ROWS
from linkspark.methods.suite import Suite
from linkspark.prepare import roles
from linkspark.prepare.model_checks import disclosure_warnings
from linkspark.prepare.steps import Prepared, Sources
from linkspark.records.summary import SIZE_EDGES, size_labels, sizes_to_hide
from linkspark.results.method_result import student_freedom
from linkspark.results.outputs import Assessment
from linkspark.results.stored.designs import design_json, fitted_terms, uncentred
from linkspark.results.stored.events import event_keys
from linkspark.results.stored.if_shared import if_shared_keys
from linkspark.results.stored.imputation import imputation_json
from linkspark.results.stored.linkages import linkage_keys, same_people_keys
from linkspark.results.stored.model_file import plain_json
from linkspark.results.stored.model_records import FORMAT_VERSION, Model
from linkspark.results.stored.sensitivity import conclusion_changes, curve_point
from linkspark.results.stored.sides import sides_keys
from linkspark.results.stored.study import study_keys, study_warnings
from linkspark.results.stored.thresholds import threshold_keys
from linkspark.settings import Settings
from linkspark.storage import without_credentials

_ROUGH_ERRORS = (
    f"Some coefficients rest on fewer than {FEW_ROWS} rows. Their standard errors come partly from the model, "
    "and are rough. Merge rare levels."
)
_ROUGH_UNDER_DESIGN = (
    f"Some coefficients rest on fewer than {FEW_ROWS} rows, and their standard errors may be far too small. "
    "Merge rare levels."
)
_WHOLE_WEIGHTS = (
    "The weights are whole numbers, but they are not taken for counts of people: each row is one link, and counts once "
    "in the standard errors. If a row stands for so many people, those are too large. Give each person a row."
)
_LIBRARIES = ("pyspark", "numpy", "scipy", "pandas", "pyarrow", "formulaic")


def stored_settings(settings: Settings) -> dict[str, Any]:
    values = settings.model_dump(mode="json")
    paths = ("input", "output", "register", "pairs", "placebo", "validation")
    return values | {name: without_credentials(values[name]) for name in paths if values[name]}


def identities(sources: Sources) -> dict[str, Any]:
    return {name: source.identity for name, source in vars(sources).items() if source}


def input_paths(inputs: dict[str, Any]) -> list[str]:
    """From `identities`: those that are files, which an output must not overwrite."""
    return [source["path"] for source in inputs.values() if "bytes" in source]


def data_summary(prepared: Prepared, min_cell: int) -> dict[str, Any]:
    facts, sizes = prepared.facts, prepared.facts.sizes
    group = np.searchsorted(SIZE_EDGES, sizes.values, side="right") - 1
    blocks, rows = (np.bincount(group, weights) for weights in (sizes.counts, sizes.counts * sizes.values))
    return {
        "rows_read": prepared.linked.prescan.rows,
        "rows_used": facts.rows,
        "rows_dropped": prepared.linked.prescan.rows - facts.rows - prepared.unlinked_rows,
        **({"rows_unlinked": prepared.unlinked_rows} if prepared.unlinked_rows else {}),
        "drops": prepared.row_counts.drops,
        "blocks": facts.blocks,
        **({} if facts.closed else {"has_neighbourhoods": True}),
        "incomplete_blocks": facts.blocks - int(facts.complete_sizes.counts.sum()),
        "split_blocks": facts.split_blocks,
        "block_sizes": [
            {"label": label, "blocks": None if is_hidden else int(b), "rows": None if is_hidden else int(n)}
            for label, b, n, is_hidden in zip(size_labels(), blocks, rows, sizes_to_hide(rows, min_cell), strict=False)
            if n
        ],
        **prepared.counts,
    }


def reading_warnings(prepared: Prepared, sources: Sources) -> list[str]:
    """About the files, whatever the model."""
    warnings = [warning for source in vars(sources).values() if source for warning in source.warnings]
    read, used = prepared.linked.prescan.rows - prepared.unlinked_rows, prepared.facts.rows
    if used < read:
        reasons = "; ".join(f"{reason} ({rows:,})" for reason, rows in prepared.row_counts.drops.items())
        warnings.append(f"{read - used:,} of {read:,} rows were rejected: {reasons}.")
    for name in ("register", "placebo", "validation"):
        if drops := prepared.counts.get(name, {}).get("drops"):
            warnings.append(f"{sum(drops.values()):,} rows of the {name} file were rejected: {'; '.join(drops)}.")
    if (pairs := prepared.counts.get("pairs")) and (pairs["rows_without_pairs"] or pairs["unusable"]):
        warnings.append(
            f"{pairs['rows_without_pairs']:,} linked rows have no candidate pair, and are taken as correctly linked. "
            f"{pairs['unusable']:,} pairs could not be used."
        )
    if pairs and (strangers := pairs["rows_not_among_their_candidates"]):
        warnings.append(f"{strangers:,} linked rows are not among their own candidates in pairs.")
    if surplus := prepared.row_counts.surplus_links:
        warnings.append(
            f"There are {surplus:,} more links than register rows. Some rows are taken to be linked more than once."
        )
    return warnings


def _look_like_counts(prepared: Prepared) -> bool:
    return prepared.facts.weight > 1 and not (prepared.row_counts.sample[roles.WEIGHT].to_numpy() % 1).any()


def data_warnings(prepared: Prepared, sources: Sources, settings: Settings) -> list[str]:
    warnings = reading_warnings(prepared, sources) + prepared.warnings
    if prepared.facts.fractions and settings.family == "poisson":
        warnings.append("Some responses (times their weights) are not whole numbers, so the family is quasipoisson.")
    if settings.weights and not settings.model.is_glm and _look_like_counts(prepared):
        warnings.append(_WHOLE_WEIGHTS)
    warnings += prepared.response.disclosure_warnings(settings.min_cell)
    return warnings + list(disclosure_warnings(prepared.design, prepared.level_rows, settings.min_cell))


def _method(suite: Suite, name: str) -> dict[str, Any]:
    terms, transform = fitted_terms(suite.analysis), uncentred(suite.analysis)
    fit: Fit | None = suite.fits.get(name)
    beta = transform @ fit.beta if fit else np.full(len(terms), np.nan)
    covariance = transform @ fit.beta_covariance @ transform.T if fit else np.full((len(terms),) * 2, np.nan)
    details = dict(fit.details) if fit else {}
    if (
        fit
        and suite.analysis.model.is_glm
        and fit.estimator.problem.family.free_dispersion
        and "dispersion" not in details
    ):
        details["dispersion"] = suite.analysis.starts.problem.family.dispersion
    if "bias" in details:
        spread = np.sqrt(np.abs(np.diag(transform @ details.pop("bias_covariance") @ transform.T)))
        details["bias"] = dict(zip(terms, transform @ details["bias"], strict=True))
        details["bias_std_errors"] = dict(zip(terms, spread, strict=True))
    return {
        "coefficients": dict(zip(terms, beta, strict=True)),
        "std_errors": dict(zip(terms, np.sqrt(np.maximum(np.diag(covariance), 0)), strict=True)),
        "covariance": covariance,
        "converged": bool(fit and fit.converged),
        "passes": fit.passes if fit else 0,
        "warnings": fit.warnings if fit else [f"It failed. {suite.errors[name]}"],
        **plain_json(details),
    }


def _sensitivity(advice: Advice) -> dict[str, Any] | None:
    found, analysis = advice.sensitivity, advice.suite.analysis
    if found is None:
        return None
    transform = uncentred(analysis)

    def curve(points: list[Point]) -> list[dict[str, Any]]:
        return [
            curve_point(
                point.rate,
                point.stray_share,
                transform @ fit.beta,
                transform @ fit.beta_covariance @ transform.T,
                student_freedom(fit.details),
            )
            for point, fit in found.fitted(points, advice.suite)
        ]

    over_rate = curve(found.over_rate)
    in_use = found.in_use if advice.recommendation.corrected else None
    return {
        "upper_bound": found.upper_bound,
        "rate_in_use": in_use,
        "over_rate": over_rate,
        "over_stray_share": curve(found.over_stray_share),
        "unsolved_rates": [point.rate for point in found.over_rate if not advice.suite.usable(point.name)],
        "changes": conclusion_changes(over_rate, fitted_terms(analysis), in_use or 0.0),
    }


def describe(
    advice: Advice, links: Assessment, settings: Settings, sources: Sources, timings: dict[str, float]
) -> Model:
    suite, recommendation = advice.suite, advice.recommendation
    prepared, family, rate = suite.analysis.prepared, suite.analysis.family, recommendation.rate
    warnings = recommendation.warnings + data_warnings(prepared, sources, settings)
    warnings += idle_warnings(Job(settings, sources, prepared, advice.shown))
    stored_links = links.keys.get("link_model")
    if stored_links and stored_links["match_design"] and prepared.match:
        warnings += [
            text for text in disclosure_warnings(prepared.match, {}, settings.min_cell) if text not in warnings
        ]
    rough = (
        [_ROUGH_UNDER_DESIGN if suite.analysis.study or not suite.analysis.model.is_glm else _ROUGH_ERRORS]
        if suite.has_rare_levels
        else []
    )
    loaded = {name: getattr(sys.modules[name], "__version__", None) for name in _LIBRARIES if name in sys.modules}
    content = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "recommended": recommendation.method,
        "corrected": recommendation.corrected,
        "reason": recommendation.reason,
        "mismatch_rate": rate
        and {"estimate": min(max(rate.share, 0.0), 1.0), "std_error": rate.std_error, "source": rate.source},
        "warnings": warnings + study_warnings(advice, settings) + rough + links.warnings,
        "family": suite.analysis.model.name,
        "link": family.link.name,
        "terms": fitted_terms(suite.analysis),
        "aliased": [prepared.design.terms[column] for column in prepared.dropped.aliased],
        "ill_conditioned": [prepared.design.terms[column] for column in prepared.dropped.ill_conditioned],
        "methods": {name: _method(suite, name) for name in advice.shown},
        "sensitivity": _sensitivity(advice),
        **threshold_keys(advice),
        **if_shared_keys(advice),
        **event_keys(advice, settings.min_cell),
        "data": data_summary(prepared, settings.min_cell),
        **study_keys(suite.analysis, settings),
        **sides_keys(prepared, settings.link_is_event),
        **linkage_keys(prepared),
        **same_people_keys(suite),
        "design": design_json(prepared.design, prepared),
        "settings": stored_settings(settings),
        "inputs": identities(sources),
        "versions": {"linkspark": __version__, "python": platform.python_version(), **loaded},
        "timings": timings,
        **links.keys,
        "link_model": stored_links,
        "imputation": imputation_json(advice, settings.link_is_event),
    }
    return Model.model_validate(plain_json(content))
