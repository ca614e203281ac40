"""Linear hypotheses written as text, such as "x1 = x2, 2 * x3 = -1"."""

import re
from collections.abc import Sequence

import numpy as np

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula import expressions


def restrictions(text: str, terms: Sequence[str]) -> tuple[Array, Array]:
    """R and q in Rβ = q. formulaic's own parser of constraints cannot read "x = -1"."""
    # Terms hold brackets, commas and signs, so they are replaced first, the longest before its parts.
    names = {term: f"term{position}" for position, term in enumerate(terms)}
    choices = "|".join(re.escape(term) for term in sorted(terms, key=len, reverse=True))
    plain = re.sub(rf"`?(?<![\w.])({choices})(?!\w)`?", lambda found: f"_{names[found[1]]}", text)
    # Evaluating at zero and at each unit vector gives the coefficients, and a last point tests linearity.
    probe = np.sqrt(np.arange(len(terms)) + 2.0) * (-1) ** np.arange(len(terms))
    points = np.vstack([np.zeros(len(terms)), np.eye(len(terms)), probe])
    columns = {f"_{name}": column for name, column in zip(names.values(), points.T, strict=True)}
    rows = []
    try:
        with np.errstate(all="ignore"):
            for equation in plain.split(","):
                left, _, right = equation.partition("=")
                tree = expressions.parse(f"({left}) - ({right or 0})")
                rows.append(expressions.evaluate(tree, columns.__getitem__, {}) + np.zeros(len(points)))
            values = np.array(rows)
            matrix, target = values[:, 1:-1] - values[:, :1], -values[:, 0]
            linear = np.allclose(matrix @ probe - target, values[:, -1])
    except (InputError, KeyError, TypeError, ValueError):
        linear = False
    if not linear:
        raise InputError(f"Cannot read {text!r} as linear equations in the model's terms.")
    return matrix, target
