"""What the assessment of links needs to know of a fit."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.families.family import Family


class Posterior(NamedTuple):
    """By row of a shard."""

    mismatch: Array
    """The probability that its link is wrong."""
    mean: Array
    """The expected value of its true response, on the scale of `Shard.y`."""
    log_move: Array
    """Log prior weight of its receiving one given other row's response, against keeping its own."""


class PosteriorOf(Protocol):
    def __call__(self, shard: Shard) -> Posterior: ...


class Offsets(Protocol):
    def __call__(self, shard: Shard) -> Array: ...


@dataclass(frozen=True)
class LinkModel:
    family: Family
    """With a dispersion that mismatches do not inflate."""
    beta: Array
    """For `Shard.predictor`."""
    offsets: Offsets | None
    """The mismatch offsets o = √n·ξ of an ℓ1 fit, where there is one."""
    posterior: PosteriorOf | None
    """Absent where no mismatch rate could be estimated."""
