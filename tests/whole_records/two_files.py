"""Two files with a known truth, and links between them that bring whole records."""

import numpy as np
import pandas as pd

import linkspark
from linkspark.prepare.options import PrepareOptions
from linkspark.settings import Settings
from linkspark.simulate import chance_for_rate, shuffle_within

QUIET = {"records": False, "sensitivity": False, "quiet": True}


def people(rows, seed=0, sizes=(2, 3, 4, 6)):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(rows), "x": rng.normal(size=rows), "w": rng.uniform(1, 3, rows)})
    frame["block"] = np.searchsorted(np.cumsum(np.resize(sizes, rows)), np.arange(rows), side="right")
    frame["z"] = 0.6 * frame["x"] + rng.normal(size=rows)
    frame["y"] = 1 + frame["x"] + 0.8 * frame["z"] + 0.5 * frame["x"] * frame["z"] + rng.normal(size=rows)
    return frame


def relinked(frame, columns, rate, seed=1, block=None):
    """With the share of links that went wrong. `rate` is that of rows which have a block-mate."""
    rng = np.random.default_rng(seed)
    block = np.zeros(len(frame), int) if block is None else frame[block].to_numpy()
    sizes, position = np.unique(np.bincount(block), return_inverse=True)
    chance = np.array([chance_for_rate(rate, size) if size > 1 else 0.0 for size in sizes])
    source = shuffle_within(rng, block, chance[position][block])
    wrong = source != np.arange(len(frame))
    moved = {name: frame[name].to_numpy()[source] for name in columns}
    return frame.assign(**moved, wrong=wrong), float(wrong[np.bincount(block)[block] > 1].mean())


def fit(frame, formula, **settings):
    return linkspark.fit(frame, formula, **QUIET | settings)


def plain(frame, formula, **settings):
    return fit(frame, formula, methods="naive", **settings)["naive"]


def distance(fitted, target):
    return float(np.sqrt(np.mean(((fitted.params - target.params) / target.bse) ** 2)))


def write_out_decoys(monkeypatch):
    """Even where block sums could stand for them."""
    usual = Settings.for_preparation
    monkeypatch.setattr(
        Settings, "for_preparation", lambda self: PrepareOptions(**vars(usual(self)) | {"explicit_decoys": True})
    )
