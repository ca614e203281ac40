"""The expressions inside a formula, as trees that are checked to hold only columns, constants and listed functions."""

import ast
import copy
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime

from linkspark.errors import InputError, did_you_mean
from linkspark.formula import functions
from linkspark.formula.functions import CONTRASTS, FUNCTIONS
from linkspark.formula.grammar import Grammar, read, unsupported
from linkspark.formula.spelling import label
from linkspark.formula.transforms import STATEFUL
from linkspark.frozen import frozen

_MAX_NODES = 300
"""Trees are walked by recursion, and this keeps them within Python's stack."""
_MAX_SEQUENCE = 2_000
"""No model has more levels than this."""
_SECONDS_IN_A_DAY = 86_400
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd)
_LOGIC = (ast.BitAnd, ast.BitOr, ast.Invert)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_OPTION_WORDS = {"T": True, "F": False, "NULL": None, "Inf": math.inf, "inf": math.inf, "np.inf": math.inf}
"""Constants in a function's options, where no column can stand. Elsewhere T may well be a column of times."""
_NA_WORDS = ("NA", "NA_real_", "NA_integer_", "NA_character_", "np.nan")


class Column(ast.Name):
    """A reference to a column, however it was written."""


def parse(text: str, grammar: Grammar = Grammar.R) -> ast.expr:
    """A checked tree, in which every call has a listed name and every other name is a `Column`."""
    tree = read(text, grammar)
    if sum(not isinstance(node, ast.Constant) for node in ast.walk(tree)) > _MAX_NODES:
        raise InputError(f"One term of the formula has more than {_MAX_NODES} parts.")
    return _Checker(text, knows_na=grammar is Grammar.R).checked(tree, allowed=functions.OUTERMOST)


def _dotted(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute) and (head := _dotted(node.value)):
        return f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


