"""How expressions are read and named, and which parts of a formula draw a warning."""

import ast

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark import InputError
from linkspark.formula import expressions
from linkspark.formula.evaluation import Evaluator
from linkspark.formula.formula import Formula
from linkspark.formula.grammar import Grammar

COLUMNS = dict(zip("abc", np.random.default_rng(0).integers(0, 4, (3, 40)).astype(float), strict=True))


def texts(operators, prefixes):
    def grown(inner):
        joined = st.builds("{} {} {}".format, inner, st.sampled_from(operators), inner)
        return joined | joined.map("({})".format) | st.builds(str.format, st.sampled_from(prefixes), inner)

    return st.recursive(st.sampled_from(["a", "b", "`c`", "2", ".5", "1e1"]), grown, max_leaves=8)


@given(texts(["+", "-", "*", "/", "//", "%", "**", "<", "==", ">="], ["-{}", "+{}", "np.log({})", "where(a, {}, 1)"]))
def test_what_has_no_logic_is_read_as_python_reads_it(text):
    assert ast.dump(expressions.parse(text)) == ast.dump(expressions.parse(text, Grammar.PYTHON))


@given(texts(["&", "|", "<", "==", "!=", "+", "*"], ["(!{})"]))
def test_logic_binds_as_pythons_words_do(text):
    in_words = text.replace("&", "and").replace("|", "or").replace("(!", "(not ").replace("`", "")

    class AsTruth(ast.NodeTransformer):
        def visit_BoolOp(self, node):
            return ast.Call(ast.Name("bool"), [self.generic_visit(node)], [])

    code = ast.unparse(AsTruth().visit(ast.parse(in_words, mode="eval")))
    expected = [eval(code, dict(zip(COLUMNS, row, strict=True))) for row in np.transpose([*COLUMNS.values()]).tolist()]
    found = Evaluator(COLUMNS.get, {}).value(expressions.parse(text))
    np.testing.assert_allclose(found + np.zeros(40), np.array(expected, float))


@given(texts(["&", "|", "<", "==", "+", "*", "^", "**", "%%"], ["!{}", "~{}", "-{}", "({} %in% c(1, 2))"]))
def test_a_terms_name_means_what_was_written(text):
    written = f"I(a + {text})"
    (factor,) = Formula.parse(f"y ~ {written}").factors.values()
    assert ast.dump(expressions.parse(factor.name)) == ast.dump(factor.tree) == ast.dump(expressions.parse(written))


@pytest.mark.parametrize(
    ("text", "meaning"), [("~a > 1", "!(a > 1)"), ("~a + b", "(!a) + b"), ("b * ~a > 1", "(b * (!a)) > 1")]
)
def test_numpys_not(text, meaning):
    assert ast.dump(expressions.parse(text)) == ast.dump(expressions.parse(meaning))


def test_t_is_true_only_where_no_column_can_stand():
    assert list(Formula.parse("y ~ poly(T, 2, raw=T) + I(F > 0) + I(`TRUE` + 1)").column_kinds()) == ["T", "F", "TRUE"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + x^2", r"write I(x^2)"),
        ("log(x)**3", r"write I(log(x)**3)"),
        ("(x:z)^2", r"write I((x*z)^2)"),
        ("x + x:x", "crossing x with itself"),
        ("x * z * x", "crossing x with itself"),
        ("x - z", "subtracting z does nothing"),
        ("-z + x", "subtracting z does nothing"),
        ("x - 2000", "- with the number 2000"),
        ("1/x", "/ with the number 1"),
        ("x + z + x", "x is added twice"),
        ("x + y", "predicts itself"),
    ],
)
def test_a_part_that_does_nothing_draws_a_warning(right, message):
    (warning,) = Formula.parse(f"y ~ {right}").warnings
    assert message in warning


@pytest.mark.parametrize(
    "right",
    ["(a + b)^2 - a:b", "a + b + a*b", "a * (a + b)", "0 + a / b", "-1 + a - 0", "a + I(a^2)", "a:b + b %in% c"],
)
def test_ordinary_formulas_draw_none(right):
    assert not Formula.parse(f"y ~ {right}").warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ x:offset(t)", "interaction"),
        ("y ~ x - offset(t)", "subtracted"),
        ("y ~ log(offset(t))", "outermost"),
        ("y ~ x + offset(scale(t))", "not C, scale"),
        ("offset(t) ~ x", "right side"),
        ("y ~ cbind(s, f)", "left side"),
        ("cbind(s, f, g) ~ x", "number of arguments"),
        ("y ~ I(x = 1)", "write =="),
        ("y ~ I(x > 0 & z = 1)", "write =="),
        ("y ~ (age > 65)", r"inside I\(\)"),
        ("y ~ x / 100", r"write I\("),
        ("y ~ I(g == c('a', 'b'))", "%in%"),
        ("y ~ I(g %in% c('a', 1))", "list of numbers or"),
        ("y ~ I(g %in% h)", "list of numbers or"),
        ("y ~ I(x %in% 1:1e9)", "range"),
        ("y ~ cut(x, seq(0, 1, 0))", "range"),
        ("y ~ cut(x, c(1, 1, 2))", "different breaks"),
        ("y ~ cut(x, 3, labels=c('a', 'b'))", "list of 3"),
        ("y ~ factor(g, labels=c('a', 'b'))", "labels needs levels"),
        ("y ~ ns(x, 3, intercept=TRUE)", "own intercept"),
        ("y ~ I(day > as.Date('1/2/2020'))", "YYYY-MM-DD"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Formula.parse(text)
