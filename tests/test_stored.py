"""What users stored with an earlier release must open for ever. Never edit tests/stored; add a migration."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from linked import assert_same_records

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


def test_the_model_assesses_its_own_file_as_it_did(stored):
    result = linkspark.load("model")
    found, expected = result.assess(pd.read_csv("linked.csv")), result.records()
    if stored["format_version"] == 1:
        assert "format 1, which lacks" in " ".join(found.attrs["assessment"]["warnings"])
        assert found["mismatch_offset"].isna().all()
        found, expected = (records.sort_values("id", ignore_index=True) for records in (found, expected))
        assert (found["mismatch_probability"] - expected["mismatch_probability"]).abs().mean() < 0.05
        same = ["id", "block", "block_size", "response", "fitted", "p_value", "flagged", "recovery_bound"]
        pd.testing.assert_frame_equal(found[same], expected[same])
    else:
        assert_same_records(found, expected)
        assert_same_records(result.assess(pd.read_csv("next.csv")), pd.read_csv("assessed.csv"))


def test_a_format_1_model_without_records_says_what_it_lacks(tmp_path):
    model = json.loads((Path(__file__).parent / "stored/v1/model/model.json").read_text())
    del model["links"]
    (tmp_path / "model.json").write_text(json.dumps(model))
    with pytest.raises(linkspark.InputError, match="lacks the dispersion"):
        linkspark.load(tmp_path).assess(pd.DataFrame({"y": [1]}))


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("stored/*/survival/*/")), ids=lambda path: path.name
)
def test_a_survival_model_opens_and_predicts_as_it_did(folder, tmp_path):
    result, cohort = linkspark.load(folder), pd.read_csv(folder.parent / "cohort.csv")
    assert result.to_dict() == json.loads((folder / "model.json").read_text())
    expected = pd.read_csv(folder.with_suffix(".csv"))
    found = result.predict_survival(cohort[: len(expected) // 2], expected["time"].unique())
    pd.testing.assert_frame_equal(found[expected.columns], expected)
    result.save(tmp_path / "again")
    for name in ("baseline_hazard.csv", "kaplan_meier.csv", "sensitivity.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "again" / name), pd.read_csv(folder / name))
    if (folder / "records").exists():
        found, stored = (
            rows.sort_values("id", ignore_index=True) for rows in (result.assess(cohort), result.records())
        )
        pd.testing.assert_frame_equal(found, stored)


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("stored/*/linkages/*/")), ids=lambda path: path.name
)
def test_a_model_of_any_linkage_opens_and_predicts_as_it_did(folder, tmp_path):
    result, linked = linkspark.load(folder), pd.read_csv(folder.parent / "linked.csv")
    assert result.to_dict() == json.loads((folder / "model.json").read_text())
    expected = pd.read_csv(folder.with_suffix(".csv"))
    pd.testing.assert_frame_equal(result.predict(linked[: len(expected)])[expected.columns], expected)
    assert result.reason[:30] in result.summary()
    result.save(tmp_path / "again")
    assert linkspark.load(tmp_path / "again").to_dict() == result.to_dict()
    if (folder / "records").exists():
        assert_same_records(result.assess(linked), result.records())
