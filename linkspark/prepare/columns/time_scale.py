"""Whether a formula's times are dates, which have no natural zero, or lengths of time. The two must not be confused."""

import ast
from collections.abc import Iterator, Mapping

from linkspark.errors import InputError
from linkspark.formula.expressions import Column, called, columns_in, days_since_1970, text_comparisons
from linkspark.formula.formula import Formula
from linkspark.prepare.columns.conversion import Conversion
from linkspark.read.source import Source

_KEEP_THE_SCALE = ("I", "as.Date", "floor", "ceil", "round", "minimum", "maximum", "clip", "where")


def origins_in(node: ast.expr, columns: Mapping[str, Conversion]) -> float | None:
    """By how many days the value would move if dates were counted from a day earlier: 1 for a date, 0 for a length.

    None where the formula does not tell, as a constant may be a date, and as.numeric says that days are meant.
    """
    match node:
        case Column():
            return float(columns[node.id].holds_dates) if node.id in columns else None
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            first, second = origins_in(left, columns), origins_in(right, columns)
            if first is None or second is None:
                return first if isinstance(op, ast.Add) and isinstance(right, ast.Constant) else None
            return first + second if isinstance(op, ast.Add) else first - second
        case ast.BinOp(left, ast.Mult() | ast.Div() as op, ast.Constant(int() | float() as factor)) if factor:
            origins = origins_in(left, columns)
            return origins and origins * (factor if isinstance(op, ast.Mult) else 1 / factor)
        case ast.Call(args=arguments) if called(node) in _KEEP_THE_SCALE:
            given = arguments[1:] if called(node) == "where" else arguments
            found = {origins_in(argument, columns) for argument in given} - {None}
            return found.pop() if len(found) == 1 else None
    return None


def check_dates(formula: Formula, columns: Mapping[str, Conversion], source: Source) -> list[str]:
    """Refuses what cannot be meant, and gives warnings."""
    response = formula.response
    assert response
    trees = [factor.tree for factor in (*response.parts.values(), *formula.factors.values(), *formula.offsets)]
    for tree in trees:
        _refuse_years_among_dates(tree, columns, source)
    return list(dict.fromkeys(warning for tree in trees for warning in _zone_warnings(tree, columns, source)))


def _refuse_years_among_dates(tree: ast.expr, columns: Mapping[str, Conversion], source: Source) -> None:
    for node in ast.walk(tree):
        sides = [side for side in ast.iter_child_nodes(node) if isinstance(side, Column) and side.id in columns]
        if isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.Sub):
            years = [side.id for side in sides if columns[side.id].request.column in source.years]
            if years and any(columns[side.id].holds_dates for side in sides):
                raise InputError(f"Column {years[0]!r} holds years, and cannot be set against a date. Make it a date.")


def _zone_warnings(tree: ast.expr, columns: Mapping[str, Conversion], source: Source) -> Iterator[str]:
    """Differences of instants are right in any zone, but their dates are not."""
    dated = [name for name, text, _ in text_comparisons(tree) if days_since_1970(text) is not None]
    for node in ast.walk(tree):
        if called(node) == "as.Date" or (isinstance(node, ast.Compare) and len(columns_in(node)) == 1):
            dated += columns_in(node)
    for name in dated:
        if name in columns:
            yield from source.zone_warnings(columns[name].request.column)
