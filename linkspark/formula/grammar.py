"""Reading the text of one expression into a tree, with R's operators and their precedence.

Python's parser cannot be used: it binds `&` tighter than `>`, reads `^` as exclusive or, and has no `%in%`.
The tree is made of Python's nodes all the same, and nothing is checked here but the syntax.
"""

import ast
import re
import unicodedata
import warnings
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from linkspark.errors import InputError


class Grammar(IntEnum):
    """How a formula is read. A stored model records its own, so that it predicts what it was fitted with."""

    PYTHON = 1
    """Only for stored models that record none."""
    R_EXPRESSIONS = 2
    """Only for stored models. Terms are formulaic's, a logical is a number, and a row needs every column."""
    R = 3


class _Binding(IntEnum):
    """How tightly an operator holds its operands, loosest first."""

    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    SUM = 5
    PRODUCT = 6
    PERCENT = 7
    RANGE = 8
    SIGN = 9
    POWER = 10


_COMPARISONS = {"==": ast.Eq, "!=": ast.NotEq, "<": ast.Lt, "<=": ast.LtE, ">": ast.Gt, ">=": ast.GtE}
_BINARY: dict[str, tuple[_Binding, type[ast.operator]]] = {
    "|": (_Binding.OR, ast.BitOr),
    "&": (_Binding.AND, ast.BitAnd),
    "+": (_Binding.SUM, ast.Add),
    "-": (_Binding.SUM, ast.Sub),
    "*": (_Binding.PRODUCT, ast.Mult),
    "/": (_Binding.PRODUCT, ast.Div),
    "//": (_Binding.PRODUCT, ast.FloorDiv),
    "%": (_Binding.PRODUCT, ast.Mod),
    "%%": (_Binding.PERCENT, ast.Mod),
    "%/%": (_Binding.PERCENT, ast.FloorDiv),
    "^": (_Binding.POWER, ast.Pow),
    "**": (_Binding.POWER, ast.Pow),
}
_BINDINGS = {
    **{sign: binding for sign, (binding, _) in _BINARY.items()},
    **dict.fromkeys(_COMPARISONS, _Binding.COMPARISON),
    "%in%": _Binding.PERCENT,
    ":": _Binding.RANGE,
}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "None": None}

QUOTED_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
QUOTED_NAME = r"`[^`]*`"
_TOKEN = re.compile(
    rf"(?P<text>[rRuU]?(?:{QUOTED_TEXT}))"
    rf"|(?P<quoted_name>{QUOTED_NAME})"
    r"|(?P<number>0[xob]\w+|(?:[0-9][0-9_]*\.?|\.[0-9])[0-9_]*(?:[eE][-+]?[0-9]+)?L?)"
    r"|(?P<name>(?:[\w.]|[^\s\x00-\x7f])+)"
    r"|(?P<sign>%in%|%/%|%%|\*\*|//|[=!<>]=|\S)"
)


class _Token(NamedTuple):
    kind: str
    text: str


_END = _Token("end", "")


def read(text: str, grammar: Grammar) -> ast.expr:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _read_as_python(text) if grammar is Grammar.PYTHON else _Reader(text).whole()
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"Cannot read {text!r} in the formula.") from None


def unsupported(text: str) -> InputError:
    return InputError(f"The formula's {text!r} uses more than columns, numbers, arithmetic and listed functions.")


def evenly_spaced(text: str) -> str:
    """One spelling of a readable expression, which keeps its brackets."""
    words, after_operand = [], False
    for kind, word in _tokens(text):
        if kind == "text":
            words.append(repr(ast.literal_eval(word)))
        elif after_operand and word in _BINDINGS and word != ":":
            words.append(f" {word} ")
        else:
            words.append(", " if word == "," else word)
        after_operand = kind != "sign" or word in (")", "]")
    return "".join(words)


def _read_as_python(text: str) -> ast.expr:
    without_backticks = re.sub(QUOTED_NAME, lambda found: f"Q({found[0][1:-1]!r})", text)
    return ast.parse(without_backticks.strip(), mode="eval").body


def _tokens(text: str) -> Iterator[_Token]:
    return (_Token(str(found.lastgroup), found[0]) for found in _TOKEN.finditer(text))


