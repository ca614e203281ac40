"""From Splink's predictions to a linked file, against plain pandas, enumeration and a real linkage."""

import json
from contextlib import closing
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import linkspark
from linkspark import InputError, cli, from_splink
from linkspark.engine.local import LocalEngine
from linkspark.linkage.splink import linking
from linkspark.linkage.splink.origins import columns_from_link, origins_of
from linkspark.read.options import ReadOptions
from linkspark.read.readers import open_source

ENDS = ["source_dataset_l", "unique_id_l", "source_dataset_r", "unique_id_r"]


def predictions_of(responses, people, odds):
    odds = np.asarray(odds, float)
    ends = dict(zip(ENDS, ["people", people, "survey", responses], strict=True))
    return pd.DataFrame(ends | {"match_probability": odds / (1 + odds), "match_weight": np.log2(odds)})


def files(responses, people, seed=0):
    rng = np.random.default_rng(seed)
    return (
        pd.DataFrame({"unique_id": range(responses), "y": rng.normal(size=responses)}),
        pd.DataFrame({"unique_id": range(people), "x": rng.normal(size=people)}),
    )


def linkage(seed=0, responses=40, people=60):
    """Response 0 has no candidate, and every person is one."""
    rng = np.random.default_rng(seed)
    odds = np.exp(rng.normal(0, 3, 3 * people))
    predictions = predictions_of(rng.integers(1, responses, 3 * people), np.tile(range(people), 3), odds)
    return predictions.drop_duplicates(ENDS), *files(responses, people, seed)


def turned(predictions, seed=0):
    """Half of the pairs the other way round, and all in another order."""
    predictions = predictions.sample(frac=1, random_state=seed)
    rows = np.arange(len(predictions)) % 2 == 0
    predictions.loc[rows, ENDS] = predictions.loc[rows, ENDS[2:] + ENDS[:2]].to_numpy()
    return predictions


def in_order(frame):
    frame = frame.astype({"column_origins": str}) if "column_origins" in frame else frame
    return frame.sort_values(list(frame.columns[:2]), ignore_index=True)


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([0, 0.7]), st.sampled_from([9, 10_000]))
def test_against_plain_pandas(seed, threshold, table_rows):
    predictions, responses, people = linkage(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linking, "TABLE_ROWS", table_rows)
        linked, pairs = from_splink(turned(predictions), responses, people, threshold=threshold, return_pairs=True)

    odds = 2 ** predictions["match_weight"]
    joint = predictions.assign(p=odds / (1 + odds.groupby(predictions["unique_id_r"]).transform("sum")))
    best = joint.loc[joint.groupby("unique_id_r")["p"].idxmax()]
    chosen, counts, linked = best[best["p"] >= threshold], linked.attrs["linkage"], in_order(linked)
    ids = linked[["unique_id", "unique_id_covariate"]]
    np.testing.assert_array_equal(ids, chosen[["unique_id_r", "unique_id_l"]])
    np.testing.assert_allclose(linked[["match_probability", "match_weight"]], chosen[["p", "match_weight"]], atol=1e-8)
    np.testing.assert_array_equal(linked["y"], responses["y"][chosen["unique_id_r"]])
    np.testing.assert_array_equal(linked["x"], people["x"][chosen["unique_id_l"]])
    kept = joint.loc[joint["unique_id_r"].isin(chosen["unique_id_r"]), ["unique_id_r", "unique_id_l", "p"]]
    np.testing.assert_allclose(in_order(pairs), in_order(kept), atol=1e-8)
    assert (counts["without_candidate"], counts["below_threshold"]) == (40 - len(best), len(best) - len(chosen))


def test_a_weak_link_stays_weak_and_ties_go_to_the_lowest_id(caplog):
    predictions = predictions_of([0, 1, 1, 2, 2], [5, 10, 9, 3, 4], [0.03 / 0.97, 2, 2, 2.0**60, 2.0**62])
    linked = in_order(from_splink(predictions, *files(4, 11)))
    assert list(linked["unique_id_covariate"]) == [5, 9, 4]
    np.testing.assert_allclose(linked["match_probability"], [0.03, 0.4, 0.8])
    assert "1 responses have no candidate" in caplog.text


@pytest.mark.parametrize("weights", [{}, {"match_weight": np.inf}])
def test_certain_and_impossible_pairs(weights):
    predictions = predictions_of([0, 0, 1, 2], [5, 6, 7, 8], [1] * 4).drop(columns="match_weight")
    predictions = predictions.assign(match_probability=[1.0, 1.0, 1.0, 0.0], **weights)
    for one_to_one in (False, True):
        linked = in_order(from_splink(predictions, *files(3, 9), one_to_one=one_to_one))
        np.testing.assert_allclose(linked["match_probability"], [0.5, 1, 0])


