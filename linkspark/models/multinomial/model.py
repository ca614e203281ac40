"""The multinomial logit: one linear predictor for each category but the first."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from linkspark.arrays import Array, Matrix, dense
from linkspark.families.family import Family
from linkspark.families.glm import Binomial
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.inference.equations import Equations
from linkspark.models.model import PREDICTED, Model
from linkspark.models.multinomial.equations import MultinomialEquations, with_reference
from linkspark.models.multinomial.response import NO_OFFSET, LevelPacker, LevelReader, level_names
from linkspark.prepare.responses import ResponseReader
from linkspark.prepare.steps import Prepared


@frozen
class Multinomial(Model):
    section = "linkspark.models.multinomial.report.section:CategoriesSection"
    why_no_records = "a category says too little of whose it is: a wrong link often brings the right one"
    refused_settings: ClassVar[Mapping[str, str]] = {"offset": NO_OFFSET}

    @property
    def family(self) -> Family:
        """Of each category against the reference."""
        return Binomial()

    @property
    def response(self) -> ResponseReader:
        return LevelReader()

    def predictors(self, design: Design) -> Sequence[str]:
        return level_names(design)[1:]

    def equations(self, theta: Array, predictors: int) -> Equations:
        return MultinomialEquations(theta, levels=predictors + 1)

    def start(self, prepared: Prepared) -> Array:
        """Every row gets the file's shares."""
        assert isinstance(prepared.response, LevelPacker)
        reference, *others = prepared.response.rows
        return np.concatenate([prepared.facts.nearest_to_constant(np.log(rows / reference)) for rows in others])

    def predicted_columns(self, design: Design) -> list[str]:
        return [f"{figure}_{level}" for level in level_names(design) for figure in PREDICTED]

    def predict(self, x: Matrix, offset: Array | float, beta: Array, covariance: Array, critical: float) -> Array:
        """Each category's probability. Its limits are taken on the scale of its logit, so they stay in 0 to 1."""
        x, count = dense(x), len(beta) // x.shape[1]
        eta = with_reference(beta.reshape(count, -1) @ x.T)
        blocks = covariance.reshape(count, x.shape[1], count, x.shape[1])
        between = np.array([np.einsum("rkb,rb->kr", np.tensordot(x, block, 1), x) for block in blocks])
        figures = []
        for is_own in np.eye(count + 1, dtype=bool):
            others = np.where(is_own[:, None], -np.inf, eta)
            logit = eta[is_own][0] - special.logsumexp(others, axis=0)
            slope = (is_own[:, None] - special.softmax(others, axis=0))[1:]
            error = np.sqrt(np.maximum(np.einsum("jr,jkr,kr->r", slope, between, slope), 0))
            p, low, high = (special.expit(logit + side * critical * error) for side in (0, -1, 1))
            figures += [p, p * (1 - p) * error, low, high]
        return np.array(figures)