def _name(word: str) -> ast.Name:
    if not word.replace(".", "_").isidentifier():
        raise SyntaxError
    return ast.Name(unicodedata.normalize("NFKC", word), ast.Load())


class _Reader:
    """Precedence climbing: an operand takes in the operators after it for as long as they bind tightly enough."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [*_tokens(text), _END, _END]
        self._position = 0

    def whole(self) -> ast.expr:
        tree = self._expression()
        self._expect(_END.text)
        return tree

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens[self._position + ahead].text

    def _take(self) -> _Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def _expect(self, sign: str) -> None:
        found = self._take().text
        if found == sign:
            return
        if found == "=":
            raise InputError(f"Cannot read {self._text!r} in the formula. To compare, write ==.")
        raise unsupported(self._text) if found in ("[", "(", "$") else SyntaxError

    def _expression(self, loosest: int = _Binding.OR) -> ast.expr:
        return self._extended(self._operand(loosest), loosest)

    def _extended(self, left: ast.expr, loosest: int) -> ast.expr:
        while (binding := _BINDINGS.get(self._peek(), 0)) >= loosest:
            if binding == _Binding.COMPARISON:
                left = self._comparison(left)
                continue
            sign = self._take().text
            # Powers group from the right, and all else from the left.
            right = self._expression(binding if binding == _Binding.POWER else binding + 1)
            if sign == "%in%":
                left = ast.Compare(left, [ast.In()], [right])
            elif sign == ":":
                left = ast.Call(_name("seq"), [left, right], [])
            else:
                left = ast.BinOp(left, _BINARY[sign][1](), right)
        return left

    def _comparison(self, left: ast.expr) -> ast.expr:
        """It may be a chain, as in 18 <= age < 65."""
        chain = ast.Compare(left, [], [])
        while self._peek() in _COMPARISONS:
            chain.ops.append(_COMPARISONS[self._take().text]())
            chain.comparators.append(self._expression(_Binding.SUM))
        return chain

    def _operand(self, loosest: int) -> ast.expr:
        kind, word = self._take()
        if kind in ("text", "number"):
            return ast.Constant(ast.literal_eval(word.removesuffix("L")))
        if kind == "quoted_name":
            return ast.Call(_name("Q"), [ast.Constant(word[1:-1])], [])
        if word in _CONSTANTS:
            return ast.Constant(_CONSTANTS[word])
        if kind == "name":
            return self._call(word) if self._peek() == "(" else _name(word)
        if word == "(":
            return self._bracketed()
        if word == "[":
            return ast.List([self._expression() for _ in self._items("]")], ast.Load())
        return self._prefixed(word, loosest)

    def _prefixed(self, sign: str, loosest: int) -> ast.expr:
        if sign == "!":
            return ast.UnaryOp(ast.Invert(), self._expression(_Binding.NOT))
        if sign not in ("+", "-", "~"):
            raise SyntaxError
        operand = self._expression(_Binding.SIGN)
        if sign != "~":
            return ast.UnaryOp(ast.USub() if sign == "-" else ast.UAdd(), operand)
        # NumPy's "not" is a sign in arithmetic, but nobody who writes ~age > 65 means (~age) > 65.
        if self._peek() in (*_COMPARISONS, "%in%") and loosest <= _Binding.COMPARISON:
            operand = self._extended(operand, _Binding.NOT)
        return ast.UnaryOp(ast.Invert(), operand)

    def _bracketed(self) -> ast.expr:
        first = self._expression()
        if self._peek() != ",":
            self._expect(")")
            return first
        self._take()
        return ast.Tuple([first, *(self._expression() for _ in self._items(")"))], ast.Load())

    def _call(self, function: str) -> ast.expr:
        call = ast.Call(_name(function), [], [])
        self._expect("(")
        for _ in self._items(")"):
            if self._peek() and self._peek(1) == "=":
                keyword = _name(self._take().text).id
                self._take()
                call.keywords.append(ast.keyword(keyword, self._expression()))
            else:
                call.args.append(self._expression())
        return call

    def _items(self, closing: str) -> Iterator[None]:
        """Pauses before each item between commas, for the caller to read it."""
        while self._peek() != closing:
            yield
            if self._peek() != ",":
                break
            self._take()
        self._expect(closing)
