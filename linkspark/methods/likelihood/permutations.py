"""Sums over the permutations of small blocks, by a recursion over subsets, for many blocks at once.

Covariate rows take their responses in turn. After k turns only the set of responses taken matters, so the
posterior over permutations is a Markov chain on subsets, and all sums cost m·2^m. The backward recursion
runs in log space; what follows uses transition probabilities, which cannot overflow.
"""

from functools import cache, lru_cache
from itertools import combinations

import numpy as np
from scipy import special

from linkspark.arrays import Array, cross, take_rows
from linkspark.frozen import frozen
from linkspark.inference.precision import x_for_meat
from linkspark.methods.likelihood.terms import Need, Terms

LARGEST = 8


@frozen
class _Turn:
    """The edges from subsets of k responses, as (subsets, m − k) arrays."""

    response: Array
    next: Array
    arriving: Array
    """For each next subset, its edges, as positions in the flattened arrays."""
    by_response: Array


@cache
def _turns(size: int) -> list[_Turn]:
    turns = []
    for k in range(size):
        following = {frozenset(s): n for n, s in enumerate(combinations(range(size), k + 1))}
        subsets = [frozenset(s) for s in combinations(range(size), k)]
        response = np.array([[i for i in range(size) if i not in s] for s in subsets])
        target = np.array([[following[s | {i}] for i in row] for s, row in zip(subsets, response, strict=True)])
        arriving, by_response = (np.argsort(keys, axis=None, kind="stable") for keys in (target, response))
        turns.append(_Turn(response, target, arriving.reshape(len(following), -1), by_response.reshape(size, -1)))
    return turns


class Chain:
    """The posterior of blocks in which row j takes response i with weight exp(log_weight[j, i, block])."""

    def __init__(self, log_weight: Array) -> None:
        size, _, count = log_weight.shape
        self._turns, self._steps = _turns(size), [np.ones((size, 1, count))]
        rest = log_weight[-1][self._turns[-1].response[:, 0]]
        for k in reversed(range(size - 1)):
            step = log_weight[k][self._turns[k].response] + rest[self._turns[k].next]
            top = step.max(axis=1)
            step = np.exp(np.maximum(step - top[:, None], -200))  # Denormal numbers are slow.
            total = step.sum(axis=1)
            self._steps.insert(0, step / total[:, None])
            rest = top + np.log(total)
        self.log_total = rest[0]
        self._flows, mass = [], np.ones((1, count))
        self.marginal = np.empty_like(log_weight)
        for k, (turn, step) in enumerate(zip(self._turns, self._steps, strict=True)):
            self._flows.append(flow := step * mass[:, None])
            flow = flow.reshape(-1, count)
            mass, self.marginal[k] = flow[turn.arriving].sum(axis=1), flow[turn.by_response].sum(axis=1)

    def covariance(self, by_row: Array, shared: Array) -> Array:
        """Of the m statistics by_row[j, π(j)] and, after them, the sums Σ_j shared[e, j, π(j)]."""
        size, extras, count = len(by_row), len(shared), by_row.shape[-1]
        second = np.zeros((size + extras, size + extras, count))
        ahead = np.zeros((extras, 1, count))  # Expected from later turns: their rows' statistics, then the sums.
        for k in reversed(range(size)):
            turn = self._turns[k]
            now = np.concatenate([by_row[k][None], shared[:, k]])[:, turn.response]
            rest = np.concatenate([now[:1], ahead[:, turn.next]])
            rest[-extras:] += now[1:]
            ahead = np.einsum("cseb,seb->csb", rest, self._steps[k])
            # Halving this turn's own terms lets the transpose supply the other half.
            rest[0] /= 2
            rest[-extras:] -= now[1:] / 2
            changing = [k, *range(size, size + extras)]
            second[changing, k:] += np.einsum("aseb,cseb->acb", now * self._flows[k], rest)
        mean = ahead[:, 0]
        return second + second.transpose(1, 0, 2) - mean[:, None] * mean[None]


