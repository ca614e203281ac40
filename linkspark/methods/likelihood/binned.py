"""The mixture term of large or incomplete blocks, whose f₀ is averaged over a histogram of the block's η.

Each row's own score is weighted by its probability of being a correct link. That equation is unbiased, and
forgives a rough f₀, which the full likelihood would not. Its Jacobian includes how f₀ moves with θ.
"""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from linkspark.arrays import Array, Matrix, cross, dense, take_rows
from linkspark.engine.shard import Pool, Shard
from linkspark.engine.stats import Stats
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.methods.likelihood.terms import Need, Terms

NODES = 56
_REACH, _CORE = 2.8, 1.3
_STEPS = np.linspace(-_REACH, _REACH, NODES)
_CHUNK_ROWS = 2048


@frozen
class Grid:
    """Values of η: close together near the file's mean, and reaching ten standard deviations out."""

    centre: float
    spread: float
    mean_weight: float

    @cached_property
    def _unit(self) -> float:
        return _CORE * self.spread

    @cached_property
    def nodes(self) -> Array:
        return self.centre + self._unit * np.sinh(_STEPS)

    def place(self, eta: Array) -> tuple[Array, Array, Array]:
        """The node below each η, the share of it that goes to the next node, and d share/dη."""
        position = (np.arcsinh((np.nan_to_num(eta) - self.centre) / self._unit) + _REACH) / (_STEPS[1] - _STEPS[0])
        below = np.clip(position, 0, NODES - 2).astype(np.int64)
        slope = 1 / np.diff(self.nodes)[below]
        share = (eta - self.nodes[below]) * slope
        return below, np.clip(share, 0, 1), slope * ((share >= 0) & (share <= 1))

    @cached_property
    def normal_histogram(self) -> Array:
        """Stands in for rows whose covariates are unknown."""
        mass = np.exp(-0.5 * (_CORE * np.sinh(_STEPS)) ** 2) * np.cosh(_STEPS)
        return mass / mass.sum()

    def sharpness(self, family: Family) -> Array:
        """Below 1 where the noise is narrower than the grid, and must be widened to leave no gaps."""
        information = self.mean_weight * family.information(family.mean(self.nodes)) / family.scale
        return np.minimum(1.0, 1.5 / (information * np.gradient(self.nodes) ** 2))


@frozen
class Histograms:
    mass: Array
    """By block and node."""
    cell: Array
    """By block and node: its row of `slope`, or −1 if it is empty."""
    slope: Matrix
    """d mass/dβ."""

    @classmethod
    def of(cls, grid: Grid, pool: Pool, eta: Array, chosen: Array, with_slope: bool) -> "Histograms":
        members = np.flatnonzero(pool.blocks.spread(chosen))
        below, share, slope = grid.place(eta[members])
        flat = (np.cumsum(chosen) - 1)[pool.blocks.index[members]] * NODES + below
        both, weight, cells = (
            np.concatenate([flat, flat + 1]),
            pool.weight[members],
            int(chosen.sum()) * NODES,
        )
        mass = np.bincount(both, np.concatenate([weight * (1 - share), weight * share]), cells)
        occupied = np.bincount(both, minlength=cells) > 0
        cell, moves = np.where(occupied, np.cumsum(occupied) - 1, -1), None
        if with_slope:
            entries = (np.concatenate([-weight * slope, weight * slope]), (cell[both], np.tile(members, 2)))
            moves = sparse.coo_array(entries, (int(occupied.sum()), len(eta))) @ pool.x
        return cls(mass.reshape(-1, NODES), cell.reshape(-1, NODES), moves)


def part_histogram(grid: Grid, beta: Array, shard: Shard) -> Stats:
    """One part's share of a split block's histogram."""
    found = Histograms.of(grid, shard.pool, shard.pool.predictor(beta), np.array([True]), True)
    slope = np.zeros((NODES, len(beta)))
    slope[found.cell[0] >= 0] = dense(found.slope)
    return {"mass": found.mass, "slope": slope}


def add_binned(terms: Terms, chosen: Array, grid: Grid, beta: Array, whole: Stats | None) -> None:
    """For the chosen blocks. `whole` is the histogram of the split block, if the shard is part of one."""
    shard = terms.shard
    if whole:
        histograms = Histograms(whole["mass"], np.arange(NODES)[None], whole["slope"])
    else:
        eta = shard.other_pool.predictor(beta) if shard.other_pool else terms.eta
        histograms = Histograms.of(grid, shard.pool, eta, chosen, Need.JACOBIAN in terms.need)
    mass = np.maximum(histograms.mass, 0) + shard.unknown[chosen, None] * grid.normal_histogram
    rows = np.flatnonzero(shard.blocks.spread(chosen))
    block = (np.cumsum(chosen) - 1)[shard.blocks.index[rows]]
    _add_rows(terms, rows, _Background(terms, rows, block, grid, mass, histograms))


