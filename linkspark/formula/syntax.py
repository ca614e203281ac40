"""The algebra of a formula's terms, expanded by formulaic.

formulaic passes parts of a formula to `eval` even while parsing it, to learn which columns they use. So it is
only ever shown the operators, with a placeholder for each name and expression.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from linkspark.errors import InputError

MAX_LENGTH = 50_000
MAX_COLUMNS = 2_000
_MAX_ORDER = 10
_MAX_WORK = 25 * MAX_COLUMNS
_TOO_MANY = f"The formula expands to too many terms. The limit is {MAX_COLUMNS:,} columns."


@dataclass(frozen=True)
class Atom:
    text: str
    is_name: bool
    """Otherwise it is an expression."""


Terms = list[tuple[Atom, ...]]
"""The intercept has no atoms."""


def sides(text: str) -> tuple[Terms | None, Terms]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than {MAX_LENGTH:,} characters.")
    try:
        with warnings.catch_warnings(action="ignore"):
            skeleton, atoms = _skeleton(text)
        _refuse_explosion(DefaultFormulaParser().get_ast(skeleton))
        parsed: Any = formulaic.Formula(skeleton)
    except InputError:
        raise
    except Exception as error:  # formulaic lets Python's own errors through, of many kinds.
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if "Missing operator" in cause:
            cause = "an operator is missing. Put a name with spaces in backticks, as in `household income`."
        raise InputError(f"Cannot read the formula: {cause}") from None

    def terms(side: Any) -> Terms:
        if not isinstance(side, formulaic.SimpleFormula):
            raise InputError("The formula must have one part on each side of '~', with no '|'.")
        found = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in side]
        if any(name not in atoms for term in found for name in term):
            raise InputError("A number in the formula must be 0, 1 or a power. For arithmetic, write I(2 * x).")
        if len(found) > MAX_COLUMNS:
            raise InputError(_TOO_MANY)
        if any(len(term) > _MAX_ORDER for term in found):
            raise InputError(f"An interaction in the formula has more than {_MAX_ORDER} factors.")
        return [tuple(atoms[name] for name in term) for term in found]

    left = getattr(parsed, "lhs", None)
    return None if left is None else terms(left), terms(getattr(parsed, "rhs", parsed))


def _skeleton(text: str) -> tuple[str, dict[str, Atom]]:
    parts: list[str] = []
    placeholders: dict[str, str] = {}
    atoms: dict[str, Atom] = {}
    for token in sanitize_tokens(tokenize(text)):
        word = token.token
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
            word = placeholders.setdefault(word, f"v{len(placeholders)}")
            atoms.setdefault(word, Atom(token.token, token.kind is Token.Kind.NAME))
        elif word == ".":
            raise InputError("Name the columns in the formula instead of using '.'.")
        elif word == "in":
            word = "%in%"
        elif set(word) - set("0123456789.~+-*/:^|()"):
            raise InputError(f"Cannot read {word!r} in the formula. Put a name that has such signs in backticks.")
        parts.append(word)
        if len(parts) > 10 * MAX_COLUMNS or len(atoms) > MAX_COLUMNS + 100:
            raise InputError(_TOO_MANY)
    return " ".join(parts), atoms


def _refuse_explosion(tree: Any) -> None:
    """formulaic expands products and powers before anyone can count the terms, which can take for ever."""
    # No recursion, since a long sum is a deep tree.
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", [])
    counts: dict[int, int] = {}
    work = 0.0
    for node in reversed(nodes):
        sizes = [counts[id(part)] for part in getattr(node, "args", [])]
        symbol = node.operator.symbol if sizes else ""
        if symbol in ("**", "^"):
            order = node.args[1].token if isinstance(node.args[1], Token) else ""
            if order not in map(str, range(1, _MAX_ORDER + 1)):
                raise InputError(f"A power of terms must be a whole number from 1 to {_MAX_ORDER}. Or write I(x**p).")
            count = sizes[0] ** int(order)
        elif symbol == "*":
            count = math.prod(sizes) + sum(sizes)
        elif symbol == ":":
            count = math.prod(sizes)
        else:
            count = sum(sizes) or 1
        counts[id(node)] = count
        # Adding copies terms, which costs far less than making them.
        work += count / 100 if symbol in ("+", "-", "~") else count
        if count > _MAX_WORK or work > 2 * _MAX_WORK:
            raise InputError(_TOO_MANY)