def test_one_to_one_against_enumeration():
    """Belief propagation is exact on a chain. The factor on the odds must agree with the partners that it implies."""
    responses, people, odds = np.array([0, 0, 1]), np.array([60, 61, 61]), np.array([3.0, 5.0, 40.0])
    _, pairs = from_splink(predictions_of(responses, people, odds), *files(20, 70), one_to_one=True, return_pairs=True)
    found = in_order(pairs)["probability"]
    lift = (21 / (21 - found.sum())) * (71 / (71 - found.sum()))
    matchings = [np.array(m) for m in product([False, True], repeat=3) if not (m[1] and (m[0] or m[2]))]
    weight = np.array([np.prod(lift * odds[matching]) for matching in matchings])
    np.testing.assert_allclose(found, weight @ np.array(matchings) / weight.sum(), atol=0.005)


def test_sides_that_the_ids_cannot_tell():
    predictions, responses, people = linkage(responses=40, people=40)
    expected = from_splink(predictions, responses, people, responses_dataset="survey")
    with pytest.raises(InputError, match=r"\('people', 'survey'\).*either way\. Set responses_dataset"):
        from_splink(predictions, responses, people)
    names = {
        "name_l": "p" + predictions["unique_id_l"].astype(str),
        "name_r": "r" + predictions["unique_id_r"].astype(str),
    }
    for found in (
        from_splink(predictions, responses, people, covariates_dataset="people"),
        from_splink(predictions, responses.assign(source_dataset="survey"), people),
        from_splink(predictions.drop(columns=ENDS[::2]), responses, people, responses_dataset="r"),
        from_splink(
            predictions.assign(**names),
            responses.assign(name="r" + responses["unique_id"].astype(str)),
            people.assign(name="p" + people["unique_id"].astype(str)),
        ),
    ):
        same = expected.columns.drop("column_origins")
        pd.testing.assert_frame_equal(found[same], expected[same])


def test_pairs_that_are_not_used_are_counted():
    predictions, responses, people = linkage()
    others = [predictions[:3].assign(source_dataset_r=name) for name in ("people", "deaths")]
    everything = pd.concat([predictions, turned(predictions[:4]), *others])
    named = {"responses_dataset": "survey", "covariates_dataset": "people"}
    linked = from_splink(everything, responses[:30], people, **named)
    whole = from_splink(predictions, responses, people).query("unique_id < 30")
    pd.testing.assert_frame_equal(linked.drop(columns="column_origins"), whole.drop(columns="column_origins"))
    counts = linked.attrs["linkage"]
    assert (counts["pairs_of_other_datasets"], counts["pairs_repeated"]) == (6, 4)
    assert counts["pairs_of_other_responses"] == (predictions["unique_id_r"] >= 30).sum()


def test_names_that_clash_and_types_that_last():
    predictions, responses, people = linkage()
    responses = responses.assign(Age=1, Age_response=2, match_probability=3)
    people = people.assign(age=4, size=pd.Categorical(["small", "large"] * 30, ["small", "large"]))
    linked = from_splink(predictions, responses, people.astype({"unique_id": str}))
    first = linked.iloc[0]
    assert list(first[["Age_response_response", "Age_response", "match_probability_response", "age"]]) == [1, 2, 3, 4]
    assert list(linked["size"].cat.categories) == ["small", "large"]


def test_a_column_of_data_sets_under_another_name(caplog):
    predictions, responses, people = linkage()
    duplicates = predictions[:5].assign(source_dataset_r="people", match_probability=0.999999, match_weight=20.0)
    expected = from_splink(predictions, responses, people)
    for pairs in (pd.concat([predictions, duplicates]), turned(pd.concat([predictions, duplicates]))):
        pairs = pairs.rename(columns=lambda name: name.replace("source_dataset", "src"))
        pairs = pairs.assign(sex_l=np.resize(list("FFM"), len(pairs)), sex_r=np.resize(list("FFMMF"), len(pairs)))
        pd.testing.assert_frame_equal(from_splink(pairs, responses, people), expected)
        with pytest.raises(InputError, match="data sets are 'people', 'survey'"):
            from_splink(pairs, responses, people, responses_dataset="r")
        with pytest.raises(InputError, match="Set dataset_column"):
            from_splink(pairs.assign(wave_l=pairs["src_l"], wave_r=pairs["src_r"]), responses, people)
    assert "'src' was taken for the column of data sets" in caplog.text
    one_way = predictions.rename(columns=lambda name: name.replace("source_dataset", "src"))
    for name in ("r", "survey"):
        pd.testing.assert_frame_equal(from_splink(one_way, responses, people, responses_dataset=name), expected)


