"""What an expression's tree tells before any row is seen: the type of its values, and the columns that it needs."""

import ast
from collections.abc import Collection, Iterator

from linkspark.formula.expressions import Column, called, columns_in, is_na, stateful_calls


def operands(node: ast.expr) -> list[ast.expr]:
    """What it is computed from. A function's name and its named options are not among them."""
    if isinstance(node, ast.Call):
        return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _sources(node: ast.expr) -> Iterator[ast.expr]:
    """The parts whose values it passes on as they are."""
    if called(node) not in ("I", "where"):
        yield node
        return
    for branch in operands(node)[-2:]:
        yield from _sources(branch)


def _is_and_or(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def is_logical(node: ast.expr, logical_columns: Collection[str]) -> bool:
    def is_truth(source: ast.expr) -> bool:
        match source:
            case Column():
                return source.id in logical_columns
            case ast.Compare() | ast.UnaryOp(ast.Invert()) | ast.Constant(bool()):
                return True
        return _is_and_or(source) or is_na(source) or called(source) == "is.na"

    return all(map(is_truth, _sources(node)))


def gives_text(node: ast.expr) -> bool:
    """As ifelse(age > 65, 'old', 'young') does."""
    return any(isinstance(source, ast.Constant) and isinstance(source.value, str) for source in _sources(node))


def text_branches(node: ast.expr) -> set[str]:
    """The columns that stand opposite text, as brand does in ifelse(smoker == 1, brand, 'none')."""
    choices = [part for part in ast.walk(node) if isinstance(part, ast.Call) and gives_text(part)]
    return {source.id for choice in choices for source in _sources(choice) if isinstance(source, Column)}


def passed_on(node: ast.expr) -> set[str]:
    """The columns that ifelse only chooses among, as in ifelse(moved, new, old). They may be numbers or text."""
    sources = [source for source in _sources(node) if not is_na(source)]
    if len(sources) < 2 or not all(isinstance(source, Column) for source in sources):
        return set()
    others = {part.id for part in ast.walk(node) if isinstance(part, Column) and part not in sources}
    return set(columns_in(node)) - others


def only_tested_for_gaps(node: ast.expr) -> set[str]:
    """The columns that stand nowhere but alone in is.na, and so may be of any type."""
    tested = [part.args[0] for part in ast.walk(node) if isinstance(part, ast.Call) and called(part) == "is.na"]
    others = {part.id for part in ast.walk(node) if isinstance(part, Column) and part not in tested}
    return set(columns_in(node)) - others


def is_choice(node: ast.expr) -> bool:
    """Whether it is an ifelse whose branch is known before anything has been learned from the file."""
    return called(node) == "where" and not any(stateful_calls(operands(node)[0]))


def needed_columns(node: ast.expr) -> set[str]:
    """Those without which it never has a value. FALSE & NA is false, and ifelse needs only the branch it takes."""
    if isinstance(node, Column):
        return {node.id}
    needs = [needed_columns(operand) for operand in operands(node)]
    if is_choice(node):
        return needs[0] | (needs[1] & needs[2])
    if not any(stateful_calls(node)):
        match node:
            case ast.Call(ast.Name("is.na")) | ast.Compare(ops=[ast.In()]):
                return set()
            case ast.Compare():  # A chain is its comparisons joined by &.
                return set.intersection(*map(set.union, needs, needs[1:]))
        if _is_and_or(node):
            return needs[0] & needs[1]
    return set().union(*needs)


def members_tested(node: ast.expr) -> list[str]:
    """The columns to the left of %in%, where a missing value gives false."""
    tests = [part for part in ast.walk(node) if isinstance(part, ast.Compare) and isinstance(part.ops[0], ast.In)]
    unlisted = [test for test in tests if not any(map(is_na, operands(test.comparators[0])))]
    return [name for test in unlisted for name in sorted(needed_columns(test.left))]
