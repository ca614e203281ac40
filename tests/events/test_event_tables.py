"""Tables where the link is the event."""

import numpy as np
import pytest
from cohort import RATES, audit_variance, cluster_variance, cohort, linearised, true_events_and_time

import linkspark
from linkspark import InputError

FRAME = cohort(240)
CELLS = np.array([FRAME["sex"] == "f", FRAME["sex"] == "m", np.ones(len(FRAME))])
STATISTICS = {"mean": {}, "total": {}, "rate": {"exposure": "time", "follow_up_end": "end"}}


def table(frame=FRAME, response="died", **more):
    return linkspark.table(frame, response, "sex", **({"quiet": True} | RATES | more))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_figures_and_errors_are_those_of_the_long_way(statistic):
    def figures(copies, m, f):
        (events, time), weights = true_events_and_time(FRAME, copies, m, f), CELLS * copies * FRAME["w"].to_numpy()
        return weights @ events / {"mean": weights.sum(axis=1), "total": 1, "rate": weights @ time}[statistic]

    values, moves = linearised(figures, len(FRAME))
    found = table(statistic=statistic, survey_weights="w", cluster="psu", audit_size=100, **STATISTICS[statistic])
    assert found.corrected
    assert found.to_frame()["corrected"].to_numpy() == pytest.approx(values)
    variance = cluster_variance(moves, FRAME["psu"]) + audit_variance(figures, len(FRAME), 100)
    assert found.to_frame()["corrected_se"].to_numpy() == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_the_total_is_the_linked_one_rescaled_with_its_error():
    found = table(statistic="total", missed_rate=0.2, false_link_rate=0.1).to_frame().iloc[-1]
    assert found[["corrected", "corrected_se"]].values == pytest.approx(found[["plain", "plain_se"]].values * 0.9 / 0.8)


@pytest.mark.parametrize("levels", [(0, 1), (False, True), ("No", "Yes")])
def test_a_share_is_the_mean_of_its_level(levels):
    shares = table(FRAME.assign(died=np.take(levels, FRAME["died"])), statistic="share", audit_size=50).to_frame()
    means, columns = table(audit_size=50).to_frame(), ["corrected", "corrected_se"]
    assert shares[columns][1::3].to_numpy() == pytest.approx(means[columns].to_numpy())
    assert shares["corrected"][::3].to_numpy() == pytest.approx(1 - means["corrected"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"response": "x"}, "must be 0 or 1, or a count"),
        ({"response": "group", "statistic": "share"}, "must say who has a linked event"),
        ({"follow_up_end": "end"}, "needs that as exposure"),
        ({"missed_rate": 0.95}, "more true events than people"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        table(**changes)


def test_an_audit_weakens_the_test_of_independence_under_a_design():
    frame = cohort(3000).assign(sex=lambda people: people["group"])
    exact, audited = (table(frame, statistic="share", survey_weights="w", audit_size=size) for size in (None, 30))
    assert audited.independence["statistic"] < exact.independence["statistic"] / 2
