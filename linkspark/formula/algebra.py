"""The algebra of a formula's terms, by R's rules, with a warning for each operator that changes no term."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from linkspark.errors import InputError

MAX_COLUMNS = 2_000
"""Each task holds a few matrices of this side, at 32 MB each."""
MAX_ORDER = 10
MAX_PRODUCTS = 25 * MAX_COLUMNS
"""Before duplicates are merged."""
TOO_MANY = f"The formula expands to too many terms. The limit is {MAX_COLUMNS:,} columns."
ONE_PART = "The formula must have one part on each side of '~', with no '|'."
STRAY_NUMBER = "A number in the formula must be 0, 1 or a power. For arithmetic, write I(2 * x)."
_BINDINGS = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 6, "**": 6}
"""How tightly each operator holds its operands."""
_SIGN_BINDING = 5
_WORD = re.compile(r"v\d+|[\d.]+|%in%|\*\*|\S")

Term = tuple[str, ...]
"""Its factors, in the order that names its columns. The intercept has none."""
_Terms = dict[frozenset[str], Term]
"""In order, and each once, since b:a is a:b."""
_Operand = _Terms | str
"""A string is a number, as it was written."""


def power_of_terms(exponent: object) -> int:
    if exponent not in [str(order) for order in range(1, MAX_ORDER + 1)]:
        raise InputError(f"A power of terms must be a whole number from 1 to {MAX_ORDER}. Or write I(x**p).")
    return int(str(exponent))


@dataclass
class Expansion:
    terms: list[Term] = field(default_factory=list)
    """The intercept, then main effects, then interactions by their order."""
    removed: list[str] = field(default_factory=list)
    """The factors that follow a minus sign."""
    divided: list[str] = field(default_factory=list)
    """The names that stand alone before a /, which nests and does not divide."""
    warnings: list[str] = field(default_factory=list)


def expand(skeleton: str, names: Mapping[str, str]) -> Expansion:
    """`skeleton` is a right side with a placeholder for each factor, and `names` has what each stands for."""
    return _Expander(skeleton, names).whole()


class _Expander:
    """Precedence climbing, which works out the terms as it reads. A 0 or a 1 is no term, but sets the intercept."""

    def __init__(self, skeleton: str, names: Mapping[str, str]) -> None:
        self._words = ["", *reversed(_WORD.findall(skeleton))]
        self._names = names
        self._found = Expansion()
        self._has_intercept, self._is_subtracted = True, False
        self._products = 0
        self._summands: set[str] = set()

    def whole(self) -> Expansion:
        terms = self._terms(self._expression(outermost=True)) if self._words[-1] else {}
        self._expect("")
        self._found.terms = [()] * self._has_intercept + sorted(terms.values(), key=len)
        return self._found

    def _expect(self, sign: str) -> None:
        if (word := self._words.pop()) != sign:
            raise _unexpected(word)

    def _expression(self, loosest: int = 1, outermost: bool = False) -> _Operand:
        start = len(self._words)
        left = self._operand()
        if outermost:
            self._note_summand(left, start)
        while (binding := _BINDINGS.get(self._words[-1], 0)) >= loosest:
            sign = self._words.pop()
            if sign in ("^", "**"):
                left = self._power(self._terms(left), sign)
            elif sign == "-":
                left = self._difference(self._terms(left), binding + 1)
            elif sign == "+":
                start = len(self._words)
                right = self._expression(binding + 1)
                if outermost:
                    self._note_summand(right, start)
                left = _joined(self._terms(left), self._terms(right).values())
            else:
                left = self._product(left, self._expression(binding + 1), sign)
        return left

    def _operand(self) -> _Operand:
        word = self._words.pop()
        if word in self._names:
            return _joined({}, [(word,)])
        if word == "(":
            inner = self._expression()
            self._expect(")")
            return inner
        if word == "+":
            return self._expression(_SIGN_BINDING)
        if word == "-":
            return self._difference({}, _SIGN_BINDING)
        if not re.fullmatch(r"[\d.]+", word):
            raise _unexpected(word)
        if word in ("0", "1"):
            self._has_intercept = (word == "1") != self._is_subtracted
        return word

    def _terms(self, operand: _Operand) -> _Terms:
        if isinstance(operand, str) and operand not in ("0", "1"):
            raise InputError(STRAY_NUMBER)
        return {} if isinstance(operand, str) else operand

    def _difference(self, left: _Terms, loosest: int) -> _Terms:
        self._is_subtracted = not self._is_subtracted
        right = self._expression(loosest)
        self._is_subtracted = not self._is_subtracted
        if isinstance(right, str):
            if right not in ("0", "1"):
                self._warn_of_number("-", right)
            return left
        self._found.removed += [placeholder for term in right.values() for placeholder in term]
        if right and not left.keys() & right.keys():
            self._found.warnings.append(
                f"In the formula, subtracting {self._written(right)} does nothing, as no such term comes before it. "
                "For a difference, write I(a - b)."
            )
        for key in right:
            left.pop(key, None)
        return left

    def _power(self, base: _Terms, sign: str) -> _Terms:
        order = self._exponent()
        terms = base
        for _ in range(order - 1):
            terms = self._crossed(terms.values(), base)
        if base and terms.keys() == base.keys():
            written = self._written(base)
            self._found.warnings.append(
                f"In the formula, {written}{sign}{order} is just {written}, since {sign} crosses terms. "
                f"For a power, write I({written.replace(':', '*')}{sign}{order})."
            )
        return terms

    def _exponent(self) -> int:
        if self._words[-1] != "(":
            return power_of_terms(self._words.pop())
        self._words.pop()
        order = self._exponent()
        self._expect(")")
        return order

    def _product(self, left: _Operand, right: _Operand, sign: str) -> _Terms:
        if numbers := [operand for operand in (left, right) if isinstance(operand, str)]:
            self._warn_of_number(sign, numbers[0])
            return self._terms(left) | self._terms(right)
        left, right = self._terms(left), self._terms(right)
        if sign == ":":
            terms = self._crossed(left.values(), right)
        elif sign == "*":
            terms = _joined({}, [*left.values(), *right.values(), *self._crossed(left.values(), right).values()])
        elif sign == "/":
            terms = _joined(dict(left), self._crossed([_all_factors(left)], right).values())
            if len(left) == len(_all_factors(left)) == 1:
                self._found.divided.append(self._written(left))
        else:
            terms = self._crossed([_all_factors(right)], left)
        if left and right and terms.keys() in (left.keys(), right.keys()):
            repeated = self._written(right if terms.keys() == left.keys() else left)
            self._found.warnings.append(
                f"In the formula, crossing {repeated} with itself does nothing. For a square, write I(x^2)."
            )
        return terms

    def _crossed(self, left: Iterable[Term], right: _Terms) -> _Terms:
        crossed: _Terms = {}
        for one in left:
            self._products += len(right)
            if self._products > 2 * MAX_PRODUCTS:
                raise InputError(TOO_MANY)
            _joined(crossed, (tuple(dict.fromkeys(one + other)) for other in right.values()))
        return crossed

    def _warn_of_number(self, sign: str, number: str) -> None:
        self._found.warnings.append(
            f"In the formula, {sign} with the number {number} does no arithmetic. Put it inside I(), "
            "as in I(1 / x) or I(x - 5)."
        )

    def _note_summand(self, summand: _Operand, words_before: int) -> None:
        """Only x + x, which is likely a slip for another column. a + b + a*b is a common way to write a*b."""
        if isinstance(summand, str) or len(factors := _all_factors(summand)) != 1:
            return
        if words_before - len(self._words) > 1 or _BINDINGS.get(self._words[-1], 1) > 1:
            return
        if factors[0] in self._summands:
            self._found.warnings.append(f"In the formula, {self._written(summand)} is added twice, and counts once.")
        self._summands.add(factors[0])

    def _written(self, terms: _Terms) -> str:
        written = sorted(":".join(sorted(self._names[placeholder] for placeholder in term)) for term in terms)
        return written[0] if len(_all_factors(terms)) == 1 else f"({' + '.join(written)})"


def _joined(terms: _Terms, more: Iterable[Term]) -> _Terms:
    """In place, so that a long sum is not copied for each summand."""
    for term in more:
        terms.setdefault(frozenset(term), term)
    return terms


def _all_factors(terms: _Terms) -> Term:
    return tuple(dict.fromkeys(factor for term in terms.values() for factor in term))


def _unexpected(word: str) -> InputError:
    if word in ("~", "|"):
        return InputError(ONE_PART)
    if word == "(" or word[:1].isalnum():
        return InputError(
            "Cannot read the formula: an operator is missing. Put a name with spaces in backticks, as in "
            "`household income`."
        )
    return InputError(
        f"Cannot read the formula: a term or a bracket is missing before {repr(word) if word else 'its end'}."
    )
