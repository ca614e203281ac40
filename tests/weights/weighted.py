"""A linked file for the tests of link weights, and analyses of it that use no code of linkspark's."""

import numpy as np
import pandas as pd

from linkspark.simulate import chance_for_rate, shuffle_within

RATE = 0.15
KNOWN = {"id": "id", "block_by": "block", "mismatch_rate": RATE}


def linked_file(rows=3_000, block_size=50, seed=0, noise=1.0):
    """y and z came by the link. `true_y` is the right y."""
    rng, place = np.random.default_rng(seed), np.arange(rows)
    x, group, block = rng.normal(size=rows), rng.choice(["a", "b", "c"], rows), place // block_size
    z = 0.6 * x + rng.normal(size=rows)
    y = 1 + x + (group == "b") + 0.5 * z + noise * rng.normal(size=rows)
    source = shuffle_within(rng, block, chance_for_rate(RATE, block_size))
    design = {"w": rng.uniform(10, 30, rows), "stratum": place % 4, "unit": rng.integers(60, size=rows)}
    linked = {"y": y[source], "z": z[source], "true_y": y, "wrong": source != place}
    return pd.DataFrame({"id": place, "block": block, "x": x, "g": group, **linked, **design})


def least_squares(frame, weight, columns=("x",), response="y"):
    x = np.column_stack([np.ones(len(frame)), *(frame[column] for column in columns)])
    weight = np.asarray(weight, float)
    return np.linalg.solve((x.T * weight) @ x, x.T @ (weight * frame[response]))


def with_errors(frame, weights, columns=("x",)):
    """The coefficients, and their standard errors by the replicates, as the report says to take them."""
    replicates, rows = weights.attrs["report"]["replicates"], frame.loc[weights.index]
    whole, *others = (least_squares(rows, column, columns) for column in weights.iloc[:, 1:].to_numpy().T)
    scales = replicates["scales"] or np.full(len(others), 1 / len(others) / (1 - replicates["fay"]) ** 2)
    return whole, np.sqrt(scales @ (np.array(others) - whole) ** 2)
