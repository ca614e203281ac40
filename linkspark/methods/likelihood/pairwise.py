"""The mixture term of small complete blocks: (1 − α)·f(y | own x) + α·(the mean of f(y | x) over the others).

The product over rows is a composite likelihood. Its score is unbiased however the mismatches of a block
depend on each other, and it uses mismatched rows too, through the rows they probably came from.
"""

import numpy as np
from scipy import special

from linkspark.arrays import Array, cross, gram, take_rows
from linkspark.inference.precision import x_for_meat
from linkspark.methods.likelihood.terms import Need, Terms


def add_pairwise(terms: Terms, rows: Array) -> None:
    """`rows` is (size, blocks). Axis 0 of what follows is the response, and axis 1 the covariate row."""
    shard, size, own = terms.shard, len(rows), np.diag_indices(len(rows))
    y, logit = shard.y[rows], terms.logit[rows]
    f = terms.family.density(y[:, None], terms.eta[rows][None], shard.weight[rows][:, None])
    alpha = special.expit(logit)
    p = f.log + (logit - np.log(size - 1))[:, None]
    p[own] = f.log[own]
    top = p.max(axis=1)
    p = np.exp(p - top[:, None])
    total = p.sum(axis=1)
    p /= total[:, None]
    terms.log += np.sum(top + np.log(total * (1 - alpha)))

    right, weighted = p[own], p * f.eta
    terms.eta_score[rows], terms.logit_score[rows] = weighted.sum(axis=0), 1 - right - alpha
    if f.rho is not None:
        terms.rho_score[rows] = (p * f.rho).sum(axis=1)
    if Need.SCORES in terms.need:
        p[own] = 1e-9  # With no likely donor, the fitted mean is the best guess.
        donated = (p * y[:, None]).sum(axis=0) + 1e-9 * (terms.family.mean(terms.eta[rows]) - y)
        terms.mismatch[rows], terms.mean[rows] = 1 - right, right * y + (1 - right) * donated / p.sum(axis=0)
        p[own] = right
    if Need.JACOBIAN not in terms.need:
        return

    # Louis's identity: the expected curvature, less the posterior variance of the score.
    flat, beta, rho, gamma = rows.ravel(), terms.beta, terms.rho, terms.gamma
    expected = terms.block_product(rows, weighted)
    terms.eta_eta[rows] = -(p * f.eta_eta + weighted * f.eta).sum(axis=0)
    terms.logit_logit[rows] = alpha * (1 - alpha) - right * (1 - right)
    terms.jacobian[beta, beta] += gram(expected)
    z = (terms.z[flat] * right.reshape(-1, 1)).astype(expected.dtype, copy=False)
    kept = cross(take_rows(x_for_meat(shard), flat), z, f.eta[own].ravel())
    terms.add_both_ways(beta, gamma, kept - cross(expected, z))
    if f.rho is not None:
        rho_score = terms.rho_score[flat]
        terms.eta_rho[rows] = -(p * f.eta_rho + weighted * f.rho).sum(axis=0)
        terms.jacobian[rho, rho] += rho_score @ rho_score - np.sum(p * (f.rho_rho + f.rho**2))
        terms.add_both_ways(beta, rho, expected.T @ rho_score.astype(expected.dtype, copy=False))
        terms.add_both_ways(rho, gamma, (f.rho[own].ravel() - rho_score) @ z)
