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
from linkspark.prepare.hashing import row_hashes
from linkspark.prepare.routing import scatter

_DISPERSIONS = {"gaussian": 0.25, "gamma": 0.02, "negative_binomial": 0.1, "quasipoisson": 2.0}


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

    def __post_init__(self) -> None:
        family_named(self.family, self.link)
        if min(self.rows, self.features, self.block_size, self.trials) < 1 or self.seed < 0:
            raise InputError("rows, features, block size and trials must be at least 1, and seed at least 0.")
        if not 0 <= self.mismatch_rate <= (most := 1 - 1 / self.block_size):
            raise InputError(f"With blocks of {self.block_size}, the mismatch rate must be from 0 to {most:.4g}.")
        if self.dispersion is not None and not self.dispersion > 0:
            raise InputError("dispersion must be above zero.")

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
        return {
            "coefficients": dict(zip(["Intercept", *features], self.coefficients.tolist(), strict=True)),
            "formula": f"y ~ {' + '.join(features)}",
            **asdict(self),
        }

    def chunk(self, number: int) -> pa.Table:
        first = number * self._chunk_rows
        ids, rng = (
            np.arange(first, min(first + self._chunk_rows, self.rows)),
            np.random.default_rng([self.seed, 1, number]),
        )
        x = rng.uniform(-np.sqrt(3), np.sqrt(3), (self.features, len(ids)))
        family = family_named(self.family, self.link).with_dispersion(
            self.dispersion or _DISPERSIONS.get(self.family, 1.0)
        )
        trials = np.full(len(ids), self.trials if self.family == "binomial" else 1, float)
        mu = family.mean(self.coefficients[0] + self.coefficients[1:] @ x)
        if not (np.abs(mu) < 1e15).all():
            raise InputError("With this intercept and signal, some means are out of range.")
        true_y = family.sample(rng, mu, trials) * trials
        true_y = true_y.round() if self.family == "binomial" else true_y
        block = ids // self.block_size
        source = shuffle_within(rng, block, chance_for_rate(self.mismatch_rate, self.block_size))
        columns = {"id": ids, "block": block, **{f"x{j}": column for j, column in enumerate(x)}}
        columns |= {"y": true_y[source], "true_y": true_y, "true_source": ids[source]}
        return pa.table(columns | ({"trials": trials} if trials[0] > 1 else {}))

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
