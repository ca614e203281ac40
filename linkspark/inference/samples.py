"""Random parts of the file that the driver holds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from linkspark.engine.shard import Shard, joined
from linkspark.engine.shard_set import Kernel, ShardSet
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.inference.problem import USUAL_PASSES, Problem
from linkspark.prepare.file_facts import thinned

PARTS = 4
"""Enough for their differences to show the sample's error, and few enough that each is a sample in its own right."""


@frozen
class Sample:
    parts: Sequence[Shard]
    """Each a random sample of whole blocks, whatever way the file was cut."""

    @classmethod
    def in_parts(cls, shards: ShardSet) -> "Sample":
        pieces: list[Shard] = shards.sum(lambda shard: {"pieces": [shard]})["pieces"]
        top = max(piece.draw.max() for piece in pieces)
        numbers = [np.minimum(piece.draw * (PARTS / top), PARTS - 1).astype(int) for piece in pieces]
        parts = (
            joined([piece.take(number == part) for piece, number in zip(pieces, numbers, strict=True)])
            for part in range(PARTS)
        )
        return cls([thinned(part) for part in parts if len(part)])

    @property
    def rows(self) -> int:
        return sum(map(len, self.parts))

    @cached_property
    def shards(self) -> ShardSet:
        return ShardSet.of(self.parts)

    def first_part(self) -> "Sample":
        return Sample(self.parts[:1])

    def narrow(self, problem: Problem) -> Problem:
        """The problem as it is on these rows."""
        return replace(problem, share=self.rows / problem.facts.rows, thinned=True, max_passes=USUAL_PASSES)

    def sum_by_part(self, kernel: Kernel) -> list[Any]:
        return self.shards.sum(partial(_listed, kernel))["parts"]


def _listed(kernel: Kernel, shard: Shard) -> Stats:
    return {"parts": [kernel(shard)]}
