"""A formula's two sides, as terms made of names and expressions.

The algebra of terms sees only a *skeleton*: the operators, with a placeholder for each name and expression.
formulaic, which expands those of stored models, would pass the expressions themselves to `eval`.
"""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress

from formulaic.errors import FormulaicError
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token

from linkspark.errors import InputError
from linkspark.formula import expressions
from linkspark.formula.algebra import MAX_COLUMNS, MAX_ORDER, STRAY_NUMBER, TOO_MANY, Term, expand
from linkspark.formula.grammar import QUOTED_NAME, QUOTED_TEXT, Grammar, evenly_spaced
from linkspark.formula.stored_algebra import expand_as_stored
from linkspark.frozen import frozen

MAX_LENGTH = 50_000
_MAX_WORDS = 10 * MAX_COLUMNS
_MAX_ATOMS = MAX_COLUMNS + 100
"""The response and the special terms are atoms that give no column."""
_SKELETON_SIGNS = set("0123456789.~+-*/:^|()")
_QUOTED = re.compile(f"{QUOTED_NAME}|{QUOTED_TEXT}")
_PACKAGE_PREFIX = re.compile(rf"({_QUOTED.pattern})|(?<![\w.])(?:splines|stats|base|survival)::(?=[\w.]+\()")
_ONE_RESPONSE = (
    "The left side of the formula must be one response. For a sum, write I(a + b); for a binomial, "
    "cbind(successes, failures)."
)


@frozen
class Atom:
    """A column's name, or an expression in the one spelling that its terms are named by."""

    name: str
    is_column: bool


Terms = list[tuple[Atom, ...]]
"""The intercept has no atoms."""


@frozen
class Sides:
    left: Atom | None
    right: Terms
    atoms: tuple[Atom, ...] = ()
    """All of the right side's, in the order written."""
    removed: tuple[Atom, ...] = ()
    """The atoms that follow a minus sign."""
    divided: tuple[str, ...] = ()
    """The names that stand alone before a /."""
    warnings: tuple[str, ...] = ()
    as_stored: Terms | None = None
    """The right side as the earlier grammars read it, if it has %in%, which they take for /."""


def sides(text: str, grammar: Grammar) -> Sides:
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula is longer than {MAX_LENGTH:,} characters.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _sides(text, grammar)
    except InputError:
        raise
    except Exception as error:  # formulaic lets Python's own errors through, of many kinds.
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot read the formula: {cause}") from None


def _sides(text: str, grammar: Grammar) -> Sides:
    response = None
    if grammar is not Grammar.PYTHON:
        text = _PACKAGE_PREFIX.sub(lambda found: found[1] or "", text)
        response, text = _without_response(text)
    skeleton, atoms = _skeleton(text, grammar)
    if grammar is not Grammar.R:
        return _stored_sides(response, skeleton, atoms)
    found = expand(skeleton, {placeholder: atom.name for placeholder, atom in atoms.items()})
    right = _terms(found.terms, atoms)
    if response and (response,) in right:
        right.remove((response,))
        found.warnings.append(f"The response {response.name} is left out of the right side, where it predicts itself.")
    removed = tuple(atoms[placeholder] for placeholder in found.removed)
    cautions = tuple(dict.fromkeys(found.warnings))
    as_stored = None
    if "%in%" in skeleton:
        with suppress(InputError, FormulaicError, TypeError):  # The last is formulaic's for an empty operand.
            as_stored = _terms(expand_as_stored(skeleton)[1], atoms)
    return Sides(response, right, tuple(atoms.values()), removed, tuple(found.divided), cautions, as_stored)


def _stored_sides(response: Atom | None, skeleton: str, atoms: dict[str, Atom]) -> Sides:
    left, right = expand_as_stored(skeleton)
    if left is not None:
        if response or len(left) != 1 or len(left[0]) != 1:
            raise InputError(_ONE_RESPONSE)
        response = _terms(left, atoms)[0][0]
    return Sides(response, _terms(right, atoms))


def _without_response(text: str) -> tuple[Atom | None, str]:
    """As in R, the left side is an ordinary expression, so that y - z ~ x fits a difference."""
    depth = 0
    for position, sign in enumerate(_blanked(text)):
        depth += (sign in "([{") - (sign in ")]}")
        if sign == "~" and depth == 0:
            left = text[:position].strip()
            return _response(left) if left else None, text[position + 1 :]
    return None, text


