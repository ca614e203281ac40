"""A setting that is called idle changes nothing, and is not called idle where it acts."""

import logging

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark import pipeline
from linkspark.engine.local import LocalEngine
from linkspark.idle_settings import ENGINE_RULES, NEVER_IDLE, RULES
from linkspark.table_pipeline import TABLE_SETTINGS

RANDOM, ROWS = np.random.default_rng(0), 240
FRAME = pd.DataFrame({"id": range(ROWS), "block": np.arange(ROWS) // 3, "x": RANDOM.normal(size=ROWS), "p": 0.95})
FRAME = FRAME.assign(y=FRAME.x + RANDOM.normal(size=ROWS), w=RANDOM.uniform(1, 3, ROWS), g=FRAME.id % 2)
FRAME = FRAME.assign(r1=FRAME.w * 2 * FRAME.g, r2=FRAME.w * 2 * (1 - FRAME.g) + 0.1, event=FRAME.y.gt(0) * 1)
FRAME = FRAME.assign(checked=np.where(FRAME.id < 100, FRAME.id % 10 > 0, np.nan), r1=FRAME.r1 + 0.1)
PAIRS = pd.DataFrame({"linked_id": np.repeat(FRAME.id, 2), "probability": [0.9, 0.1] * ROWS})
PAIRS["register_id"] = PAIRS.linked_id ^ np.array([0, 1] * ROWS)
RATE, QUICK = {"mismatch_rate": 0.1}, {"methods": "unmixed", "records": False, "sensitivity": False}
REPLICATES = {"survey_weights": "w", "replicate_weights": "r1,r2", "replicate_scale": 0.5}

IDLE = [
    (
        RATE,
        {"stray_share": 0.3, "match_formula": "w", "register_id": "none", "missing": "drop-block", "overwrite": True}
        | {"pairs_linked_id": "a", "pairs_register_id": "b", "pairs_probability": "c", "resume": True}
        | {"lam": 0.1, "penalty": "per-row", "solver": "alternating", "top_k": 5, "repair": "all", "report_by": "none"}
        | {"format": "csv", "delimiter": ";", "encoding": "cp1252", "skip_rows": 0, "sheet": "one"}
        | {"decimal": ",", "thousands": ".", "date_format": "%d/%m/%Y"},
    ),
    (RATE | {"survey_weights": "w"}, {"lonely_units": "adjust", "replicate_centre": "estimate", "prefactor": 1.0}),
    (RATE | REPLICATES, {"replicate_method": "bootstrap", "threshold": 0.01, "validation": FRAME}),
    (RATE | {"linked_on": "g", "stray_share": 0.1}, {"register": FRAME}),
    ({"id": "id", "pairs": PAIRS}, {"linked_on": "g"}),
    ({"link_probability": "p"}, {"mismatch_rate": "estimate", "fdr": 0.1}),
]


@pytest.fixture
def caplog(caplog, monkeypatch):
    """The command line, in other tests, takes the logger for itself."""
    monkeypatch.setattr(logging.getLogger("linkspark"), "propagate", True)
    return caplog


def named(warnings):
    return {warning.split()[2] for warning in warnings if warning.startswith("The setting ")}


def fit(frame=FRAME, formula="y ~ x", **settings):
    return linkspark.fit(frame, formula, **QUICK | settings)


def test_every_setting_is_accounted_for():
    """A new setting needs a rule in idle_settings.RULES, or its name in NEVER_IDLE."""
    with_rules = {name for rule in RULES for name in rule.settings.split()} | ENGINE_RULES.keys()
    assert with_rules <= linkspark.Settings.model_fields.keys() <= with_rules | NEVER_IDLE


@pytest.mark.parametrize(("base", "idle"), IDLE)
def test_idle_settings_are_named_and_change_nothing(base, idle):
    plain, given = fit(**base), fit(**base, **idle)
    assert not named(plain.warnings) and named(given.warnings) == idle.keys()
    pd.testing.assert_frame_equal(plain.coefficients(), given.coefficients())

    idle = {name: value for name, value in idle.items() if name in TABLE_SETTINGS}
    plain, given = (linkspark.table(FRAME, "y", "g", **base, **more) for more in ({}, idle))
    assert not named(plain.warnings) and named(given.warnings) == idle.keys()
    pd.testing.assert_frame_equal(plain.to_frame(), given.to_frame())


@pytest.mark.parametrize(
    "settings",
    [
        RATE | {"block_by": "block", "stray_share": 0.3, "missing": "drop-block", "records": True, "top_k": 3},
        {"methods": "penalized", "lam": 0.1, "penalty": "per-row"},
        {"methods": "mixture", "match_formula": "w"},
        {"audit": "checked", "match_formula": "w"},
        {"id": "id", "pairs": PAIRS.rename(columns={"probability": "q"}), "pairs_probability": "q"},
        {"id": "id", "pairs": PAIRS, "register": FRAME.rename(columns={"id": "key"}), "register_id": "key"},
        RATE | {"strata": "g", "lonely_units": "adjust"},
        RATE | REPLICATES | {"replicate_centre": "estimate"},
    ],
)
def test_a_setting_that_acts_is_not_named(settings):
    assert not named(fit(**settings).warnings)


def test_settings_of_text_act_on_text_in_a_frame():
    days = (pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.id, "D")).dt.strftime("%d/%m/%Y")
    frame = FRAME.assign(x=FRAME.x.map("{:.3f}".format).str.replace(".", ","), day=days, g=[b"\xe9", b"a"] * 120)
    result = fit(frame, "y ~ x + day + g", **RATE, decimal=",", date_format="%d/%m/%Y", encoding="cp1252")
    assert not named(result.warnings)


def test_link_probability_is_said_to_override_the_pairs():
    result = fit(id="id", pairs=PAIRS, link_probability="p")
    assert named(result.warnings) == {"link_probability"} and result.mismatch_rate["estimate"] == pytest.approx(0.05)


def test_where_there_is_no_correction_or_no_record_to_act_on():
    events = fit(formula="event ~ x", family="binomial", missed_rate=0.1, records=True, fdr=0.1, repair="all")
    assert named(events.warnings) == {"fdr", "repair"}
    table = linkspark.table(FRAME, "y", "g", block_by="block", stray_share=0.2, register=FRAME)
    assert named(table.warnings) == {"stray_share", "register"}
    assert named(linkspark.table(FRAME, "y", "g", id="id", pairs=PAIRS, block_by="block").warnings) == {"block_by"}


def test_assess_names_only_what_it_was_given(caplog):
    result = fit(**RATE, register_id="none")
    caplog.clear()
    with caplog.at_level(logging.WARNING, "linkspark"):
        result.assess(FRAME, sheet="one")
    assert named(caplog.messages) == {"sheet"}


def test_settings_of_the_engine_are_logged_and_leave_the_result_alone(caplog):
    idle = {"engine": "spark", "input": "elsewhere.csv", "storage": "cache", "driver_rows": 0, "log_format": "json"}
    with caplog.at_level(logging.WARNING, "linkspark"):
        result = fit(**RATE, **idle)
    assert named(caplog.messages) == idle.keys() and not named(result.warnings)


def test_check_names_them_before_any_fit(tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv", index=False, sep=";", decimal=",")
    given = {"input": tmp_path / "rows.csv", "delimiter": ";", "decimal": ",", "sheet": "one"}
    assert named(pipeline.check(linkspark.Settings(formula="y ~ x", **given), LocalEngine())["warnings"]) == {"sheet"}
