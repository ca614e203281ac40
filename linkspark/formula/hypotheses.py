"""Linear hypotheses written as text, such as "x1 = x2, 2 * x3 = -1"."""

import re
from collections.abc import Sequence

import numpy as np

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula import expressions
from linkspark.formula.evaluation import Evaluator


def restrictions(text: str, terms: Sequence[str]) -> tuple[Array, Array]:
    """R and q in Rβ = q. formulaic's own parser of constraints cannot read "x = -1"."""
    # Each equation is evaluated at zero and at each unit vector, which gives its coefficients.
    # At one more point, with nothing regular about it, an equation that is not linear gives itself away.
    count = len(terms)
    probe = np.sqrt(np.arange(count) + 2.0) * (-1) ** np.arange(count)
    points = np.vstack([np.zeros(count), np.eye(count), probe])
    try:
        with np.errstate(all="ignore"):
            gaps = np.array([_gap(equation, points) for equation in _with_placeholders(text, terms).split(",")])
            at_zero, at_units, at_probe = gaps[:, 0], gaps[:, 1:-1], gaps[:, -1]
            matrix = at_units - at_zero[:, None]
            linear = np.allclose(matrix @ probe + at_zero, at_probe)
    except (InputError, KeyError, TypeError, ValueError):
        linear = False
    if not linear:
        raise InputError(f"Cannot read {text!r} as linear equations in the model's terms.")
    return matrix, -at_zero


def _with_placeholders(text: str, terms: Sequence[str]) -> str:
    """Terms hold brackets, commas and signs, so they are replaced first, the longest before its parts."""
    positions = {term: position for position, term in enumerate(terms)}
    choices = "|".join(re.escape(term) for term in sorted(terms, key=len, reverse=True))
    return re.sub(rf"`?(?<![\w.])({choices})(?!\w)`?", lambda found: f"_term{positions[found[1]]}", text)


def _gap(equation: str, points: Array) -> Array:
    """The left side less the right, at each value of β in the rows of `points`."""
    left, _, right = equation.partition("=")
    tree = expressions.parse(f"({left}) - ({right or 0})")
    columns = {f"_term{position}": column for position, column in enumerate(points.T)}
    return Evaluator(columns.__getitem__, {}).value(tree) + np.zeros(len(points))
