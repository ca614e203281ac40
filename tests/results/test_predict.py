"""Predictions, against statsmodels, from a result, a saved model and the command line."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import linkspark
from linkspark import InputError
from linkspark.cli import run

FORMULA = "y ~ center(x) + center(z) + C(g) + C(k)"
_RANDOM, _ROWS = np.random.default_rng(3), 200
FRAME = pd.DataFrame(
    {
        "id": np.arange(_ROWS),
        "x": _RANDOM.normal(2020, 1, _ROWS),
        "z": _RANDOM.uniform(0, 1, _ROWS),
        "o": _RANDOM.uniform(0, 0.05, _ROWS),
        "g": _RANDOM.choice(["1.0", "a", "b"], _ROWS),
        "k": _RANDOM.choice([1, 2, 10], _ROWS),
        "y": _RANDOM.poisson(4, _ROWS) + 1,
    }
)
NEW = FRAME.drop(columns="y").iloc[30:10:-1]


@pytest.fixture(scope="module")
def result():
    return linkspark.fit(FRAME, FORMULA, family="poisson", id="id", methods="naive", records=False)


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    result.save(path := tmp_path_factory.mktemp("predict") / "model")
    return path


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize(
    ("settings", "family"),
    [
        ({"family": "gaussian"}, sm.families.Gaussian),
        ({"family": "poisson"}, sm.families.Poisson),
        ({"family": "binomial"}, sm.families.Binomial),
        ({"family": "gamma", "link": "reciprocal"}, sm.families.Gamma),
    ],
)
def test_same_as_statsmodels(settings, family):
    frame = FRAME.assign(y=FRAME.y % 2) if settings["family"] == "binomial" else FRAME
    ours = linkspark.fit(frame, FORMULA, offset="o", methods="naive", records=False, **settings)
    theirs = smf.glm(FORMULA, frame, family=family(), offset=frame.o).fit(tol=1e-12)
    names = theirs.params.index
    theirs._results.cov_params_default = ours["naive"].cov_params().loc[names, names].to_numpy()
    expected, found = theirs.get_prediction(NEW, offset=NEW.o.to_numpy()), ours.predict(NEW, alpha=0.1)
    np.testing.assert_allclose(found.prediction, expected.predicted_mean, rtol=1e-6)
    np.testing.assert_allclose(found.std_error, expected.se_mean, rtol=1e-5)
    np.testing.assert_allclose(found[["ci_low", "ci_high"]], np.sort(expected.conf_int(alpha=0.1)), rtol=1e-5)
    assert found.index.equals(NEW.index)


def test_an_interval_across_the_reciprocal_links_pole_has_no_upper_limit():
    result = linkspark.fit(FRAME, "y ~ z", family="gamma", link="reciprocal", methods="naive", records=False)
    z = np.sign(result["naive"].params["z"]) * np.array([1000, -1000])
    far, beyond = result.predict(pd.DataFrame({"z": z}), alpha=1e-6).itertuples()
    assert 0 < far.ci_low < far.prediction < far.ci_high == np.inf
    assert np.isnan(beyond.prediction)
    assert "no finite mean" in beyond.reason


def test_an_unseen_category_is_named_by_its_column_only(result):
    with pytest.raises(InputError, match=r"'C\(g\)' has a category that the model does not know") as caught:
        result.predict(NEW.assign(g="secret"))
    assert "secret" not in str(caught.value)


def test_a_row_with_a_gap_keeps_its_place(result):
    found = result.predict(NEW.assign(x=NEW.x.mask(NEW.id == 20)))
    assert found.reason.dropna().to_dict() == {20: "missing: x"}
    np.testing.assert_allclose(found.prediction, result.predict(NEW).prediction.mask(NEW.id == 20))


def test_after_save_and_load(result, saved):
    pd.testing.assert_frame_equal(linkspark.load(saved).predict(NEW), result.predict(NEW))


def test_command_line_reads_columns_as_the_fit_did(result, saved, tmp_path):
    new = NEW[NEW.g == "1.0"]
    new.to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",")
    assert run(["predict", str(saved), str(tmp_path / "new.csv"), "--output", str(tmp_path / "out"), "--quiet"]) == 0
    found = pd.read_parquet(tmp_path / "out")
    assert found.id.astype(int).tolist() == new.id.tolist()
    np.testing.assert_allclose(found.prediction, result.predict(new).prediction)


@pytest.mark.parametrize(
    ("part", "value"),
    [
        ("formula", "scale(open(PATH, 'w')) ~ x"),
        ("formula", "y ~ I(open(PATH, 'w'))"),
        ("formula", "y ~ poly(x, 1000000000, raw=True)"),
        ("formula", 5),
        ("levels", {"C(g)": [], "C(k)": [{}, 1]}),
        ("levels", None),
        ("states", {"center(x)": "open(PATH, 'w')"}),
        ("column_kinds", {}),
    ],
)
def test_an_altered_model_file_runs_nothing_and_is_refused(part, value, saved, tmp_path):
    model = json.loads((saved / "model.json").read_text())
    model["design"][part] = value
    (tmp_path / "model.json").write_text(json.dumps(model).replace("PATH", repr((tmp_path / "ran").as_posix())))
    with pytest.raises(InputError):
        linkspark.load(tmp_path).predict(NEW)
    assert not (tmp_path / "ran").exists()


def test_arrow_tables_and_the_models_date_format():
    days = pd.Series(pd.date_range("2020-01-01", periods=_ROWS))
    frame = FRAME.assign(day=days.dt.strftime("%d/%m/%Y"))
    result = linkspark.fit(frame, "y ~ day", methods="naive", date_format="%d/%m/%Y", records=False)
    ambiguous = pa.table({"day": ["02/01/2020", "03/01/2020"]})
    expected = result.predict(pd.DataFrame({"day": days[1:3]}))["prediction"]
    np.testing.assert_allclose(result.predict(ambiguous)["prediction"], expected)
