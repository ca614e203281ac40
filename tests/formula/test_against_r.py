"""The same text, fitted by R's glm. from_r/make.R made the figures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linkspark

FOLDER = Path(__file__).parent
ROWS = pd.read_csv(FOLDER / "from_r" / "rows.csv")
FITS = json.loads((FOLDER / "from_r" / "fits.json").read_text())["fits"]
FIRST_RELEASE = json.loads((FOLDER / "first_release" / "models.json").read_text())
SECOND_RELEASE = json.loads((FOLDER / "second_release" / "models.json").read_text())


def reloaded(model, folder):
    (folder / "model.json").write_text(json.dumps(model))
    return linkspark.load(folder)


@pytest.mark.parametrize("expected", FITS, ids=lambda fit: fit["formula"])
def test_same_fit_and_same_predictions_once_stored(expected, tmp_path):
    result = linkspark.fit(ROWS, expected["formula"], family=expected["family"], methods="naive", records=False)
    model = result.to_dict()
    assert model["data"]["rows_used"] == expected["rows"]
    np.testing.assert_allclose(result["naive"].params, expected["coefficients"], rtol=1e-7, atol=1e-9)
    if "cut(" in expected["formula"]:
        assert [level for levels in model["design"]["levels"].values() for level in levels] == expected["levels"]
    new = ROWS.iloc[expected["at"]].assign(z=expected["z"])
    np.testing.assert_allclose(reloaded(model, tmp_path).predict(new).prediction, expected["predicted"], rtol=1e-7)


@pytest.mark.parametrize("stored", FIRST_RELEASE, ids=lambda stored: stored["model"]["design"]["formula"])
def test_a_model_of_the_first_release_predicts_as_it_did(stored, tmp_path):
    """It wrote these models and predictions, from formulas that are now read differently."""
    new = ROWS.head(len(stored["predicted"]))
    np.testing.assert_allclose(reloaded(stored["model"], tmp_path).predict(new).prediction, stored["predicted"])

    settings = {name: stored["model"]["settings"][name] for name in ("formula", "family", "offset")}
    today = linkspark.fit(ROWS, methods="naive", records=False, **settings)
    assert not np.allclose(today.predict(new).prediction, stored["predicted"])


@pytest.mark.parametrize("stored", SECOND_RELEASE, ids=lambda stored: stored["model"]["design"]["formula"])
def test_a_model_of_the_second_release_predicts_as_it_did(stored, tmp_path):
    rows, predicted = pd.read_csv(FOLDER / "from_r" / "gaps.csv"), np.array(stored["predicted"], float)
    new = rows.head(len(predicted))
    np.testing.assert_allclose(reloaded(stored["model"], tmp_path).predict(new).prediction, predicted, atol=1e-8)

    today = linkspark.fit(rows, stored["model"]["design"]["formula"], methods="naive", records=False)
    assert not np.allclose(today.predict(new).prediction, predicted, equal_nan=True)


def test_a_grammar_of_the_future_is_refused(tmp_path):
    model = FIRST_RELEASE[0]["model"]
    with pytest.raises(linkspark.InputError, match="newer linkspark"):
        reloaded(model | {"design": model["design"] | {"grammar": 4}}, tmp_path).predict(ROWS)
