"""Simulated linked files whose truth is known, generated in tasks, at any size."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import optimize

from linkspark.arrays import Array
from linkspark.engine.bags import TABLE_ROWS, Bag, Engine
from linkspark.engine.sizing import FEW_TASKS
from linkspark.errors import InputError
from linkspark.families.table import family_named
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.routing import scatter

_DISPERSIONS = {"gaussian": 0.25, "gamma": 0.02, "negative_binomial": 0.1, "quasipoisson": 2.0}
_TIME_SCALE = 0.7
"""σ of simulated times, which gives a hazard that rises."""
_PILOT_ROWS = 50_000


def shuffle_within(rng: np.random.Generator, block: Array, chance: Array | float) -> Array:
    """Each row's source: rows are picked with this chance, and the picked rows of a block are shuffled."""
    picked = np.flatnonzero(rng.random(len(block)) < chance)
    source = np.arange(len(block))
    in_order, at_random = (picked[np.lexsort((key, block[picked]))] for key in (picked, rng.random(len(picked))))
    source[in_order] = at_random
    return source


def chance_for_rate(rate: float, size: int) -> float:
    """The chance of being picked that mismatches this share of rows, since a shuffle leaves one row in place."""

    def excess(chance: float) -> float:
        return chance - (1 - (1 - chance) ** size) / size - rate

    return float(optimize.brentq(excess, 0, 1)) if excess(1) > 0 and rate > 0 else float(rate > 0)


@dataclass(frozen=True)
class Simulation:
    """The paper's design: uniform features of unit variance, and coefficients of length `signal`."""

    rows: int
    features: int = 10
    family: str = "poisson"
    link: str | None = None
    block_size: int = 4
    mismatch_rate: float = 0.1
    seed: int = 1
    intercept: float | None = None
    signal: float = 1.0
    dispersion: float | None = None
    trials: int = 1
    censoring: float = 0.3
    """For survival: the share of rows whose follow-up ends without an event."""

    def __post_init__(self) -> None:
        family_named(self.family, self.link)
        if min(self.rows, self.features, self.block_size, self.trials) < 1 or self.seed < 0:
            raise InputError("rows, features, block size and trials must be at least 1, and seed at least 0.")
        if not 0 <= self.mismatch_rate <= (most := 1 - 1 / self.block_size):
            raise InputError(f"With blocks of {self.block_size}, the mismatch rate must be from 0 to {most:.4g}.")
        if self.dispersion is not None and not self.dispersion > 0:
            raise InputError("dispersion must be above zero.")
        if not 0 <= self.censoring < 1:
            raise InputError("censoring is a share: at least 0 and below 1.")

    @cached_property
    def coefficients(self) -> Array:
        slopes = np.random.default_rng([self.seed, 0]).normal(size=self.features)
        slopes *= self.signal / np.linalg.norm(slopes)
        # The reciprocal link needs η above zero in every row.
        usual = 1 + np.sqrt(3) * np.abs(slopes).sum() if self.link == "reciprocal" else 2.0
        return np.append(usual if self.intercept is None else self.intercept, slopes)

    @property
    def _chunk_rows(self) -> int:
        return max(1, TABLE_ROWS // self.block_size) * self.block_size

    def truth(self) -> dict[str, Any]:
        features = [f"x{j}" for j in range(self.features)]
        family = family_named(self.family, self.link)
        coefficients = list(zip(["Intercept", *features], self.coefficients.tolist(), strict=True))
        return {
            "coefficients": dict(coefficients[family.has_free_baseline :]),
            "formula": f"{'Surv(time, event)' if family.is_survival else 'y'} ~ {' + '.join(features)}",
            **asdict(self),
        }

    def _features(self, rng: np.random.Generator, rows: int) -> Array:
        return rng.uniform(-np.sqrt(3), np.sqrt(3), (self.features, rows))

    def _times_to_event(self, rng: np.random.Generator, x: Array) -> Array:
        """Weibull's, with coefficients that are log hazard ratios for a Cox model and log time ratios otherwise."""
        scale, eta = self.dispersion or _TIME_SCALE, self.coefficients[1:] @ x
        eta = -scale * eta if family_named(self.family).has_free_baseline else eta
        return np.exp(self.coefficients[0] + eta) * rng.exponential(size=len(eta)) ** scale

    @cached_property
    def _longest_follow_up(self) -> float:
        """People join at an even pace until the study ends, so that follow-up is uniform up to this."""
        rng = np.random.default_rng([self.seed, 2])
        times = self._times_to_event(rng, self._features(rng, _PILOT_ROWS))
        return float(np.quantile(times / rng.random(_PILOT_ROWS), 1 - self.censoring))

    def _follow_up(self, rng: np.random.Generator, x: Array) -> dict[str, Array]:
        times, end = self._times_to_event(rng, x), self._longest_follow_up * rng.random(x.shape[1])
        end = end if self.censoring else np.inf
        return {"time": np.minimum(times, end), "event": (times <= end).astype(np.int8)}

    def chunk(self, number: int) -> pa.Table:
        first = number * self._chunk_rows
        ids, rng = (
            np.arange(first, min(first + self._chunk_rows, self.rows)),
            np.random.default_rng([self.seed, 1, number]),
        )
        x = self._features(rng, len(ids))
        true = self._follow_up(rng, x) if family_named(self.family).is_survival else {"y": self._responses(rng, x)}
        block = ids // self.block_size
        source = shuffle_within(rng, block, chance_for_rate(self.mismatch_rate, self.block_size))
        columns = {"id": ids, "block": block, **{f"x{j}": column for j, column in enumerate(x)}}
        columns |= {name: values[source] for name, values in true.items()}
        columns |= {f"true_{name}": values for name, values in true.items()} | {"true_source": ids[source]}
        has_trials = self.family == "binomial" and self.trials > 1
        return pa.table(columns | ({"trials": np.full(len(ids), self.trials, float)} if has_trials else {}))

    def _responses(self, rng: np.random.Generator, x: Array) -> Array:
        family = family_named(self.family, self.link).with_dispersion(
            self.dispersion or _DISPERSIONS.get(self.family, 1.0)
        )
        trials = np.full(x.shape[1], self.trials if self.family == "binomial" else 1, float)
        mu = family.mean(self.coefficients[0] + self.coefficients[1:] @ x)
        if not (np.abs(mu) < 1e15).all():
            raise InputError("With this intercept and signal, some means are out of range.")
        true_y = family.sample(rng, mu, trials) * trials
        return true_y.round() if self.family == "binomial" else true_y

    def tables(self, engine: Engine) -> Bag[pa.Table]:
        """With the rows of each block scattered through the file, as they are in a real one."""
        chunks, buckets = -(-self.rows // self._chunk_rows), -(-self.rows // TABLE_ROWS)

        def dealt(numbers: range) -> Iterator[tuple[int, pa.Table]]:
            for table in map(self.chunk, numbers):
                yield from scatter(table, row_hashes(table, ["id"]), buckets)

        def mixed(group: tuple[int, list[pa.Table]]) -> pa.Table:
            table = pa.concat_tables(group[1])
            return table.take(np.argsort(row_hashes(table, ["id"])))

        tasks = min(chunks, max(FEW_TASKS, chunks // 8))
        return (
            engine.spread([range(task, chunks, tasks) for task in range(tasks)])
            .flat_map(dealt)
            .shuffle(buckets)
            .map(mixed)
        )

    @property
    def schema(self) -> pa.Schema:
        return replace(self, rows=1).chunk(0).schema
