"""Pairs say who the wrong partners are, and something else says how many."""

import numpy as np
import pandas as pd
import pytest
from alike import EFFECTS, TERMS, gaps
from real_linkages import SEVEN, harmed, real_linkage

import linkspark

RATE = 0.15


def linkage(rows=4000):
    """Each response has three candidates of one sex and age. If its link is wrong, its partner is none of them."""
    rng = np.random.default_rng(1)
    alike = {"female": rng.integers(0, 2, rows), "age": rng.integers(20, 70, rows)}
    people = pd.DataFrame({name: np.repeat(values, 4) for name, values in alike.items()})
    people = people.assign(id=range(4 * rows), income=rng.normal(size=4 * rows), month=rng.integers(0, 12, 4 * rows))
    wrong = rng.random(rows) < RATE
    own = people.iloc[4 * np.arange(rows) + 3 * wrong].reset_index(drop=True)
    linked = people.iloc[::4].reset_index(drop=True).assign(id=range(rows), own_month=own["month"], rate=RATE)
    linked["y"] = own[EFFECTS.index] @ EFFECTS + rng.normal(size=rows)
    linked["checked"] = np.where(linked["id"] < 1500, ~wrong, np.nan)
    candidates = 4 * np.arange(rows)[:, None] + [0, 1, 2]
    pairs = {"linked_id": np.repeat(range(rows), 3), "register_id": candidates.ravel()}
    return linked, people, pd.DataFrame(pairs | {"probability": np.tile([0.004, 0.002, 0.001], rows)})


LINKED, REGISTER, PAIRS = linkage()


def fitted(pairs=PAIRS, **settings):
    quick = {"id": "id", "sensitivity": False, "records": False, "methods": ["naive", "unmixed"]}
    return linkspark.fit(LINKED, f"y ~ {TERMS}", pairs=pairs, register=REGISTER, **quick | settings)


@pytest.mark.parametrize(
    "source",
    [{"mismatch_rate": RATE}, {"mismatch_rate": "rate"}, {"audit": "checked"}, {"agree_on": "month=own_month"}],
)
def test_any_source_of_the_rate_goes_with_probabilities_that_are_only_relative(source):
    result = fitted(**source)
    assert result.corrected and result.mismatch_rate["source"] == next(iter(source))
    assert result.mismatch_rate["estimate"] == pytest.approx(RATE, abs=3 * result.mismatch_rate["std_error"] + 1e-9)
    assert gaps(result["naive"])["income"] < -6 and gaps(result["unmixed"]).abs().max() < 2.5
    assert len(result.warnings) == ("agree_on" in source)


def test_the_rates_error_widens_the_intervals_and_the_curve_passes_through_the_fit():
    exact, checked = fitted(mismatch_rate=RATE, sensitivity=True), fitted(mismatch_rate=RATE, audit_size=200)
    curve = exact.sensitivity().query("term == 'income'").set_index("rate")["estimate"]
    assert curve[RATE] == pytest.approx(exact["unmixed"].params["income"], rel=1e-5)
    # The effect goes as 1/(1 − rate).
    added = np.sqrt(checked["unmixed"].bse["income"] ** 2 - exact["unmixed"].bse["income"] ** 2)
    assert added == pytest.approx(curve[RATE] / (1 - RATE) * np.sqrt(RATE * (1 - RATE) / 200), rel=0.1)


def test_links_without_a_runner_up_are_left_as_they_are_and_counted():
    result = fitted(PAIRS[::3], mismatch_rate=RATE)
    np.testing.assert_allclose(result["unmixed"].params, result["naive"].params, rtol=1e-6)
    assert "100% are expected where the pairs have no runner-up" in " ".join(result.warnings)


@pytest.mark.skipif(not SEVEN, reason="the reference data folder, ../shared/data, is absent")
def test_a_real_linker_that_strangers_would_harm():
    real = real_linkage("heights_poor")
    plain, strangers = real.distance(real.plain()), real.fit(mismatch_rate=real.rate, methods=["naive", "unmixed"])
    assert harmed(real.distance(strangers["unmixed"]), plain) and not strangers.corrected
    for who in ({"linked_on": real.linked_on}, real.with_pairs):
        result = real.fit(mismatch_rate=real.rate, **who)
        assert result.corrected and real.distance(result[result.recommended]) < plain
