"""Choosing λ: a warm-started path down from λ_max, judged on data that mismatches cannot touch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.engine.shard_set import ShardSet
from linkspark.engine.stats import Largest, Stats
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.fit import solve_near
from linkspark.inference.newton import Solution
from linkspark.inference.passes import run, together
from linkspark.inference.problem import Problem, over_rows
from linkspark.inference.samples import Sample
from linkspark.methods.l1.penalized import Penalized

DEFAULT_PREFACTOR = 0.3
_PRICES = 4 * 2 ** (-np.arange(13) / 2)
"""In standard deviations of the score."""
_PER_PASS = 4
_FOLDS = 5
_ALL_FOLDS_BELOW = 5_000
TOLERANCE, PILOT_TOLERANCE = 1e-7, 1e-3


@frozen
class Split:
    """Rows to fit on, and mismatch-free data to judge the fits on."""

    training: ShardSet
    share: float
    held_out: ShardSet


def price_of_prefactor(problem: Problem, sigma: float, prefactor: float) -> float:
    return float(prefactor * sigma * np.sqrt(np.log(problem.facts.rows + problem.columns)))


def _only(shards: ShardSet, chosen: Callable[[Shard], Array]) -> ShardSet:
    return ShardSet(shards.bag.flat_map(lambda s: [s.take(rows)] if (rows := chosen(s)).any() else []).keep())


def validation_column_split(shards: ShardSet, sample: ShardSet, problem: Problem) -> list[Split]:
    share = problem.share * (1 - problem.facts.validation_rows / problem.facts.rows)
    return [Split(_only(sample, lambda shard: ~_is_held_out(shard)), share, _only(shards, _is_held_out))]


def _is_held_out(shard: Shard) -> Array:
    return np.asarray(shard.evidence.validation)


def _is_judged_by_total(problem: Problem, shard: Shard) -> Array:
    return shard.blocks.spread(shard.complete & problem.is_small(shard))


def rest_of_sample(pilot: Sample, sample: Sample, problem: Problem) -> list[Split]:
    """A fifth of the pilot would be too few blocks to judge by."""
    rest = Sample(sample.parts[len(pilot.parts) :])
    return [Split(pilot.shards, problem.share, _only(rest.shards, partial(_is_judged_by_total, problem)))]


def block_folds(sample: ShardSet, problem: Problem) -> list[Split]:
    """A small file holds out each fifth of its blocks in turn, and a large one just one fifth."""

    def held(fold: int, shard: Shard) -> Array:
        eligible = _is_judged_by_total(problem, shard)
        first = shard.blocks.spread(shard.draw[shard.blocks.starts]) if len(shard) else shard.draw
        return eligible & ((first * np.float32(1 << 24)).astype(np.int64) % _FOLDS == fold)

    folds = range(_FOLDS if problem.rows < _ALL_FOLDS_BELOW else 1)
    share = problem.share * (1 - 1 / _FOLDS)
    return [Split(_only(sample, lambda s, k=k: ~held(k, s)), share, _only(sample, partial(held, k))) for k in folds]  # type: ignore[misc]


def _deviances(family: Family, betas: Sequence[Array], shard: Shard) -> Stats:
    """Of each block's mean response. For a block of one, that is the usual deviance."""
    blocks = shard.blocks
    y, weight = blocks.sum(shard.y) / blocks.sizes, blocks.sizes**2 / blocks.sum(1 / shard.weight)
    fitted = (blocks.sum(family.mean(shard.predictor(beta))) / blocks.sizes for beta in betas)
    return {"deviance": np.array([weight @ family.deviance(y, mu) for mu in fitted])}


def _largest_price(estimator: Penalized, beta: Array, shard: Shard) -> Stats:
    rows = estimator.rows(beta, shard)
    return {"price": Largest(np.max(np.abs(rows.score) * estimator.price / rows.price))}


def choose_price(
    estimator: Penalized, naive: Array, sample: ShardSet, splits: Sequence[Split], tolerance: float
) -> tuple[float, list[Any]]:
    """The best c = λ√n, and the path."""
    largest = run(sample, over_rows(partial(_largest_price, estimator, naive)))["price"].value
    # Rounded up to a power of √2, since the exact value is one record's residual.
    largest = estimator.sigma * 2 ** (np.ceil(2 * np.log2(max(largest / estimator.sigma, 0.1))) / 2)
    prices = np.append(largest, estimator.sigma * _PRICES[estimator.sigma * _PRICES < 0.99 * largest])
    deviance = np.zeros(len(prices))
    for split in splits:
        problem = replace(estimator.problem, share=split.share, max_passes=40)
        on_training = replace(estimator, problem=problem, alternating=False)
        betas = _fit_path(on_training, prices, naive, split.training, tolerance)
        deviance += run(split.held_out, over_rows(partial(_deviances, problem.family, betas))).get("deviance", 0.0)
    deviance = np.where(np.isfinite(deviance), deviance, np.inf)
    root_n, unit = (
        np.sqrt(estimator.problem.facts.rows),
        price_of_prefactor(estimator.problem, estimator.sigma, 1),
    )
    path = [{"lam": c / root_n, "prefactor": c / unit, "deviance": d} for c, d in zip(prices, deviance, strict=True)]
    # Among equals the largest λ wins, so that rounding cannot decide.
    return float(prices[np.argmax(deviance <= deviance.min() * (1 + 1e-7))]), path


def _fit_path(estimator: Penalized, prices: Array, start: Array, training: ShardSet, tolerance: float) -> list[Array]:
    betas, anchor = [], start
    for first in range(0, len(prices), _PER_PASS):
        drivers = {
            price: solve_near(replace(estimator, price=price), start, anchor, tolerance)
            for price in prices[first : first + _PER_PASS]
        }
        for found in run(training, together(drivers)).values():
            start = found.theta if isinstance(found, Solution) else start
            betas.append(start if isinstance(found, Solution) else np.full(len(start), np.nan))
    return betas
