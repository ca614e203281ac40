"""What users stored with an earlier release must open for ever. Never edit tests/stored; add a migration."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import linkspark
from linkspark import cli


@pytest.fixture(params=sorted((Path(__file__).parent / "stored").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "stored"))
    return json.loads(Path("model/model.json").read_text())


def test_the_model_opens_whole(stored):
    result = linkspark.load("model")
    assert result.to_dict() == stored
    pd.testing.assert_frame_equal(result.coefficients(), pd.read_csv("model/coefficients.csv"))
    assert (len(result.records()), len(result.rejected())) == (399, 1)
    assert result.reason[:30] in result.summary()
    assert cli.run(["report", "model"]) == 0
    result.save("again")
    assert linkspark.load("again").to_dict() == stored
    pd.testing.assert_frame_equal(linkspark.load("again").records(), result.records())


def test_the_model_predicts_as_it_did(stored):
    expected = pd.read_csv("predictions.csv")
    found = linkspark.load("model").predict(pd.read_csv("linked.csv")[: len(expected)])
    pd.testing.assert_frame_equal(found[expected.columns], expected)


def test_the_settings_file_still_runs(stored):
    assert cli.run(["fit", "--config=settings.toml", "--output=new"]) == 0
    new, old = linkspark.load("new"), linkspark.load("model")
    pd.testing.assert_series_equal(new["lahiri_larsen"].params, old["lahiri_larsen"].params)
    assert set(old.records()) <= set(new.records())
    assert stored["settings"].keys() <= linkspark.Settings.model_fields.keys()


def test_a_newer_or_damaged_model_is_refused(stored):
    for change, message in (({"format_version": 99}, "newer linkspark"), ({"methods": {"naive": {}}}, "damaged")):
        Path("model/model.json").write_text(json.dumps(stored | change))
        with pytest.raises(linkspark.InputError, match=message):
            linkspark.load("model")
