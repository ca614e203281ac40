"""The model file against its typed records, and the model for single rows."""

import ast
import graphlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linked import linked_file

import linkspark
from linkspark import InputError
from linkspark.results.stored.links import family_of
from linkspark.results.stored.model_records import Model

STORED = Path(__file__).parents[1] / "stored"
TEXT = (STORED / "v2/model/model.json").read_text()


def places(value, path=()):
    yield path
    if isinstance(value, dict | list) and path[:1] not in [("settings",), ("inputs",)]:
        for key in value if isinstance(value, dict) else range(len(value))[:1]:
            yield from places(value[key], (*path, key))


def altered(folder, path, value):
    model = parent = json.loads(TEXT)
    for key in path[:-1]:
        parent = parent[key]
    if value is ...:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    (folder / "model.json").write_text(json.dumps(model))
    return model


@given(st.sampled_from(list(places(json.loads(TEXT)))[1:]), st.sampled_from([..., None, "SECRET", {"SECRET": []}]))
def test_a_damaged_file_opens_or_is_refused_without_quoting_it(tmp_path_factory, path, value):
    model = altered(folder := tmp_path_factory.mktemp("damaged"), path, value)
    try:
        assert linkspark.load(folder).to_dict() == model
    except InputError as error:
        assert "damaged" in str(error)
        assert "SECRET" not in str(error)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("data", "rows_used"), ..., "data.rows_used is missing"),
        (("methods", "naive", "converged"), "yes", r"methods\.\*\.converged is of the wrong kind"),
        (("methods", "naive", "covariance", 0), ..., "covariance does not fit the terms"),
        (("recommended",), "other", "recommended is not among the methods"),
        (("format_version",), "2", "format_version is not a version"),
        (("link_model", "family", "dispersion"), -1, "dispersion is not above zero"),
        (("link_model", "mismatch", "rate"), {}, "rate does not fit its kind"),
        (("link_model", "mismatch", "rate", "coefficients"), [1.0], "rate does not fit its kind"),
        (("link_model", "match_design"), None, "rate does not fit its kind"),
        (("link_model", "mismatch", "kind"), "later", "needs a newer linkspark"),
    ],
)
def test_the_message_says_where_the_damage_is(path, value, message, tmp_path):
    altered(tmp_path, path, value)
    with pytest.raises(InputError, match=message):
        linkspark.load(tmp_path).assess(pd.read_csv(STORED / "v2/next.csv"))


def test_keys_of_a_later_release_are_kept(tmp_path):
    model = altered(tmp_path, ("links", "later"), {"a": [1, None]})
    assert linkspark.load(tmp_path).to_dict() == model


def test_every_key_that_a_fit_writes_is_declared():
    frame, settings = linked_file()
    result = linkspark.fit(frame, **settings, mismatch_rate=0.2, methods="unmixed", refit=True, report_by="trials")
    model = Model.model_validate(result.to_dict())
    assert [part.model_extra for part in (model, model.links, model.link_model, model.design)] == [{}] * 4
    result.to_dict()["terms"].clear()
    assert result.to_dict()["terms"] == ["Intercept", "x0", "x1"]


def test_the_centring_of_a_column_is_not_stored():
    frame, settings = linked_file()
    frame["x1"] = np.where(frame["id"] % 5, 98765.4321, frame["x1"] + 98765)
    result = linkspark.fit(frame, **settings, methods="constrained", prefactor=0.5, sensitivity=False)
    assert "98765" not in json.dumps(result.to_dict())


def row_model(result):
    return result._row_model(result[result.recommended], family_of(result._model.link_model.family))


@pytest.mark.parametrize("case", ["binomial", "gamma", "binary"])
def test_single_rows_get_the_records_p_values(case):
    frame, settings = linked_file(case, weights=case == "gamma", offset=True)
    frame["y"] = np.where(frame["y"], "yes", "no") if case == "binary" else frame["y"]
    result = linkspark.fit(frame, **settings, methods="naive", sensitivity=False)
    model = row_model(result)
    np.testing.assert_allclose(model.p_values(frame), result.records().sort_values("id")["p_value"], rtol=1e-9)
    np.testing.assert_allclose(model.means(frame.drop(columns="y")), result.predict(frame)["prediction"])
    assert np.isnan(model.means(frame[:2].assign(x0=None))).all()
    for column, message in (("1,234", "is text"), (pd.Timestamp("2020-01-01"), "timestamps")):
        with pytest.raises(InputError, match=message):
            model.means(frame.assign(x0=column))


def test_the_scalar_udfs_need_none_of_the_drivers_libraries():
    model, rows = row_model(linkspark.load(STORED / "v2/model")), pd.read_csv(STORED / "v2/next.csv")
    code = """
import pickle, sys
sys.modules.update(dict.fromkeys(["pydantic", "click", "rich", "jinja2", "threadpoolctl"]))
model, rows = pickle.load(sys.stdin.buffer)
print((model.p_values(rows) > 0).sum())
"""
    run = subprocess.run([sys.executable, "-c", code], input=pickle.dumps((model, rows)), capture_output=True)
    assert run.stdout.split() == [b"399"], run.stderr


def test_no_modules_import_each_other():
    root = Path(linkspark.__file__).parent
    paths = {".".join(path.relative_to(root.parent).with_suffix("").parts): path for path in root.rglob("*.py")}

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))

    graph = {module: set(imported(path)) & paths.keys() for module, path in paths.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)
