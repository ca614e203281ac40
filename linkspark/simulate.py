"""Simulated linked files whose truth is known, generated in tasks, at any size."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from linkspark.arrays import Array
from linkspark.engine.bags import TABLE_ROWS, Bag, Engine
from linkspark.engine.sizing import FEW_TASKS
from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.models.catalogue import model_named
from linkspark.models.simulator import Simulator, Truth, uniform_features
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.blocks.routing import scatter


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

    return float(scipy.optimize.brentq(excess, 0, 1)) if excess(1) > 0 and rate > 0 else float(rate > 0)


@frozen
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
        if min(self.rows, self.features, self.block_size, self.trials) < 1 or self.seed < 0:
            raise InputError("rows, features, block size and trials must be at least 1, and seed at least 0.")
        if not 0 <= self.mismatch_rate <= (most := 1 - 1 / self.block_size):
            raise InputError(f"With blocks of {self.block_size}, the mismatch rate must be from 0 to {most:.4g}.")
        if self.dispersion is not None and not self.dispersion > 0:
            raise InputError("dispersion must be above zero.")
        if not 0 <= self.censoring < 1:
            raise InputError("censoring is a share: at least 0 and below 1.")
        self._simulator  # noqa: B018  It refuses a family that it cannot draw from.

    @cached_property
    def _simulator(self) -> Simulator:
        truth = Truth(self.coefficients, self.dispersion, self.trials, self.censoring, self.seed)
        return model_named(self.family, self.link).simulator(truth)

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
        coefficients = list(zip(["Intercept", *features], self.coefficients.tolist(), strict=True))
        return {
            "coefficients": dict(coefficients[not model_named(self.family).has_intercept_coefficient :]),
            "formula": f"{self._simulator.left_side} ~ {' + '.join(features)}",
            **asdict(self),
        }

    def chunk(self, number: int) -> pa.Table:
        first = number * self._chunk_rows
        ids, rng = (
            np.arange(first, min(first + self._chunk_rows, self.rows)),
            np.random.default_rng([self.seed, 1, number]),
        )
        x = uniform_features(rng, self.features, len(ids))
        true = self._simulator.responses(rng, x)
        block = ids // self.block_size
        source = shuffle_within(rng, block, chance_for_rate(self.mismatch_rate, self.block_size))
        columns = {"id": ids, "block": block, **{f"x{j}": column for j, column in enumerate(x)}}
        columns |= {name: values[source] for name, values in true.items()}
        columns |= {f"true_{name}": values for name, values in true.items()} | {"true_source": ids[source]}
        has_trials = self.family == "binomial" and self.trials > 1
        return pa.table(columns | ({"trials": np.full(len(ids), self.trials, float)} if has_trials else {}))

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
