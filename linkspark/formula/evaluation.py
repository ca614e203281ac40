"""Computing a checked expression on whole columns, without `eval`."""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from linkspark.errors import InputError
from linkspark.formula.expressions import Column, called, days_since_1970, is_na, state_key
from linkspark.formula.functions import CATEGORY_WRAPPERS, CONTRASTS, ELEMENTWISE
from linkspark.formula.grammar import Grammar
from linkspark.formula.transforms import STATEFUL
from linkspark.frozen import frozen

States = Mapping[str, dict[str, Any]]
"""What each stateful call has learned, by its `state_key`."""

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.true_divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_DECISIVE: dict[type, bool] = {ast.BitAnd: False, ast.BitOr: True}
"""The value of one operand that settles the result, whatever the other is."""


@frozen
class Evaluator:
    column: Callable[[str], Any]
    """Gives a column's values by its name."""
    states: States
    grammar: Grammar = Grammar.R

    def value(self, node: ast.expr) -> Any:
        match node:
            case Column():
                return self.column(node.id)
            case ast.Constant():
                return node.value
            case ast.List():
                return [self.value(item) for item in node.elts]
            case ast.BinOp():
                return self._operate(node.op, self.value(node.left), self.value(node.right))
            case ast.UnaryOp():
                return self._operate(node.op, self.value(node.operand))
            case ast.Compare(left, [ast.In()], [ast.List(choices)]):
                values = self.value(left)
                among = _is_among(values, [self.value(choice) for choice in choices if not is_na(choice)])
                return among | pd.isna(values) if any(map(is_na, choices)) else among
            case ast.Compare():
                return self._compare(node)
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _operate(self, op: ast.AST, *operands: Any) -> Any:
        if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](*map(_number, operands))
        truth = _LOGIC[type(op)](*map(_without_gaps, operands))
        unknown = self._unknown(*operands)
        if type(op) in _DECISIVE and np.any(unknown):
            for operand in operands:
                settles = ~self._unknown(operand) & (np.not_equal(operand, 0) == _DECISIVE[type(op)])
                unknown = unknown & ~settles
        return np.where(unknown, np.nan, truth) if np.any(unknown) else truth

    def _unknown(self, *operands: Any) -> Any:
        """Where some operand is missing, or not a number. As in R, 0/0 > 1 is then neither true nor false."""
        if self.grammar is Grammar.PYTHON:
            return np.False_
        return reduce(np.logical_or, map(pd.isna, operands), np.False_)

    def _compare(self, chain: ast.Compare) -> Any:
        sides = [self.value(side) for side in (chain.left, *chain.comparators)]
        links = [
            self._operate(op, _comparable(left, right), _comparable(right, left))
            for op, left, right in zip(chain.ops, sides, sides[1:], strict=False)
        ]
        return reduce(lambda one, other: self._operate(ast.BitAnd(), one, other), links)

    def _call(self, call: ast.Call) -> Any:
        name = str(called(call))
        if name == "I" or name in CATEGORY_WRAPPERS:
            return self.value(call.args[0])
        if name in STATEFUL:
            positional, named = options(call, self.states)
            data = _number(self.value(call.args[0]))
            return STATEFUL[name].apply(data, *positional, **named, _state=dict(self.states[state_key(call)]))
        given = [self.value(argument) for argument in call.args]
        if name in CONTRASTS:
            return CONTRASTS[name](*given, **{str(keyword.arg): self.value(keyword.value) for keyword in call.keywords})
        if name == "is.na":
            return ELEMENTWISE[name].compute(*given)
        if name == "where" and not all(map(_is_numeric, given[1:])):
            condition, *branches = given
            return np.where(self._unknown(condition), None, np.where(_number(condition), *map(_text, branches)))
        result = ELEMENTWISE[name].compute(*map(_number, given))
        return np.where(self._unknown(given[0]), np.nan, result) if name == "where" else result


def options(call: ast.Call, states: States) -> tuple[list[Any], dict[str, Any]]:
    """The constant arguments of a call, which are all but the first: those by position, and those by name."""

    def no_column(name: str) -> Any:
        raise InputError(f"In the formula, only the first argument of {called(call)} may use a column ({name!r}).")

    constant = Evaluator(no_column, states).value
    positional = [constant(node) for node in call.args[1:]]
    return positional, {str(keyword.arg): constant(keyword.value) for keyword in call.keywords}


def _is_numeric(value: Any) -> bool:
    return not isinstance(value, str | list) and np.asarray(value).dtype.kind in "biuf"


def _number(value: Any) -> Any:
    if not _is_numeric(value):
        raise TypeError("arithmetic on text")
    return np.asarray(value, dtype=np.float64)


def _text(value: Any) -> Any:
    """None where it is missing."""
    if not _is_numeric(value):
        return np.asarray(value, dtype=object)
    return pa.array(np.atleast_1d(_number(value)), from_pandas=True).cast(pa.string()).to_numpy(zero_copy_only=False)


def _without_gaps(value: Any) -> Any:
    """Missing text cannot be put in order. What stands in for it is never used."""
    is_text = isinstance(value, np.ndarray) and value.dtype == object
    return np.where(pd.isna(value), "", value) if is_text else value


def _comparable(side: Any, other: Any) -> Any:
    """A column of digits in a text file arrives as numbers, and must still equal '1'. So do dates."""
    if not (isinstance(side, str) and _is_numeric(other)):
        return side
    if (days := days_since_1970(side)) is not None:
        return days
    return float({"true": "1", "false": "0"}.get(side.casefold(), side))


def _is_among(values: Any, choices: list[Any]) -> Any:
    if not _is_numeric(values) and not isinstance(choices[0], str):
        raise TypeError("text among numbers")
    return np.isin(_without_gaps(values), [_comparable(choice, values) for choice in choices]) & ~pd.isna(values)