@frozen
class _Checker:
    text: str
    in_option: bool = False
    knows_na: bool = False

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"In the formula's {self.text!r}, {cause}.")

    def checked(self, node: ast.expr, allowed: tuple[str, ...] = ()) -> ast.expr:
        """`allowed` are those of the outermost functions that may stand here."""
        match node:
            case ast.Constant(value=str(words)):
                return ast.Constant(label(words))
            case ast.Constant(value=int() | float() | None):
                return node
            case ast.Name() | ast.Attribute() if name := _dotted(node):
                return ast.Constant(_OPTION_WORDS[name]) if self.in_option and name in _OPTION_WORDS else Column(name)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC + _LOGIC:
                return ast.BinOp(self.checked(left), op, self.checked(right))
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC + _LOGIC:
                return ast.UnaryOp(op, self.checked(operand))
            case ast.Compare(left, [ast.In()], [choices]):
                return ast.Compare(self.checked(left), [ast.In()], [self._choices(choices)])
            case ast.Compare(left, ops, rest) if all(isinstance(op, _COMPARISONS) for op in ops):
                return ast.Compare(self.checked(left), ops, [self.checked(side) for side in rest])
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return Column(name)
            case ast.Call(ast.Name("as.Date"), [ast.Constant(str(date))], []):
                if (days := days_since_1970(date)) is None:
                    raise self._refusal("a date must be written as YYYY-MM-DD")
                return ast.Constant(days)
            case ast.Call():
                return self._call(node, allowed)
        raise unsupported(self.text)

    def _call(self, call: ast.Call, allowed: tuple[str, ...]) -> ast.expr:
        name = self._function_name(call)
        if name in functions.OUTERMOST and name not in allowed:
            raise self._refusal(f"{name}() must be outermost")
        if name == "Surv":
            call = ast.Call(call.func, self._survival_arguments(call), [])
        if name == "where":
            call = ast.Call(call.func, self._branches(call), [])
        exact = functions.exact_arguments(name, len(call.args))
        data_count = 0 if name in CONTRASTS else exact or 1
        if exact and call.keywords and not call.args:
            raise self._refusal(f"{name} takes no named argument. To compare, write ==")
        if len(call.args) < data_count or (exact and len(call.args) + len(call.keywords) > exact):
            raise self._refusal(f"{name} has the wrong number of arguments")

        inner = functions.CATEGORY_MAKERS if name in (*functions.CATEGORY_WRAPPERS, "strata") else ()
        data = [self.checked(node, inner) for node in call.args[:data_count]]
        options = [self._option(node, name) for node in call.args[data_count:]]
        keywords = [self._keyword(keyword, name) for keyword in call.keywords]
        if len({keyword.arg for keyword in keywords}) < len(keywords):
            raise self._refusal(f"{name} has an argument twice")
        return ast.Call(ast.Name(name), data + options, keywords)

    def _matched(self, call: ast.Call, function: str, names: tuple[str, ...]) -> dict[str, ast.expr]:
        """As R matches arguments: by name, and the others to the names that are left, in order."""
        given = {str(keyword.arg): keyword.value for keyword in call.keywords}
        if len(given) < len(call.keywords) or not given.keys() <= set(names):
            raise self._refusal(f"{function} takes {', '.join(names)}, each once. To compare, write ==")
        left = [name for name in names if name not in given]
        if len(call.args) > len(left):
            raise self._refusal(f"{function} has the wrong number of arguments")
        given |= zip(left, call.args, strict=False)
        return {name: given[name] for name in names if name in given}

    def _branches(self, call: ast.Call) -> list[ast.expr]:
        given = list(self._matched(call, "ifelse", ("test", "yes", "no")).values())
        return [*given[:1], *map(self._or_na, given[1:])]

    def _or_na(self, node: ast.expr) -> ast.expr:
        """NA is a missing value as a branch of ifelse, and in the list of %in%. Elsewhere it may well be a column."""
        return ast.Constant(math.nan) if self.knows_na and _dotted(node) in _NA_WORDS else node

    def _survival_arguments(self, call: ast.Call) -> list[ast.expr]:
        """The time and the event, after the entry if there is one."""
        given = self._matched(call, "Surv", ("time", "time2", "event", "type", "origin"))
        kind, origin = given.pop("type", None), given.pop("origin", None)
        if "time" not in given:
            raise self._refusal("Surv needs a time")
        own_kind = "counting" if len(given) == 3 else "right"
        if kind and _texts(kind) != [own_kind]:
            raise self._refusal(
                "Surv takes type='right' with a time and an event, or type='counting' with an entry as well. Left "
                "censoring, interval censoring and several states are not supported"
            )
        if len(given) == 1:  # Every row that has a time has the event.
            given["event"] = is_known(given["time"])
        *times, event = given.values()
        return [*(ast.BinOp(time, ast.Sub(), origin) if origin else time for time in times), event]

    def _function_name(self, call: ast.Call) -> str:
        name = re.sub(r"^(np|numpy)\.", "", _dotted(call.func) or "that")
        if name in ("c", "seq"):
            raise self._refusal(
                "a list stands where one value is needed. To test for several values, write I(g %in% c(1, 2)); "
                "for a category, C(g)"
            )
        if name not in FUNCTIONS or name == "Q":
            raise InputError(
                f"A formula may not call {name!r}.{did_you_mean(name, FUNCTIONS)} It may call: {', '.join(FUNCTIONS)}."
            )
        return functions.SYNONYMS.get(name, name)

    def _keyword(self, keyword: ast.keyword, function: str) -> ast.keyword:
        if keyword.arg is None or keyword.arg.startswith(("_", ".")):
            raise self._refusal(f"{function} has an argument that it does not take")
        # R's Boundary.knots is boundary_knots.
        return ast.keyword(keyword.arg.lower().replace(".", "_"), self._option(keyword.value, function))

    def _option(self, node: ast.expr, function: str = "") -> ast.expr:
        """Only options may be lists, so that no arithmetic can broadcast to a matrix."""
        if function == "C" and _dotted(node) in CONTRASTS:
            node = ast.Call(node, [], [])
        if isinstance(node, ast.List | ast.Tuple) or called(node) in ("c", "seq"):
            return ast.List(self._items(node))
        return _Checker(self.text, in_option=True).checked(node)

    def _items(self, node: ast.expr) -> list[ast.expr]:
        """Lists within lists are joined, as in R's c(0, 5:9)."""
        match node:
            case ast.List(parts) | ast.Tuple(parts) | ast.Call(ast.Name("c"), parts, []):
                items = []
                for part in parts:
                    items += self._items(part)
                    if len(items) > _MAX_SEQUENCE:
                        raise self._refusal(f"a list has more than {_MAX_SEQUENCE:,} values")
                return items
            case ast.Call(ast.Name("seq")):
                return [ast.Constant(number) for number in self._sequence(node)]
        return [_Checker(self.text, in_option=True).checked(node)]

    def _sequence(self, call: ast.Call) -> list[float]:
        try:
            named = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
            start = [named.pop("from")] if "from" in named else []
            return _seq(*start, *map(ast.literal_eval, call.args), **named)
        except (TypeError, ValueError, ArithmeticError):
            raise self._refusal(
                f"a range must be from:to or seq(from, to, by), in plain numbers, and of up to {_MAX_SEQUENCE:,} values"
            ) from None

    def _choices(self, node: ast.expr) -> ast.List:
        """What stands to the right of %in%."""
        choices = ast.List([self._or_na(item) for item in self._items(node)])
        kinds = {bool(_texts(choice)) for choice in choices.elts if not is_na(choice)}
        if columns_in(choices) or len(kinds) != 1:
            raise self._refusal("%in% needs a list of numbers or a list of quoted text, such as c('a', 'b')")
        return choices