class _Background:
    """f₀ for some rows, relative to the density that each would have at μ = y, and its derivatives."""

    def __init__(
        self, terms: Terms, rows: Array, block: Array, grid: Grid, mass: Array, histograms: Histograms
    ) -> None:
        family, y, w = terms.family, terms.shard.y[rows], terms.shard.weight[rows]
        self._family, self._histograms = family, histograms
        mu, sharpness = family.mean(grid.nodes), grid.sharpness(family)
        valid = np.isfinite(mu * sharpness)  # The grid may reach beyond the link's range.
        self._mu, self._sharpness = np.where(valid, mu, mu[valid][:1].sum()), np.where(valid, sharpness, 0.0)
        # Counts repeat, and then each distinct response of a block is worked out once.
        first = self._same = np.arange(len(rows))
        if (w == w[0]).all() and len(np.unique(y[:512])) < 0.7 * len(y[:512]):
            values, code = np.unique(y, return_inverse=True)
            _, first, self._same = np.unique(block * len(values) + code, return_index=True, return_inverse=True)
        self._block = block[first]
        jacobian = Need.JACOBIAN in terms.need
        self._table = np.empty((len(first), NODES))
        everyone, rho = np.empty((2, len(first)))
        for start in range(0, len(first), _CHUNK_ROWS):
            part = slice(start, start + _CHUNK_ROWS)
            own_y, own_w = y[first[part], None], w[first[part], None]
            table = self._table[part] = self._densities(own_y, own_w)
            weights = mass if len(mass) == 1 else mass[self._block[part]]
            everyone[part] = np.einsum("ik,ik->i", table, weights)
            if jacobian and family.free_dispersion:
                scores = family.dispersion_score(own_y, self._mu, own_w)
                rho[part] = np.einsum("ik,ik,ik->i", table, scores, weights * self._sharpness)

        # The row itself is in the histogram, and is no other row.
        below, share, slope = grid.place(terms.eta[rows])
        at_below, at_above = self._table[self._same, below], self._table[self._same, below + 1]
        everyone = everyone[self._same]
        self.total = np.maximum(everyone - at_below - share * (at_above - at_below), 1e-9 * everyone) + 1e-290
        self.log = np.log(self.total / np.maximum(mass.sum(axis=1) - 1, 1)[block])
        self.own_slope = slope * (at_above - at_below) / self.total * (self.total > 2e-9 * everyone)
        self.inside = self.total > 2e-9 * everyone
        self.rho = rho[self._same] / (everyone + 1e-290) if jacobian and family.free_dispersion else None

    def _densities(self, y: Array, w: Array) -> Array:
        table = self._family.deviance(y, self._mu)
        table *= -0.5 * self._sharpness / self._family.scale
        table *= w
        np.exp(np.maximum(table, -700, out=table), out=table)
        table *= np.sqrt(self._sharpness)
        return table

    def beta_slopes(self, factor: Array, *parts: Matrix) -> list[Array]:
        """For each part: Σ factor·(its row)·(d log f₀/dβ)ᵀ, counting the row itself among the others."""
        cell, slope = self._histograms.cell, self._histograms.slope
        rows = len(factor)
        factor = np.where(self.inside, factor / self.total, 0.0)
        adder = sparse.csc_array((factor, self._same, np.arange(rows + 1)), (len(self._table), rows))
        sums = [adder @ part for part in parts]
        if len(cell) == 1:
            return [cross(part, self._table)[:, cell[0] >= 0] @ dense(slope) for part in sums]
        cells = cell[self._block]
        occupied = cells >= 0
        bounds = np.concatenate([[0], np.cumsum(occupied.sum(axis=1))])
        picker = sparse.csr_array((self._table[occupied], cells[occupied], bounds), (len(cells), slope.shape[0]))
        moved = picker @ slope
        return [cross(part, moved) for part in sums]


def _add_rows(terms: Terms, rows: Array, background: _Background) -> None:
    family, shard = terms.family, terms.shard
    y, w, logit, mu = shard.y[rows], shard.weight[rows], terms.logit[rows], family.mean(terms.eta[rows])
    f = family.density(y, terms.eta[rows], w)
    odds = background.log + logit + 0.5 * w * family.deviance(y, mu) / family.scale
    right, alpha = special.expit(-odds), special.expit(logit)
    terms.log += np.sum(f.log + np.logaddexp(0, odds) + np.log1p(-alpha))
    terms.eta_score[rows], terms.logit_score[rows] = right * f.eta, 1 - right - alpha
    if f.rho is not None:
        terms.rho_score[rows] = right * f.rho
    if Need.SCORES in terms.need:
        terms.mismatch[rows], terms.mean[rows] = 1 - right, mu + right * (y - mu)
    if Need.JACOBIAN not in terms.need:
        return

    # d right/dθ = doubt·(the row's own score − that of f₀).
    beta, rho, gamma, doubt = terms.beta, terms.rho, terms.gamma, right * (1 - right)
    x, z = shard.x if len(rows) == len(shard) else take_rows(shard.x, rows), terms.z[rows]
    apart = f.eta + background.own_slope
    rho_score = np.zeros(len(rows)) if f.rho is None else f.rho
    others = np.column_stack([rho_score, -z])
    terms.eta_eta[rows] = -right * f.eta_eta - doubt * f.eta * apart
    terms.logit_logit[rows] = alpha * (1 - alpha) - doubt
    terms.jacobian[beta, beta] += background.beta_slopes(doubt * f.eta, x)[0]
    terms.jacobian[rho:, beta] += background.beta_slopes(doubt, others)[0] - cross(others, x, doubt * apart)
    terms.jacobian[beta, gamma] += cross(x, z, doubt * f.eta)
    terms.jacobian[rho, gamma] += (doubt * rho_score) @ z
    if background.rho is not None:
        apart = family.dispersion_score(y, mu, w) - background.rho
        terms.eta_rho[rows] = -right * f.eta_rho
        terms.jacobian[beta, rho] -= x.T @ (doubt * f.eta * apart)
        terms.jacobian[rho:, rho] -= (doubt * apart) @ others
        terms.jacobian[rho, rho] -= right @ f.rho_rho
