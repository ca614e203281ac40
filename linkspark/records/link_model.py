"""What the assessment of links needs to know of a fit."""

from linkspark.arrays import Array
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.linkage.mismatch import Mismatch
from linkspark.methods.likelihood.binned import Grid
from linkspark.methods.residuals import Plane
from linkspark.records.offsets import L1Offsets


@frozen
class Distribution:
    """A likelihood's view of the responses, from which it gives each link's probability."""

    family: Family
    grid: Grid


@frozen
class LinkModel:
    """`results.stored_links` puts it in the model file, so a new field needs a line there too."""

    family: Family
    """For the p-values: with a dispersion that mismatches do not inflate."""
    beta: Array
    """For `Shard.predictor`."""
    plane: Plane
    mismatch: Mismatch | None = None
    """Absent where no rate can be trusted."""
    rate_error: float = 0.0
    """The rate's standard error, as a share of it."""
    distribution: Distribution | None = None
    """If absent, probabilities come from the decoys."""
    tails_hold: bool = False
    """Whether the family's tails passed their checks, so that its p-values mean what they say."""
    offsets: L1Offsets | None = None
    """The mismatch offsets o = √n·ξ of an ℓ1 fit, where there is one."""
    may_repair: bool = True
    """False for a fit that failed or did not converge."""
