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
    checks = (_scale_warnings, _zone_warnings)
    return list(dict.fromkeys(found for tree in trees for check in checks for found in check(tree, columns, source)))


def _scale_warnings(tree: ast.expr, columns: Mapping[str, Conversion], source: Source) -> Iterator[str]:
    """Where a plain number is set against a date. Nothing marks a spreadsheet's serial numbers as dates."""
    for node in ast.walk(tree):
        if not (isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.Sub)):
            continue
        sides = [
            columns[side.id] for side in ast.iter_child_nodes(node) if isinstance(side, Column) and side.id in columns
        ]
        dated = [side.request.column for side in sides if side.holds_dates]
        plain = [
            side.request.column for side in sides if side.is_number and not (side.holds_dates or side.holds_durations)
        ]
        if dated and plain and plain[0] in source.years:
            raise InputError(f"Column {plain[0]!r} holds years, and cannot be set against a date. Make it a date.")
        if dated and plain:
            yield (
                f"Column {dated[0]!r} holds dates, counted in days since 1970, but {plain[0]!r} holds plain numbers. "
                "If those are dates too, they have another origin: store them as dates, or set date_format."
            )


def _zone_warnings(tree: ast.expr, columns: Mapping[str, Conversion], source: Source) -> Iterator[str]:
    """Differences of instants are right in any zone, but their dates are not."""
    dated = [name for name, text, _ in text_comparisons(tree) if days_since_1970(text) is not None]
    for node in ast.walk(tree):
        if called(node) == "as.Date" or (isinstance(node, ast.Compare) and len(columns_in(node)) == 1):
            dated += columns_in(node)
    for name in dated:
        if name in columns:
            yield from source.zone_warnings(columns[name].request.column)
