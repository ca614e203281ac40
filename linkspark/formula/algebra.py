"""Two looks at the tree of a formula's operators: would it expand too far, and does any part of it do nothing?"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from formulaic.parser.types import Token

from linkspark.errors import InputError

MAX_COLUMNS = 2_000
"""Each task holds a few matrices of this side, at 32 MB each."""
MAX_ORDER = 10
TOO_MANY = f"The formula expands to too many terms. The limit is {MAX_COLUMNS:,} columns."
_MAX_PRODUCTS = 25 * MAX_COLUMNS
"""Before duplicates are merged. formulaic makes this many in about a second."""
_COST_OF_COPYING = 0.01
"""Adding copies terms, which costs far less than making them."""
_POWERS = ("**", "^")

_Term = frozenset[str]


def _operands(node: Any) -> list[Any]:
    return list(getattr(node, "args", []))


def _operands_first(tree: Any) -> list[Any]:
    """Every node, after those below it. There is no recursion, since a long sum is a deep tree."""
    nodes = [tree]
    for node in nodes:
        nodes += _operands(node)
    return nodes[::-1]


def _order(power: Any) -> int:
    exponent = power.args[1].token if isinstance(power.args[1], Token) else ""
    if exponent not in map(str, range(1, MAX_ORDER + 1)):
        raise InputError(f"A power of terms must be a whole number from 1 to {MAX_ORDER}. Or write I(x**p).")
    return int(exponent)


def refuse_explosion(tree: Any) -> None:
    """formulaic expands products and powers before anyone can count the terms, which can take for ever."""
    counts: dict[int, int] = {}
    work = 0.0
    for node in _operands_first(tree):
        sizes = [counts[id(operand)] for operand in _operands(node)]
        symbol = node.operator.symbol if sizes else ""
        if symbol in _POWERS:
            count = sizes[0] ** _order(node)
        elif symbol == "*":
            count = math.prod(sizes) + sum(sizes)
        elif symbol == ":":
            count = math.prod(sizes)
        else:
            count = sum(sizes) or 1
        counts[id(node)] = count
        work += count * _COST_OF_COPYING if symbol in ("+", "-", "~") else count
        if count > _MAX_PRODUCTS or work > 2 * _MAX_PRODUCTS:
            raise InputError(TOO_MANY)


@dataclass
class IdleParts:
    """Operators that look like arithmetic and change no term, as in x + x^2, x:x, 1/x or x - z."""

    names: Mapping[str, str]
    """Of the placeholders."""
    warnings: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    """The placeholders that follow a minus sign."""
    divided: list[str] = field(default_factory=list)
    """The names that stand alone before a /, which nests and does not divide."""

    @classmethod
    def of(cls, tree: Any, names: Mapping[str, str]) -> "IdleParts":
        found = cls(names)
        expanded: dict[int, set[_Term]] = {}

        def terms_of(node: Any) -> set[_Term]:
            """But for the intercept."""
            if _operands(node):
                return expanded.pop(id(node))
            return {frozenset([node.token])} if node.token in names else set()

        for node in filter(_operands, _operands_first(tree)):
            expanded[id(node)] = found._expanded(node, [terms_of(operand) for operand in _operands(node)])
        found._note_repeats(tree)
        return found

    def _expanded(self, node: Any, operands: list[set[_Term]]) -> set[_Term]:
        symbol = node.operator.symbol
        left, right = operands if len(operands) == 2 else (set(), operands[0])
        self._check_numbers(node)
        if symbol == "/" and isinstance(node.args[0], Token) and left:
            self.divided.append(self._written(left))
        if symbol == "-":
            return self._difference(left, right)
        if symbol in _POWERS:
            return self._power(left, _order(node), symbol)
        if symbol in (":", "*", "/", "in"):
            return self._product(left, right, symbol)
        return left | right

    def _check_numbers(self, node: Any) -> None:
        """formulaic reads 1/x and x - 5 as x."""
        symbol = node.operator.symbol
        words = [operand.token for operand in _operands(node) if isinstance(operand, Token)]
        for number in (word for word in words if word not in self.names):
            if symbol in ("*", "/", ":") or (symbol == "-" and number != "1"):
                self.warnings.append(
                    f"In the formula, {symbol} with the number {number} does no arithmetic. Put it inside I(), "
                    "as in I(1 / x) or I(x - 5)."
                )

    def _difference(self, left: set[_Term], right: set[_Term]) -> set[_Term]:
        self.removed += [placeholder for term in right for placeholder in term]
        if right and not left & right:
            self.warnings.append(
                f"In the formula, subtracting {self._written(right)} does nothing, as no such term comes before it. "
                "For a difference, write I(a - b)."
            )
        return left - right

    def _power(self, base: set[_Term], order: int, symbol: str) -> set[_Term]:
        terms = base
        for _ in range(order - 1):
            terms = _crossed(terms, base)
        if base and terms == base:
            written = self._written(base)
            self.warnings.append(
                f"In the formula, {written}{symbol}{order} is just {written}, since {symbol} crosses terms. "
                f"For a power, write I({written.replace(':', '*')}{symbol}{order})."
            )
        return terms

    def _product(self, left: set[_Term], right: set[_Term], symbol: str) -> set[_Term]:
        if symbol == "in":
            left, right = right, left
        if symbol == ":":
            terms = _crossed(left, right)
        elif symbol == "*":
            terms = left | right | _crossed(left, right)
        else:
            terms = left | _crossed({frozenset().union(*left)}, right)
        if left and right and terms in (left, right):
            repeated = self._written(right if terms == left else left)
            self.warnings.append(
                f"In the formula, crossing {repeated} with itself does nothing. For a square, write I(x^2)."
            )
        return terms

    def _note_repeats(self, tree: Any) -> None:
        """Only x + x, which is likely a slip for another column. a + b + a*b is a common way to write a*b."""
        summands, seen = [tree], set()
        for node in summands:
            if _operands(node):
                summands += _operands(node) if node.operator.symbol in ("+", "~") else []
            elif (name := self.names.get(getattr(node, "token", ""))) in seen:
                self.warnings.append(f"In the formula, {name} is added twice, and counts once.")
            elif name:
                seen.add(name)

    def _written(self, terms: set[_Term]) -> str:
        written = sorted(":".join(sorted(self.names[placeholder] for placeholder in term)) for term in terms)
        bare = len(terms) == 1 and all(len(term) == 1 for term in terms)
        return written[0] if bare else f"({' + '.join(written)})"


def _crossed(left: set[_Term], right: set[_Term]) -> set[_Term]:
    return {one | other for one in left for other in right}
