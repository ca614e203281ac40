"""The algebra of terms in the earlier grammars, which is formulaic's. It reads stored models, and keeps their names."""

import math
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser

from linkspark.errors import InputError
from linkspark.formula.algebra import MAX_PRODUCTS, ONE_PART, TOO_MANY, Term, power_of_terms

_COST_OF_COPYING = 0.01
"""Adding copies terms, which costs far less than making them."""


def expand_as_stored(skeleton: str) -> tuple[list[Term] | None, list[Term]]:
    """The terms of the left side, if there is one, and of the right."""
    _refuse_explosion(DefaultFormulaParser().get_ast(skeleton))
    expanded: Any = formulaic.Formula(skeleton)
    left = getattr(expanded, "lhs", None)
    return None if left is None else _terms(left), _terms(getattr(expanded, "rhs", expanded))


def _terms(side: Any) -> list[Term]:
    if not isinstance(side, formulaic.SimpleFormula):
        raise InputError(ONE_PART)
    return [tuple(factor.expr for factor in term.factors if factor.expr != "1") for term in side]


def _refuse_explosion(tree: Any) -> None:
    """formulaic expands products and powers before anyone can count the terms, which can take for ever."""
    nodes = [tree]
    for node in nodes:  # There is no recursion, since a long sum is a deep tree.
        nodes += getattr(node, "args", [])
    counts: dict[int, int] = {}
    work = 0.0
    for node in reversed(nodes):
        sizes = [counts[id(operand)] for operand in getattr(node, "args", [])]
        symbol = node.operator.symbol if sizes else ""
        if symbol in ("**", "^"):
            count = sizes[0] ** power_of_terms(getattr(node.args[1], "token", None))
        elif symbol == "*":
            count = math.prod(sizes) + sum(sizes)
        elif symbol == ":":
            count = math.prod(sizes)
        else:
            count = sum(sizes) or 1
        counts[id(node)] = count
        work += count * _COST_OF_COPYING if symbol in ("+", "-", "~") else count
        if count > MAX_PRODUCTS or work > 2 * MAX_PRODUCTS:
            raise InputError(TOO_MANY)
