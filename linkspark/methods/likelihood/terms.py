"""What the rows of a shard contribute to a likelihood in θ = (β, ρ, γ), gathered from its several parts."""

from dataclasses import dataclass
from enum import Flag, auto

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.families.family import Family
from linkspark.inference.precision import x_for_meat


class Need(Flag):
    JACOBIAN = auto()
    SCORES = auto()
    """And the posterior."""
    TOTAL_SCORE = auto()


@dataclass
class Terms:
    """ρ = log(dispersion) has a column even where the family has none. γ enters through `logit`."""

    family: Family
    shard: Shard
    eta: Array
    logit: Array
    """By row: the prior log-odds of a mismatch, or log θ in a block that is summed over permutations."""
    z: Array
    """d logit/dγ."""
    need: Need

    def __post_init__(self) -> None:
        rows, self._d = self.shard.x.shape
        self.log = 0.0
        self.eta_score, self.rho_score, self.logit_score = np.zeros((3, rows))
        # Diagonal parts of the Jacobian, which are cheapest to multiply out once.
        self.eta_eta, self.eta_rho, self.logit_logit = np.zeros((3, rows))
        size = self._d + 1 + self.z.shape[1]
        self.jacobian = np.zeros((size, size))
        self.beta, self.rho, self.gamma = slice(0, self._d), self._d, slice(self._d + 1, size)
        self.mismatch, self.mean = np.zeros(rows), self.shard.y.copy()

    def add_both_ways(self, left: slice | int, right: slice | int, part: Array | float) -> None:
        self.jacobian[left, right] += part
        self.jacobian[right, left] += np.transpose(part)

    def block_product(self, rows: Array, blocks: Array) -> Matrix:
        """For blocks[i, j, b]: the sum over j of that times x[rows[j, b]], in the order of `rows.ravel()`."""
        size, count = rows.shape
        columns = np.tile(rows.T.astype(np.int32).ravel(), size)
        bounds = np.arange(0, size * size * count + 1, size, dtype=np.int32)
        x = x_for_meat(self.shard)
        entries = np.ascontiguousarray(blocks.transpose(0, 2, 1), x.dtype).ravel()
        return sparse.csr_array((entries, columns, bounds), (size * count, len(self.shard))) @ x


def add_certain(terms: Terms, rows: Array) -> None:
    """Rows that cannot be mismatched."""
    f = terms.family.density(terms.shard.y[rows], terms.eta[rows], terms.shard.weight[rows])
    terms.log += f.log.sum()
    terms.eta_score[rows], terms.eta_eta[rows] = f.eta, -f.eta_eta
    if f.rho is not None and f.rho_rho is not None and f.eta_rho is not None:
        terms.rho_score[rows], terms.eta_rho[rows] = f.rho, -f.eta_rho
        terms.jacobian[terms.rho, terms.rho] -= f.rho_rho.sum()
