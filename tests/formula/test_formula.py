"""What a formula may say, and that it can neither run code nor run for ever."""

import builtins
import time

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark import InputError
from linkspark.formula.expressions import FUNCTIONS
from linkspark.formula.formula import Formula
from linkspark.formula.learning import learn_design

TABLE = pa.table({"y": np.arange(12.0), "x": np.linspace(1, 3, 12), "k": [1, 2, 3] * 4, "g": list("ab") * 6})


def joined(operator, count, pattern="x{}"):
    return operator.join(map(pattern.format, range(count)))


@pytest.mark.parametrize(
    "code",
    [
        "open({path}, 'w')",
        "scale(open({path}, 'w'))",
        "Q(open({path}, 'w'))",
        "{{open({path}, 'w').close()}}",
        "np.save({path}, 1)",
        "C(x, levels=[open({path}, 'w')])",
        "I([open({path}, 'w') for _ in 'a'])",
        "I((lambda: open({path}, 'w'))())",
        "I(f\"{{open({path}, 'w')}}\")",
    ],
)
@pytest.mark.parametrize("place", ["{} ~ x", "y ~ {}", "y ~ x - {} + {}"])
def test_no_code_runs(code, place, tmp_path):
    code = code.format(path=repr(str(tmp_path / "ran")))
    with pytest.raises(InputError):
        Formula.parse(place.replace("{}", code))
    assert not list(tmp_path.iterdir())


def test_eval_is_never_reached(monkeypatch):
    calls = []
    monkeypatch.setattr(builtins, "eval", lambda *arguments: calls.append(arguments))
    formula = Formula.parse("np.log(y + 1) ~ scale(x) * C(g) + poly(k, 2)")
    learn_design(formula, lambda function: function(TABLE), TABLE, {})[0].matrix(TABLE)
    assert not calls


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + k", "needs a response"),
        ("y + x ~ k", "one response"),
        ("C(y) ~ x", "The response may"),
        ("y ~ 0", "no terms"),
        ("y ~ .", "Name the columns"),
        ("y ~ x | g", "no '|'"),
        ("y ~ household income", "backticks"),
        ("y ~ 2:x", r"I\(2"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ np.exp(x, x)", "number of arguments"),
        ("y ~ I(x[0])", "uses more than"),
        ("y ~ I(poly(x, 1) * x)", "outermost"),
        ("y ~ scale(x, _state=1)", "does not take"),
        ("y ~ poly(x, 1000000000, raw=True)", "from 1 to 50"),
        ("y ~ bs(x, df=1000000000)", "from 3 to 50"),
        (f"y ~ cr(x, knots=[{joined(',', 60, '{}')}])", "up to 50 knots"),
        ("scale(9**9**9**9) ~ x", "no column"),
        ("y ~ x**999999999", "A power"),
        ("y ~ (x + k)**(999999999+1)", "A power"),
        (f"y ~ ({joined('+', 40)})**9", "too many terms"),
        (f"y ~ {joined('*', 40)}", "too many terms"),
        (f"y ~ {joined(':', 30, '(a{0}+b{0})')}", "too many terms"),
        (f"y ~ {joined('+', 7000)}", "too many terms"),
        (f"y ~ {joined(':', 30)}", "more than 10 factors"),
        ("y ~ " + "(" * 20_000 + "x" + ")" * 20_000, "too many terms"),
        ("y ~ I(" + "-" * 5_000 + "x)", "Cannot read"),
        ("y ~ " + "x" * 50_000, "longer than"),
    ],
    ids=lambda value: value[:25],
)
def test_refused_quickly(text, message):
    began = time.process_time()
    with pytest.raises(InputError, match=message):
        Formula.parse(text)
    assert time.process_time() - began < 3


def test_a_long_sum_and_a_long_list_of_levels_are_allowed():
    assert len(Formula.parse(f"y ~ {joined('+', 1000)}").terms) == 1001
    Formula.parse(f"y ~ C(k, levels=[{joined(',', 1000, '{}')}])")


def test_how_columns_are_used():
    formula = Formula.parse("log(y) ~ a + C(b) + log(c) + I(d == 'x') + `e f` + g.h")
    kinds = {"a": "auto", "b": "category", "c": "number", "d": "category", "e f": "auto", "g.h": "auto"}
    assert (formula.response_columns, formula.column_kinds()) == (["y"], kinds)


def used_or_refused(text):
    try:
        formula = Formula.parse(text)
        if not {*formula.column_kinds(), *formula.response_columns} <= set(TABLE.column_names):
            return
        list(formula.undefined(TABLE))
        design = learn_design(formula, lambda function: function(TABLE), TABLE, {})[0]
        assert design.matrix(TABLE).shape == (len(TABLE), len(design.terms))
    except InputError:
        return


@given(st.lists(st.sampled_from([*"xkg012+-*/:^~|()[]{}`'\"\\., %é\n\0", "**", "%in%", "C(", "I("])).map("".join))
def test_any_text_is_used_or_refused(text):
    used_or_refused(f"y ~ {text}")
    used_or_refused(text)


_CONSTANTS = st.sampled_from(
    ["0", "2", "4", "-1", "1e999", "9" * 30, "'a'", "'center'", "'clip'", "None", "True", "[]", "[1, 2, 3]", "[2, 'a']"]
)
_KEYWORDS = "df knots degree levels base lower_bound upper_bound extrapolation constraints scale ddof scores".split()  # noqa: SIM905


def _calls(inner):
    keyword = st.builds("{}={}".format, st.sampled_from(_KEYWORDS), _CONSTANTS)
    rest = st.lists(_CONSTANTS | keyword | inner, max_size=2).map(lambda parts: "".join(f", {p}" for p in parts))
    names = st.sampled_from(FUNCTIONS) | st.sampled_from(["C", "I", "bs", "cr", "cc", "poly", "scale"])
    operators = st.sampled_from(["+", "/", "**", "%", "==", "<", "&"])
    return st.builds("{}({}{})".format, names, inner, rest) | st.builds("I({} {} {})".format, inner, operators, inner)


@given(_calls(st.recursive(st.sampled_from("xkg") | st.sampled_from("xk") | _CONSTANTS, _calls, max_leaves=3)))
def test_any_call_is_used_or_refused(text):
    used_or_refused(f"y ~ {text}")