def best_permutation(log_weight: Array) -> Array:
    """For each row and block, the response that it takes in the heaviest permutation."""
    size, _, count = log_weight.shape
    turns, rest, choices = _turns(size), np.zeros((1, count)), []
    for k in reversed(range(size)):
        step = log_weight[k][turns[k].response] + rest[turns[k].next]
        choices.append(step.argmax(axis=1))
        rest = step.max(axis=1)
    subset, taken = np.zeros(count, np.int64), []
    for turn, choice in zip(turns, reversed(choices), strict=True):
        edge = choice[subset, np.arange(count)]
        taken.append(turn.response[subset, edge])
        subset = turn.next[subset, edge]
    return np.array(taken)


@cache
def _ways_to_move(size: int) -> tuple[Array, Array]:
    """Each possible number of rows moved, and the permutations that move so many."""
    moved = np.array([0, *range(2, size + 1)])
    return moved, special.comb(size, moved) * np.maximum(np.round(special.factorial(moved) / np.e), 1)


def prior_moments(size: int, log_theta: Array | float) -> tuple[Array, Array, Array]:
    """Under weights θ^(rows moved): the log of their sum, and the mean and variance of the rows moved."""
    moved, ways = _ways_to_move(size)
    weight = ways * np.exp(np.multiply.outer(log_theta, moved))
    total = weight.sum(axis=-1)
    mean = weight @ moved / total
    return np.log(total), mean, weight @ moved**2 / total - mean**2


@lru_cache(maxsize=4 * LARGEST)
def log_theta_at(size: int, rate: float) -> float:
    """The log θ under which this share of a block's rows is expected to move."""
    grid = np.linspace(-16, 8, 2_401)
    return float(np.interp(np.log(rate), np.log(prior_moments(size, grid)[1] / size), grid))


def add_permutations(terms: Terms, rows: Array) -> None:
    """`rows` is (size, blocks). Axis 0 of what follows is the covariate row, and axis 1 the response."""
    shard, (size, count), own = terms.shard, rows.shape, np.diag_indices(len(rows))
    y, log_theta = shard.y[rows], terms.logit[rows[0, 0]]
    f = terms.family.density(y[None], terms.eta[rows][:, None], shard.weight[rows][None])
    moved = 1 - np.eye(size)[:, :, None]
    chain = Chain(f.log + log_theta * moved)
    p, (log_prior, mean_moved, variance_moved) = chain.marginal, prior_moments(size, log_theta)
    terms.log += chain.log_total.sum() - count * log_prior
    terms.eta_score[rows], terms.logit_score[rows] = (p * f.eta).sum(axis=1), 1 - p[own] - mean_moved / size
    if f.rho is not None:
        terms.rho_score[rows] = (p * f.rho).sum(axis=1)
    if Need.SCORES in terms.need:
        terms.mismatch[rows], terms.mean[rows] = np.clip(1 - p[own], 0, 1), (p * y[None]).sum(axis=1)
    if Need.JACOBIAN not in terms.need:
        return

    # Louis's identity: the expected curvature, less the posterior variance of the score.
    shared = [np.broadcast_to(moved, p.shape), *([] if f.rho is None else [f.rho])]
    covariance = chain.covariance(f.eta, np.array(shared))
    x, z = take_rows(x_for_meat(shard), rows.ravel()), terms.z[rows[0, 0]]
    within = covariance[:size, :size].copy()
    within[own] += (p * f.eta_eta).sum(axis=1)
    terms.jacobian[terms.beta, terms.beta] -= cross(x, terms.block_product(rows, within))
    terms.logit_logit[rows[0]] = variance_moved - covariance[size, size]
    terms.add_both_ways(
        terms.beta, terms.gamma, -np.outer(x.T @ covariance[:size, size].ravel().astype(x.dtype, copy=False), z)
    )
    if f.rho is not None:
        terms.eta_rho[rows] = -(p * f.eta_rho).sum(axis=1) - covariance[:size, -1]
        terms.jacobian[terms.rho, terms.rho] -= np.sum(p * f.rho_rho) + covariance[-1, -1].sum()
        terms.add_both_ways(terms.rho, terms.gamma, -covariance[size, -1].sum() * z)
