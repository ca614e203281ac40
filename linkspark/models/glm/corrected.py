"""A GLM under any correction."""

from dataclasses import field, replace
from typing import Any

import numpy as np
from scipy import linalg

from linkspark.arrays import Array
from linkspark.engine.shard import Shard
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.inference.corrected import Corrected
from linkspark.inference.linear_terms import PoolSums
from linkspark.inference.newton import Search, Solution, bend_dispersion
from linkspark.inference.points import Points
from linkspark.inference.problem import Guess
from linkspark.models.glm.equations import GlmEquations, NegativeBinomialEquations


@frozen
class CorrectedGlm(Corrected):
    kind: type[GlmEquations] = field(default=GlmEquations, kw_only=True)
    has_points = True

    @property
    def fits_dispersion(self) -> bool:
        """The negative binomial's k is the clean file's maximum likelihood estimate."""
        return self.problem.family.dispersion_shapes_score

    @property
    def responses_vary(self) -> bool:
        return self.fits_dispersion

    @property
    def unit(self) -> float:
        return self.problem.rows * self.problem.family.scale

    def corrects_sandwich(self) -> bool:
        """So that at a rate of zero it is the plain fit, errors and all."""
        return False

    def start(self, guess: Guess) -> Array:
        return np.append(guess.beta, np.log(self.problem.family.dispersion)) if self.fits_dispersion else guess.beta

    def search(self) -> Search:
        problem, search = self.problem, super().search()
        if not self.fits_dispersion:
            return search
        lower = np.append(np.full(problem.columns, -np.inf), np.log(problem.family.least_dispersion))
        metric = linalg.block_diag(problem.metric, 0.2 * problem.rows)
        return replace(search, metric=metric, lower=lower, bend=bend_dispersion)

    def family_at(self, theta: Array) -> Family:
        family = self.problem.family
        return family.with_dispersion(np.exp(theta[-1])) if self.fits_dispersion else family

    def equations(self, theta: Array) -> GlmEquations:
        return (NegativeBinomialEquations if self.fits_dispersion else self.kind)(theta, self.family_at(theta))

    def file_responses(self) -> Array | None:
        facts = self.problem.facts
        return None if self.fits_dispersion else facts.rows * facts.weight * np.array([1.0, facts.mean])

    def points(self, theta: Array, state: PoolSums, shard: Shard) -> Points:
        terms, pairs = self._at(theta, state, shard)
        return Points(self.family_at(theta), shard.x, terms.fitted(shard), terms.folded(pairs)[0][1][:2].T)

    def details(self, solution: Solution, covariance: Array) -> dict[str, Any]:
        dispersion = {"dispersion": self.family_at(solution.theta).dispersion} if self.fits_dispersion else {}
        return super().details(solution, covariance) | dispersion