def _seq(start: float, to: float, by: float | None = None) -> list[float]:
    if by is None:
        by = 1 if to >= start else -1
    steps = math.floor((to - start) / by + 1e-10)  # R's allowance for rounding, so that seq(0, 0.3, 0.1) ends at 0.3.
    if not 0 <= steps < _MAX_SEQUENCE:
        raise ValueError
    short_of_the_end = min if by > 0 else max
    return [short_of_the_end(start + step * by, to) for step in range(steps + 1)]


def called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def is_na(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, float) and math.isnan(node.value)


def is_known(node: ast.expr) -> ast.expr:
    """True wherever it has a value, and elsewhere missing."""
    return ast.Compare(node, [ast.Eq()], [node])


def columns_in(node: ast.AST) -> list[str]:
    return list(dict.fromkeys(part.id for part in ast.walk(node) if isinstance(part, Column)))


def days_since_1970(text: str) -> float | None:
    """What a column of dates holds for a date written as YYYY-MM-DD, with or without a time."""
    if not re.match(r"\d{4}-\d\d-\d\d", text):
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / _SECONDS_IN_A_DAY


def _texts(node: ast.expr) -> list[str]:
    items = node.elts if isinstance(node, ast.List) else [node]
    return [item.value for item in items if isinstance(item, ast.Constant) and isinstance(item.value, str)]


def text_comparisons(node: ast.AST) -> Iterator[tuple[str, str, bool]]:
    """Each column that is compared with text, that text, and whether the test is for equality or for order."""
    for part in ast.walk(node):
        if not isinstance(part, ast.Compare):
            continue
        for op, left, right in zip(part.ops, [part.left, *part.comparators], part.comparators, strict=False):
            for one, other in ((left, right), (right, left)):
                if isinstance(one, Column):
                    yield from ((one.id, text, isinstance(op, ast.Eq | ast.NotEq | ast.In)) for text in _texts(other))


def text_columns_in(node: ast.AST) -> set[str]:
    """The columns to be read as labels. One that is tested for coming before or after a date is read as dates."""
    return {name for name, text, equality in text_comparisons(node) if equality or days_since_1970(text) is None}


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
    """The name under which a model file holds what this call has learned."""
    return source_text(call)


def source_text(node: ast.expr) -> str:
    return ast.unparse(_AsNames().visit(copy.deepcopy(node)))
