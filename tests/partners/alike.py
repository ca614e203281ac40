"""Linked files whose wrong partners resemble the right ones, and are in no row of the file."""

import numpy as np
import pandas as pd

TERMS = "female + age + income"
EFFECTS = pd.Series({"female": 2.0, "age": 0.05, "income": 1.0})


def alike_file(seed, rows=4000, rate=0.2, alike=True, noise=1.0):
    """A wrong partner has the right one's sex and about its age, unless it is a stranger."""
    rng = np.random.default_rng(seed)

    def people():
        columns = {"female": rng.integers(0, 2, rows), "age": rng.integers(20, 70, rows)}
        return pd.DataFrame(columns | {"income": rng.normal(size=rows)})

    own, partner, wrong = people(), people(), rng.random(rows) < rate
    if alike:
        partner = partner.assign(female=own["female"], age=own["age"] + rng.integers(-1, 2, rows))
    source = own.mask(pd.Series(wrong), partner, axis=0)
    error = noise * rng.normal(size=rows)
    file = own.assign(id=np.arange(rows), wrong=wrong, y=source @ EFFECTS + error, true_y=own @ EFFECTS + error)
    return file.assign(sex=own["female"], partners_sex=source["female"], area=rng.integers(0, 6, rows))


def gaps(fitted):
    """From the true effects, in the fit's standard errors."""
    return ((fitted.params - EFFECTS) / fitted.bse).dropna()
