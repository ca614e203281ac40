"""Imputations of a time, an event and an entry."""

from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import linkspark
from linkspark import InputError

QUICK = {"records": False, "sensitivity": False}
FOLLOW_UP = ["start", "time", "event"]
FORMULAS = {"cox": "Surv(time, event) ~ x + strata(s)", "weibull": "Surv(time, event) ~ x"}


def cohort(family, block, rows=2400):
    """x lies far from zero, so the shards are centred. A Cox model's strata differ much in their hazards."""
    rng = np.random.default_rng(3)
    x, s, start = rng.normal(size=rows), rng.choice(["a", "b"], rows), rng.uniform(0, 0.3, rows)
    death = start + rng.exponential(size=rows) / np.exp(1.2 * x + 2 * (s == "a") * (family == "cox"))
    end, source, chosen = start + rng.uniform(0, 4, rows), np.arange(rows), np.flatnonzero(rng.random(rows) < 0.3)
    source[chosen] = chosen[np.lexsort((rng.random(len(chosen)), chosen // block))]
    true = pd.DataFrame({"start": start, "time": np.minimum(death, end), "event": death <= end})
    data = pd.DataFrame({"id": np.arange(rows), "block": np.arange(rows) // block, "x": x + 50, "s": s, "g": x > 9})
    return data.join(true.iloc[source].reset_index(drop=True)), data.join(true), np.mean(source != np.arange(rows))


@cache
def fitted(family, block):
    linked, true, rate = cohort(family, block)
    given = {"id": "id", "block_by": "block", "entry": "start", "curves_by": "g", "mismatch_rate": rate}
    return linked, true, rate, linkspark.fit(linked, FORMULAS[family], family=family, **given, **QUICK)


def plain(data, family):
    return linkspark.fit(data, FORMULAS[family], family="cox", entry="start", methods="naive", **QUICK)["naive"]


@pytest.mark.parametrize(("family", "block"), [("cox", 40), ("weibull", 3)])
def test_follow_up_moves_whole_and_the_pooled_fit_is_the_clean_files(family, block, tmp_path):
    linked, true, _, result = fitted(family, block)
    copies = list(result.imputations(4))
    one = copies[0]
    assert "g" not in one and (one.source_id != one.id).any() and sorted(one.source_id) == list(linked.id)
    assert (one.source_id // block == one.block).all()
    np.testing.assert_array_equal(one[FOLLOW_UP], linked.loc[one.source_id, FOLLOW_UP])
    pooled, target = linkspark.pool([plain(one, family) for one in copies]), plain(true, family).params["x"]
    assert abs(pooled.estimate["x"] - target) < 2 * pooled.std_error["x"] < (target - plain(linked, family).params["x"])
    result.save(tmp_path / "model")
    pd.testing.assert_frame_equal(linkspark.load(tmp_path / "model").imputations(1, linked[::-1])[0][::-1], one)


def test_rows_move_as_often_as_the_enumerated_posterior_says():
    linked, _, rate, result = fitted("weibull", 3)
    shape = result.to_dict()["survival"]["baselines"]["mixture"]["power_law"]["shape"]
    scale = result.predict(linked, "mixture").prediction.to_numpy().reshape(-1, 3)
    theta = optimize.brentq(lambda t: (2 * t**2 + 2 * t**3) / (1 + 3 * t**2 + 2 * t**3) - rate, 0, 1)
    orders = np.array(list(permutations(range(3))))
    start, time, event = (linked[name].to_numpy().reshape(-1, 3)[:, orders] for name in FOLLOW_UP)
    scale, moves = scale[:, None], orders != np.arange(3)
    likelihood = scale ** (-shape * event) * np.exp((start / scale) ** shape - (time / scale) ** shape)
    weight = np.prod(likelihood * theta**moves, axis=2)
    expected = (weight @ moves / weight.sum(axis=1, keepdims=True)).ravel()
    moved = np.mean([one.source_id != one.id for one in result.imputations(30)], axis=0)
    means = pd.DataFrame({"expected": expected, "moved": moved}).groupby(np.floor(expected * 5)).mean()
    np.testing.assert_allclose(means.moved, means.expected, atol=0.04)


def test_censoring_that_tells_whose_follow_up_it_is_is_refused():
    linked = fitted("weibull", 3)[0]
    end = linked.start + np.exp(50 - linked.x)
    censored = linked.assign(time=np.minimum(linked.time, end), event=linked.event & (linked.time <= end))
    given = {"family": "cox", "entry": "start", "block_by": "block", "mismatch_rate": 0.1}
    with pytest.raises(InputError, match="The checks rejected mixture"):
        linkspark.fit(censored, FORMULAS["weibull"], **given, **QUICK).imputations(2)


@pytest.mark.spark
def test_spark_draws_the_same(spark):
    linked, _, _, result = fitted("cox", 40)
    found = result.imputations(1, spark.createDataFrame(linked))[0].toPandas().sort_values("id")
    assert found.source_id.tolist() == result.imputations(1)[0].source_id.tolist()