def test_columns_that_no_model_could_use_pass_unchanged():
    predictions, responses, people = linkage()
    extra = {"bloom": [bytes([255, k]) for k in range(60)], "words": [["a", "b"]] * 60, "stay": pd.Timedelta(days=2)}
    linked = from_splink(predictions, responses.assign(bloom=b"\xfe"), people.assign(**extra, hive="é".encode()))
    assert list(linked["bloom"]) == [bytes([255, k]) for k in linked["unique_id_covariate"]]
    first = linked.iloc[0]
    assert (list(first["words"]), first["stay"], first["hive"]) == (["a", "b"], extra["stay"], "é")


@pytest.mark.parametrize(("partnered", "overstated"), [(0.9, True), (0.05, False)])
def test_overstated_doubt_is_said(caplog, partnered, overstated):
    """Exact Bayes factors under Splink's prior, which is spread over all pairs."""
    rng, count = np.random.default_rng(1), 300
    has_partner = rng.random(count) < partnered
    score = rng.normal(size=(count, count)) + 4 * np.diag(has_partner)
    odds = np.exp(4 * score - 8) * has_partner.mean() / count
    pairs = np.nonzero(odds > 1e-3)
    frames = predictions_of(*pairs, odds[pairs]), *files(count, count)
    linked = from_splink(*frames, responses_dataset="survey")
    counts, wrong = linked.attrs["linkage"], (linked["unique_id"] != linked["unique_id_covariate"]).sum()
    assert abs(counts["expected_wrong_rescaled"] - wrong) < 12
    assert (counts["expected_wrong"] > wrong + 20) == overstated == ("overstate doubt" in caplog.text)
    if overstated:
        quick = {"methods": "naive", "records": False, "sensitivity": False}
        for frame, probability, said in [
            (linked, "match_probability", True),
            (linked, None, False),
            (from_splink(*frames, responses_dataset="survey", one_to_one=True), "match_probability", False),
        ]:
            result = linkspark.fit(frame, "y ~ x", link_probability=probability, **quick)
            assert any("overstate doubt" in warning for warning in result.warnings) == said


def opened(given):
    return open_source(given, LocalEngine(), ReadOptions())


