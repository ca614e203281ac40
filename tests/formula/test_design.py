"""The design matrix and its names, against formulaic's own."""

import json

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import linkspark
from linkspark import InputError
from linkspark.arrays import dense
from linkspark.engine.stats import total
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.learning import learn_design

_RANDOM, _ROWS = np.random.default_rng(0), 300
FRAME = pd.DataFrame(
    {name: _RANDOM.uniform(1, 5, _ROWS) for name in ("y", "x", "z", "net income", "a.b", "größe")}
    | {name: _RANDOM.choice(list(levels), _ROWS) for name, levels in {"g": "abc", "h": "uv"}.items()}
    | {"k": _RANDOM.choice([1, 2, 10], _ROWS), "many": np.arange(_ROWS) % 60}
).sort_values("g", ignore_index=True)  # So that no piece has every level.
TABLE = pa.Table.from_pandas(FRAME.astype({"g": object, "h": object}))  # Text as the readers hand it on.


def learned(right, table=TABLE, cuts=()):
    pieces = [table.slice(a, b - a) for a, b in zip([0, *cuts], [*cuts, len(table)], strict=True)]
    return learn_design(Formula.parse(f"y ~ {right}"), lambda f: total(map(f, pieces)), pieces[0], {})[0]


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x + g + C(k)",
        "0 + g + h",
        "x + g - 1",
        "g * h * x",
        "g:h",
        "x:g + z:x",
        "0 + g:h:C(k)",
        "g / x",
        "(x + z + g)**2 - x:z",
        "C(g, Treatment('b')) + C(k, contr.treatment(base=10))",
        "C(g, contr.sum) * h",
        "C(g, contr.helmert) + C(k, contr.poly)",
        "C(g, contr.diff) + C(k, contr.SAS)",
        "C(g, levels=['c', 'a', 'b', 'unused']) + C(k, levels=[10, 2, 1])",
        "C(x > 3) + I(z > 2) + I(g == 'a')",
        "`net income` + log(`net income`) + Q('a.b') + größe:g",
        "`a.b` + np.sqrt(größe)",
        "I(x**2) + {x / z} + np.where(x > 2, z, 0)",
        "center(x) + scale(z) + standardize(größe) + scale(log(x), center=False)",
        "scale(x) + scale(z) + bs(x, df=4) + bs(größe, df=4)",
        "I(center(x)**2) + scale(center(z) * x)",
        "poly(x, 3) + poly(z, 2, raw=True)",
        "poly(x, 2):g + poly(x, 2):poly(z, 2)",
        "bs(x, df=6) + bs(z, knots=[2, 3], degree=2)",
        "bs(x, df=5, lower_bound=2, upper_bound=4, extrapolation='clip')",
        "cr(x, df=4) + cc(z, df=4)",
        "cr(x, df=4, constraints='center') + cc(z, df=3, constraints='center') + cs(größe, knots=[2, 3])",
        "x + C(many)",
        "C(many) * h + C(many):poly(x, 2)",
    ],
)
def test_same_as_formulaic_whole_in_pieces_and_stored(right):
    expected = formulaic.model_matrix(right, FRAME)
    whole, pieced = learned(right), learned(right, cuts=(1, 70, 200))
    for design in (whole, pieced, Design.from_json(json.loads(json.dumps(pieced.to_json())))):
        assert design.terms == list(expected.columns)
        matrix = design.matrix(TABLE)
        assert sparse.issparse(matrix) == ("many" in right)
        np.testing.assert_allclose(dense(matrix), expected.to_numpy(float), atol=1e-10)
    np.testing.assert_allclose(dense(whole.matrix(TABLE.slice(5, 1))), expected.to_numpy(float)[5:6], atol=1e-10)


def test_dotted_names_need_no_backticks():
    np.testing.assert_allclose(learned("0 + a.b + log(a.b)").matrix(TABLE).T, [FRAME["a.b"], np.log(FRAME["a.b"])])


def test_codes_may_be_quoted():
    quoted, bare = learned("C(k, Treatment('2')) + I(k == '10')"), learned("C(k, Treatment(2)) + I(k == 10)")
    np.testing.assert_array_equal(quoted.matrix(TABLE), bare.matrix(TABLE))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("C(many):C(many + 1)", r"3,600 columns.*C\(many\):C\(many \+ 1\).*limit is 2,000"),
        (":".join(f"C(k + {i})" for i in range(7)), "more than 6 categories"),
        ("+".join(":".join(f"C(k + {i}.{j}1)" for j in range(6)) for i in range(40)), "interactions give more"),
        ("C(x)", r"'C\(x\)' has a different level in every row"),
        ("C(g, Treatment('q'))", "reference level"),
        ("C(g, levels=['a', 'b'])", "does not know"),
        ("poly(k, 3)", "distinct values"),
        ("log(g)", "column of text"),
        ("bs(x, df=4, upper_bound=3)", "bounds"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals(right, message):
    with pytest.raises(InputError, match=message):
        learned(right).matrix(TABLE)


def test_a_column_named_intercept_is_not_confused_with_it():
    with pytest.raises(InputError, match="named 'Intercept'"):
        learned("Intercept", TABLE.append_column("Intercept", TABLE["x"]))


def test_an_id_as_a_category_is_refused_before_the_design_is_learned(monkeypatch):
    monkeypatch.setattr("linkspark.prepare.steps.learn_design", None)
    frame = pd.DataFrame({"person": [f"p{i}" for i in range(5000)], "y": np.arange(5000.0)})
    with pytest.raises(InputError, match="'person' has more than 2,000 levels"):
        linkspark.fit(frame, "y ~ person")
