"""A small survey whose links are both missed and false."""

import numpy as np
import pandas as pd
from scipy import special

import linkspark
from linkspark.simulate import shuffle_within

FORMULA = "y ~ x + C(sex)"
DESIGN = {"survey_weights": "w", "strata": "stratum", "cluster": "psu"}
QUICK = {"records": False, "sensitivity": False}


def surveyed(rows=1500, seed=0, wrong=0.0, blocks=1, clusters=60):
    """The effect of x grows with age, which both the weights and the chance of being linked follow."""
    rng = np.random.default_rng(seed)
    psu, age, x, sex = rng.integers(0, clusters, rows), rng.normal(size=rows), rng.normal(size=rows), rng.random(rows)
    true_y = 1 + (1 + 0.5 * age) * x + age + (sex > 0.5) + rng.normal(size=clusters)[psu] / 2 + rng.normal(size=rows)
    linked = rng.random(rows) < special.expit(1 + 0.8 * age - (sex > 0.5))
    block, y = rng.integers(0, blocks, rows), np.full(rows, np.nan)
    y[linked] = true_y[linked][shuffle_within(rng, block[linked], wrong)]
    columns = {"x": x, "age": age, "sex": np.where(sex > 0.5, "m", "f"), "w": 50 * np.exp(0.3 * age + 0.2 * x)}
    return pd.DataFrame(columns | {"psu": psu, "stratum": psu % 6, "block": block, "true_y": true_y, "y": y})


def fit(frame, formula=FORMULA, **settings):
    return linkspark.fit(frame, formula, **QUICK | settings)


def assert_same(one, other, rtol=1e-6):
    np.testing.assert_allclose(one.params, other.params, rtol=rtol)
    np.testing.assert_allclose(one.bse, other.bse, rtol=rtol)