def test_the_origins_of_columns_last(tmp_path):
    predictions, responses, people = linkage()
    linked = from_splink(predictions, responses.assign(**{"x": 1, 'a+b, "c"&é': 2}), people)
    linked.to_parquet(tmp_path / "a.parquet")
    linked.to_csv(tmp_path / "a.csv", index=False)
    bare = pd.DataFrame(linked.to_dict("list"))
    for kept in (
        linked[linked["y"] > 0].merge(pd.DataFrame({"unique_id": range(40), "later": 1})),
        pd.concat([bare, bare.drop(columns="column_origins")]),
        linked.drop(columns="column_origins"),
        str(tmp_path / "a.parquet"),
        str(tmp_path / "a.csv"),
    ):
        assert columns_from_link(opened(kept)) == ("unique_id", "y", "x_response", 'a+b, "c"&é')
    origins = origins_of(opened(linked[["y", "x"]].assign(later=1)))
    assert (origins.responses, origins.covariates) == (("y",), ("x",))
    assert columns_from_link(opened(bare[["y", "x", "column_origins"]].rename(columns=str.upper))) == ("Y",)
    assert columns_from_link(opened(responses)) is None
    assert columns_from_link(opened(responses.assign(column_origins="north"))) is None
    disagreeing = from_splink(predictions, responses.rename(columns={"y": "z"}), people.rename(columns={"x": "y"}))
    assert "y" not in columns_from_link(opened(pd.concat([linked, disagreeing])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, r, c: (p.drop(columns="unique_id_l"), r, c), "no column 'unique_id_l'"),
        (lambda p, r, c: (p.assign(match_probability=1.5), r, c), "'match_probability' must be from 0 to 1"),
        (lambda p, r, c: (p.assign(match_probability=np.nan), r, c), "missing: match_probability"),
        (lambda p, r, c: (p.assign(source_dataset_l="survey"), r, c), "no pair between"),
        (lambda p, r, c: (p.assign(source_dataset_l=p["unique_id_l"]), r, c), "must name the data sets"),
        (lambda p, r, c: (p[:0], r, c), "has no rows"),
        (lambda p, r, c: (p, pd.concat([r, r]), c), "responses: Column 'unique_id' is the id, but has duplicates"),
        (lambda p, r, c: (p, r, c[1:]), "No way round"),
        (lambda p, r, c: (p, r.assign(source_dataset="survey"), c[1:]), "1 of the 60 records of 'people'"),
        (lambda p, r, c: (p, r.assign(source_dataset="people"), c), "only the other way round"),
        (lambda p, r, c: (p, r, "people.csv"), "Expected a Spark or pandas DataFrame"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        from_splink(*change(*linkage()))


def written(folder):
    predictions, responses, people = linkage()
    people = people.assign(age=range(20, 80), zip="01234", born="2001-02-03", note=["a", None] * 30)
    people["code"] = ["345.1", "345.10"] * 30
    turned(predictions).to_csv(folder / "predictions.csv", index=False)
    responses.to_parquet(folder / "responses.parquet")
    people.to_csv(folder / "people.csv", index=False, sep=";", decimal=",")
    paths = [str(folder / name) for name in ("predictions.csv", "responses.parquet", "people.csv")]
    expected = from_splink(predictions, responses, people.astype({"born": "datetime64[us]"}), return_pairs=True)
    return paths, expected


def check_command(folder, *flags):
    paths, expected = written(folder)
    outputs = [str(folder / name) for name in ("linked", "pairs")]
    assert cli.run(["from-splink", *paths, "--output", outputs[0], "--pairs-output", outputs[1], *flags]) == 0
    for output, frame in zip(outputs, expected, strict=True):
        pd.testing.assert_frame_equal(in_order(pd.read_parquet(output)), in_order(frame))
    counts = json.loads((folder / "linked/_linkage.json").read_text())
    assert counts["without_candidate"] == 40 - len(expected[0])
    return paths, outputs


def test_the_command_line_feeds_fit(tmp_path):
    paths, (linked, pairs) = check_command(tmp_path, "--engine", "pandas")
    flags = ["--id", "unique_id", "--register", paths[2], "--pairs", pairs, "--output", str(tmp_path / "model")]
    assert cli.run(["fit", linked, "--formula", "y ~ x + age", "--engine", "pandas", *flags]) == 0
    model = linkspark.load(tmp_path / "model").to_dict()
    assert model["terms"] == ["Intercept", "x", "age"]
    assert model["data"]["pairs"]["rows_not_among_their_candidates"] == 0


def test_the_command_line_on_spark(spark, tmp_path):
    check_command(tmp_path, "--engine", "spark")


def test_spark_frames(spark):
    from linkspark.engine.spark import SparkEngine

    frames = linkage()
    frames[2]["bloom"] = [bytes([255, k]) for k in range(60)]
    predictions, responses, people = map(spark.createDataFrame, frames)
    people = people.selectExpr("*", "timestamp_ntz'2020-03-15 00:00:00' born")
    frames[2]["born"] = pd.Timestamp("2020-03-15")
    found = from_splink(predictions, responses, people, one_to_one=True)
    assert dict(found.dtypes)["born"] == "timestamp_ntz"
    with closing(SparkEngine(spark)) as engine:
        for kept in (found.select("x", "y"), found.selectExpr("x", "y + 0 y", "concat(column_origins) column_origins")):
            assert columns_from_link(open_source(kept, engine, ReadOptions())) == ("y",)
    pd.testing.assert_frame_equal(
        in_order(found.toPandas()), in_order(from_splink(*frames, one_to_one=True)), check_dtype=False
    )


@pytest.mark.parametrize(
    ("one_to_one", "most_wrong", "largest_gap", "worst_brier"),
    [(False, 0.07, 0.04, 0.028), (True, 0.061, 0.006, 0.007)],
)
def test_calibration_on_a_real_linkage(reference_data, one_to_one, most_wrong, largest_gap, worst_brier):
    frames = [
        pd.read_parquet(reference_data / f"splink/{name}.parquet") for name in ("predictions", "responses", "people")
    ]
    linked = from_splink(*frames, one_to_one=one_to_one)
    assert (len(linked), linked.attrs["linkage"]["without_candidate"]) == (4558, 42)
    links = pd.DataFrame(
        {"said": 1 - linked["match_probability"], "real": linked["person"] != linked["person_response"]}
    )
    assert links["real"].mean() < most_wrong
    assert abs(links["said"].mean() - links["real"].mean()) < largest_gap
    assert ((links["said"] - links["real"]) ** 2).mean() < worst_brier
    bands = links.groupby(np.digitize(links["said"], [0.01, 0.1, 0.5, 0.9])).mean()
    assert bands["real"].is_monotonic_increasing
    assert (bands["real"] < bands["said"] + 0.01).all()  # No band is surer than it should be.
    if one_to_one:
        assert (bands["said"] - bands["real"]).max() < 0.16