def _response(text: str) -> Atom:
    if re.fullmatch(r"[\w.]+( +[\w.]+)+", text):
        raise InputError("Cannot read the response. Put a name with spaces in backticks, as in `household income`.")
    alone = re.fullmatch(rf"\(*\s*([\w.]+|{QUOTED_NAME}|\{{.*\}})\s*\)*", text, re.DOTALL)
    if alone and _blanked(text).count("(") == _blanked(text).count(")"):
        word = alone[1]
        return _expression(word[1:-1]) if word.startswith("{") else Atom(word.strip("`"), is_column=True)
    match expressions.parse(text):
        # In Python's formula libraries this is two responses, and in R it is their sum.
        case ast.BinOp(left, ast.Add(), right) if expressions.columns_in(left) and expressions.columns_in(right):
            raise InputError(_ONE_RESPONSE)
    return _expression(text)


def _blanked(text: str) -> str:
    """The same length, with nothing between quotes that could be taken for a bracket or a sign."""
    return _QUOTED.sub(lambda found: found[0][0] + "_" * (len(found[0]) - 2) + found[0][-1], text)


def _expression(text: str) -> Atom:
    """Spelled as formulaic would, unless that drops brackets which matter here and not in Python."""
    meaning = ast.dump(expressions.parse(text))
    try:
        name = sanitize_python_code(text)
        if ast.dump(expressions.parse(name)) == meaning:
            return Atom(name, is_column=False)
    except (SyntaxError, InputError):
        pass
    return Atom(evenly_spaced(text), is_column=False)


def _words(text: str, grammar: Grammar) -> Iterator[Atom | str]:
    """The formula's atoms, and the signs and numbers between them."""
    # formulaic would count the brackets in quoted text, such as '(0,5]', so it gets stand-ins for them.
    quoted: dict[str, str] = {}

    def hide(found: re.Match[str]) -> str:
        stand_in = f"'{len(quoted)}'"
        if found[0].startswith("`"):
            return found[0]
        quoted[stand_in] = found[0]
        return stand_in

    for token in tokenize(text if grammar is Grammar.PYTHON else _QUOTED.sub(hide, text)):
        if token.kind is Token.Kind.NAME and token.token != ".":
            yield Atom(token.token, is_column=True)
        elif token.kind is Token.Kind.PYTHON and grammar is Grammar.PYTHON:
            yield Atom(sanitize_python_code(token.token), is_column=False)
        else:
            word = _QUOTED.sub(lambda found: quoted.get(found[0], found[0]), token.token)
            yield _expression(word) if token.kind is Token.Kind.PYTHON else word


def _skeleton(text: str, grammar: Grammar) -> tuple[str, dict[str, Atom]]:
    """The skeleton, and the atom that each placeholder stands for."""
    parts: list[str] = []
    placeholders: dict[str, str] = {}
    atoms: dict[str, Atom] = {}
    for word in _words(text, grammar):
        if isinstance(word, Atom):
            placeholder = placeholders.setdefault(word.name, f"v{len(placeholders)}")
            atoms.setdefault(placeholder, word)
            parts.append(placeholder)
        else:
            parts.append(_operator(word))
        if len(parts) > _MAX_WORDS or len(atoms) > _MAX_ATOMS:
            raise InputError(TOO_MANY)
    return " ".join(parts), atoms


def _operator(word: str) -> str:
    if word == ".":
        raise InputError("Name the columns in the formula instead of using '.'.")
    if word == "in":
        return "%in%"
    if set(word) - _SKELETON_SIGNS:
        raise InputError(
            f"Cannot read {word!r} in the formula. Put a comparison inside I(), as in I(age > 65), "
            "and a name that has such signs in backticks."
        )
    return word


def _terms(terms: list[Term], atoms: dict[str, Atom]) -> Terms:
    if any(placeholder not in atoms for term in terms for placeholder in term):
        raise InputError(STRAY_NUMBER)
    if len(terms) > MAX_COLUMNS:
        raise InputError(TOO_MANY)
    if any(len(term) > MAX_ORDER for term in terms):
        raise InputError(f"An interaction in the formula has more than {MAX_ORDER} factors.")
    return [tuple(atoms[placeholder] for placeholder in term) for term in terms]
