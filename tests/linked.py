"""Small linked files with a known truth, and the parts of a fit that tests look inside."""

import numpy as np
import pandas as pd

from linkspark import options, pipeline
from linkspark.advice import steps as advise
from linkspark.engine.local import LocalEngine
from linkspark.families.table import family_named
from linkspark.prepare import steps as prepare
from linkspark.read.readers import open_source
from linkspark.settings import make_settings
from linkspark.simulate import shuffle_within

FORMULA = "y ~ x0 + x1"
TERMS = ["Intercept", "x0", "x1"]

# name: settings, true coefficients, dispersion
CASES = {
    "gaussian": ({"family": "gaussian"}, [1.0, 1.0, -0.5], 0.1),
    "poisson": ({"family": "poisson"}, [2.0, 0.8, -0.5], 1.0),
    "sparse counts": ({"family": "poisson"}, [-0.3, 0.9, -0.5], 1.0),
    "quasipoisson": ({"family": "quasipoisson"}, [2.5, 0.8, -0.5], 0.6),
    "negative_binomial": ({"family": "negative_binomial"}, [2.5, 0.8, -0.5], 0.08),
    "binary": ({"family": "binomial"}, [0.2, 2.0, -1.0], 1.0),
    "binomial": ({"family": "binomial", "trials": "trials"}, [0.5, 1.6, -1.0], 1.0),
    "gamma": ({"family": "gamma"}, [1.0, 0.7, -0.4], 0.05),
    "gamma reciprocal": ({"family": "gamma", "link": "reciprocal"}, [2.0, 0.6, -0.4], 0.03),
}


def family_of(case):
    settings, _, dispersion = CASES[case]
    return family_named(settings["family"], settings.get("link")).with_dispersion(dispersion)


def linked_file(case="poisson", rows=400, sizes=(1, 2, 3, 4, 6), chance=0.4, seed=0, weights=False, offset=False):
    """A frame, and the settings that fit it. Blocks take their sizes from `sizes` in turn."""
    rng = np.random.default_rng(seed)
    settings, beta, _ = CASES[case]
    block = np.repeat(np.arange(rows), np.resize(sizes, rows))[:rows] if max(sizes) < 200 else None
    if block is None:
        block = np.searchsorted(np.cumsum(np.resize(sizes, rows)), np.arange(rows), side="right")
    frame = pd.DataFrame(rng.uniform(-1.7, 1.7, (rows, 2)), columns=["x0", "x1"]).assign(id=range(rows), block=block)
    frame["exposure"] = rng.uniform(0, 0.3, rows) * offset
    trials = rng.integers(3, 15, rows).astype(float) if "trials" in settings else np.ones(rows)
    weight = rng.integers(1, 4, rows).astype(float) if weights else np.ones(rows)
    family = family_of(case)
    frame["mu"] = family.mean(design(frame) @ beta + frame["exposure"].to_numpy())
    y = family.sample(rng, frame["mu"].to_numpy(), trials * weight) * trials
    y = y.round() if "trials" in settings and not weights else y
    source = shuffle_within(rng, block, chance)
    frame = frame.assign(true_y=y, y=y[source], trials=trials[source], w=weight[source], true_source=source)
    settings = settings | {"formula": FORMULA, "block_by": "block", "id": "id"}
    return frame, settings | ({"weights": "w"} if weights else {}) | ({"offset": "exposure"} if offset else {})


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame["x0"], frame["x1"]])


def truth(case):
    return np.array(CASES[case][1])


def z_scores(method, case):
    return ((method.params - truth(case)) / method.bse).to_numpy()


def suite_for(frame, **given):
    """The fitted suite, whose estimators can be evaluated on its register."""
    settings, engine = make_settings(given), LocalEngine()
    sources = prepare.Sources(open_source(frame, engine, settings))
    prepared = prepare.shard(prepare.check(sources, settings.for_preparation(), engine))
    begun = advise.begin(pipeline.analysis_for(prepared, settings, sources), options.wanted_of(settings))
    return advise.finish(begun, TERMS).suite


def assert_same_fits(left, right, tolerance=1e-8):
    assert list(left) == list(right)
    assert left.recommended == right.recommended
    for name in left:
        assert left[name].converged, name
        pd.testing.assert_series_equal(left[name].params, right[name].params, rtol=0, atol=tolerance, obj=name)
        pd.testing.assert_series_equal(left[name].bse, right[name].bse, rtol=0, atol=tolerance, obj=name)


def assert_same_records(left, right):
    left, right = (frame.sort_values("id", ignore_index=True) for frame in (left, right))
    pd.testing.assert_frame_equal(left, right, rtol=1e-5, atol=1e-6, check_dtype=False)
    assert left["source_id"].tolist() == right["source_id"].tolist()
