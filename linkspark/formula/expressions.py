"""The expressions inside a formula, checked against a short list and evaluated without `eval`.

Formulas are stored in model files, so nothing here may reach beyond the columns and these functions.
"""

import ast
import copy
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from linkspark.errors import InputError, did_you_mean
from linkspark.formula.spelling import label
from linkspark.formula.transforms import SEVERAL_COLUMNS, STATEFUL

_ELEMENTWISE = "log log2 log10 log1p exp exp2 expm1 sqrt abs square sin cos tan tanh floor ceil sign".split()  # noqa: SIM905
_NUMPY: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _ELEMENTWISE} | {
    "minimum": np.minimum,
    "maximum": np.maximum,
    "power": np.float_power,
    "where": np.where,
    "clip": np.clip,
}
# NumPy takes one argument more as an array to overwrite.
_ARITY = dict.fromkeys(_ELEMENTWISE, 1) | {"minimum": 2, "maximum": 2, "power": 2, "where": 3, "clip": 3}
_CODINGS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
CONTRASTS = {f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CODINGS} | {
    name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
}
FUNCTIONS = sorted(["C", "I", "Q", *_NUMPY, *STATEFUL, *CONTRASTS])

_OPERATORS: dict[type, Callable[..., Any]] = {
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
_MAX_NODES = 300
States = Mapping[str, dict[str, Any]]
Columns = Callable[[str], Any]


class Column(ast.Name):
    """A reference to a column, however it was written."""


def parse(text: str) -> ast.expr:
    """A checked tree, in which every call has a listed name and every other name is a `Column`."""
    quoted = re.sub(r"`([^`]*)`", lambda found: f"Q({found[1]!r})", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(quoted.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"Cannot read {text!r} in the formula.") from None
    if sum(not isinstance(node, ast.Constant) for node in ast.walk(tree)) > _MAX_NODES:
        raise InputError(f"One term of the formula has more than {_MAX_NODES} parts.")
    return _checked(tree, text, outermost=True)


def _dotted(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute) and (head := _dotted(node.value)):
        return f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _checked(node: ast.expr, text: str, outermost: bool = False) -> ast.expr:
    match node:
        case ast.Constant(value=str(words)):
            return ast.Constant(label(words))
        case ast.Constant(value=int() | float() | None):
            return node
        case ast.Name() | ast.Attribute() if name := _dotted(node):
            return Column(name)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS | _LOGIC:
            return ast.BinOp(_checked(left, text), op, _checked(right, text))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS | _LOGIC:
            return ast.UnaryOp(op, _checked(operand, text))
        case ast.Compare(left, ops, rest) if all(type(op) in _LOGIC for op in ops):
            return ast.Compare(_checked(left, text), ops, [_checked(item, text) for item in rest])
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return Column(name)
        case ast.Call():
            return _checked_call(node, text, outermost)
    raise InputError(f"The formula's {text!r} uses more than columns, numbers, arithmetic and listed functions.")


def _checked_call(call: ast.Call, text: str, outermost: bool) -> ast.expr:
    name = re.sub(r"^(np|numpy)\.", "", _dotted(call.func) or "that")
    if name not in FUNCTIONS or name == "Q":
        raise InputError(
            f"A formula may not call {name!r}.{did_you_mean(name, FUNCTIONS)} It may call: {', '.join(FUNCTIONS)}."
        )
    arity = 1 if name == "I" else _ARITY.get(name)
    if (arity and (len(call.args) != arity or call.keywords)) or (not call.args and name not in CONTRASTS):
        raise InputError(f"In the formula's {text!r}, {name} has the wrong number of arguments.")
    if name in ("C", *SEVERAL_COLUMNS) and not outermost:
        raise InputError(f"In the formula's {text!r}, {name}() must be outermost.")
    if any(keyword.arg is None or keyword.arg.startswith("_") for keyword in call.keywords):
        raise InputError(f"In the formula's {text!r}, {name} has an argument that it does not take.")

    def setting(node: ast.expr) -> ast.expr:
        """Only these may be lists, so that no arithmetic can broadcast to a matrix."""
        if isinstance(node, ast.List | ast.Tuple):
            return ast.List([_checked(item, text) for item in node.elts])
        if name == "C" and _dotted(node) in CONTRASTS:
            node = ast.Call(node, [], [])
        return _checked(node, text)

    data = 0 if name in CONTRASTS else arity or 1
    given = [_checked(node, text) for node in call.args[:data]] + [setting(node) for node in call.args[data:]]
    return ast.Call(ast.Name(name), given, [ast.keyword(k.arg, setting(k.value)) for k in call.keywords])


def called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def columns_in(node: ast.AST) -> list[str]:
    return list(dict.fromkeys(part.id for part in ast.walk(node) if isinstance(part, Column)))


def text_columns_in(node: ast.AST) -> set[str]:
    """Columns that are compared with text."""
    comparisons = [[part.left, *part.comparators] for part in ast.walk(node) if isinstance(part, ast.Compare)]
    with_text = [c for c in comparisons if any(isinstance(getattr(side, "value", None), str) for side in c)]
    return {side.id for sides in with_text for side in sides if isinstance(side, Column)}


def stateful_calls(node: ast.AST) -> Iterator[ast.Call]:
    """Inner calls first, which is the order in which their states must be learned."""
    for child in ast.iter_child_nodes(node):
        yield from stateful_calls(child)
    if isinstance(node, ast.Call) and called(node) in STATEFUL:
        yield node


class _AsNames(ast.NodeTransformer):
    """`ast.unparse` goes by class names, and would write nothing for a `Column`."""

    def visit_Column(self, node: Column) -> ast.Name:
        return ast.Name(node.id if node.id.isidentifier() else f"Q({node.id!r})")


def state_key(call: ast.Call) -> str:
    return ast.unparse(_AsNames().visit(copy.deepcopy(call)))


def arguments(call: ast.Call, states: States) -> tuple[list[Any], dict[str, Any]]:
    """The constant arguments of a call: all but the first."""

    def no_columns(name: str) -> Any:
        raise InputError(f"In the formula, only the first argument of {called(call)} may use a column ({name!r}).")

    rest = [evaluate(node, no_columns, states) for node in call.args[1:]]
    return rest, {str(keyword.arg): evaluate(keyword.value, no_columns, states) for keyword in call.keywords}


def _number(value: Any) -> Any:
    if isinstance(value, str | list) or np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("arithmetic on text")
    return np.asarray(value, dtype=np.float64)


def _comparable(side: Any, other: Any) -> Any:
    """A column of digits in a text file arrives as numbers, and must still equal '1'."""
    if not isinstance(side, str) or np.asarray(other).dtype.kind not in "biuf":
        return side
    return float({"true": "1", "false": "0"}.get(side.casefold(), side))


def evaluate(node: ast.expr, columns: Columns, states: States) -> Any:
    def value(part: ast.expr) -> Any:
        return evaluate(part, columns, states)

    def apply(op: ast.AST, *operands: Any) -> Any:
        return _LOGIC[type(op)](*operands) if type(op) in _LOGIC else _OPERATORS[type(op)](*map(_number, operands))

    match node:
        case Column():
            return columns(node.id)
        case ast.Constant():
            return node.value
        case ast.List():
            return [value(item) for item in node.elts]
        case ast.BinOp():
            return apply(node.op, value(node.left), value(node.right))
        case ast.UnaryOp():
            return apply(node.op, value(node.operand))
        case ast.Compare():
            sides = [value(side) for side in (node.left, *node.comparators)]
            lefts, rights = map(_comparable, sides, sides[1:]), map(_comparable, sides[1:], sides)
            return reduce(np.logical_and, map(apply, node.ops, lefts, rights))
    assert isinstance(node, ast.Call)
    name = str(called(node))
    if name in ("C", "I"):
        return value(node.args[0])
    if name in STATEFUL:
        rest, keywords = arguments(node, states)
        data = _number(value(node.args[0]))
        state = dict(states[state_key(node)])
        if state.get("constraints"):
            state["constraints"] = np.array(state["constraints"], dtype=np.float64)
        return TRANSFORMS[name](data, *rest, **keywords, _state=state)
    if name in CONTRASTS:
        return CONTRASTS[name](*map(value, node.args), **{str(k.arg): value(k.value) for k in node.keywords})
    return _NUMPY[name](*(_number(value(part)) for part in node.args))
