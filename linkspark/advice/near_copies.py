"""Whether the corrected equations are nearly singular, as they are when both files hold much the same variable.

The difference of two such copies is then mostly the wrong links' doing, and the correction takes that away.
"""

from functools import partial

import numpy as np

from linkspark.arrays import Array, gram
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.inference.pairs import Correction
from linkspark.inference.passes import run
from linkspark.inference.problem import over_rows
from linkspark.linkage.corrections import correction_for
from linkspark.methods.analysis import Analysis
from linkspark.methods.catalogue import REFERENCE
from linkspark.methods.suite import Suite

_LEAST_LEFT = 0.2
"""Of a direction's variation. With less, its error is some five times the plain fit's, and hangs on the rate."""
_TAKES_PART = 0.3
"""Of the largest standardised coefficient in that direction."""
_MOST_NAMED, _NO_VARIATION = 6, 1e-10


def near_copy_warnings(suite: Suite) -> list[str]:
    """Where less than nothing is left, the fit is marked as failed."""
    analysis = suite.analysis
    if not (analysis.linkage.brings_records and analysis.prepared.decoys and analysis.rate and analysis.rate.share):
        return []
    if analysis.prepared.placebo or REFERENCE not in suite.fits.keys() | suite.errors.keys():
        return []
    if (
        analysis.starts.sample
        and not analysis.prepared.candidates
        and _weakest(analysis, analysis.starts.sample)[0] > _LEAST_LEFT
    ):
        return []
    left, direction = _weakest(analysis, analysis.linkage_shards)
    if left > _LEAST_LEFT:
        return []
    sizes = np.abs(direction) * np.sqrt(np.maximum(np.diag(analysis.facts.centred_gram), 0))
    furthest = [column for column in np.argsort(-sizes)[:_MOST_NAMED] if sizes[column] >= _TAKES_PART * sizes.max()]
    names = [analysis.prepared.design.terms[analysis.prepared.columns[column]] for column in sorted(furthest)]
    if left <= 0 and (fit := suite.fits.get(REFERENCE)):
        fit.failed = True
        fit.warnings.append("It failed: its equations are nearly singular. Do not use it.")
    return [
        f"The corrected equations are nearly singular in {', '.join(names)}: wrong links "
        f"account for {min(1 - left, 1):.0%} of what tells those terms apart. Their estimates hang on the rate, and "
        "may be far off. If two files hold near-copies of one variable, keep only one of them in the model."
    ]


def _weakest(analysis: Analysis, shards: ShardSet) -> tuple[float, Array]:
    """The least share of its sum of squares that any combination of the columns keeps, and that combination."""
    assert analysis.rate
    correction = correction_for(analysis.rate).under(analysis.problem)
    if correction.spans_shards(analysis.problem):
        correction = correction.under(analysis.problem, run(shards, over_rows(correction.totals)))
    plain, corrected = run(shards, over_rows(partial(_grams, correction)))
    scale = np.sqrt(np.where(np.diag(plain) > 0, np.diag(plain), 1.0))
    values, vectors = np.linalg.eigh(plain / np.outer(scale, scale))
    varies = values > _NO_VARIATION * values[-1]
    whitening = vectors[:, varies] / np.sqrt(values[varies]) / scale[:, None]
    left, directions = np.linalg.eigh(whitening.T @ corrected @ whitening)
    return (float(left[0]), whitening @ directions[:, 0]) if len(left) else (1.0, scale)


def _grams(correction: Correction, shard: Shard) -> Array:
    pairs = correction.pairs(shard)
    corrected = sum((gram(some.rows.x, some.weight) for some in pairs.written_out), gram(shard.x, pairs.own))
    return np.array([gram(shard.x, pairs.link_totals), corrected])
