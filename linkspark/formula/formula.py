"""A formula, read and checked: its response, its terms, its special terms, and the columns that it reads."""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula import expressions, outcomes
from linkspark.formula.categories import Category
from linkspark.formula.expressions import Column, called
from linkspark.formula.factor import ColumnKind, Factor, strictest
from linkspark.formula.functions import OUTERMOST, RESPONSE_FORMS, SPECIAL_TERMS
from linkspark.formula.grammar import Grammar
from linkspark.formula.response import Response
from linkspark.formula.syntax import Atom, Sides, Terms, sides
from linkspark.frozen import frozen


@frozen
class Formula:
    """Tables handed to it must name their columns as the formula does."""

    text: str
    grammar: Grammar
    response: Response | None
    terms: tuple[tuple[str, ...], ...]
    """Each term's factors. The intercept has none."""
    factors: Mapping[str, Factor]
    specials: Mapping[str, tuple[Factor, ...]] = field(default_factory=dict)
    """The arguments of its special terms, by their entry in SPECIAL_TERMS."""
    offset_setting: str | None = None
    """An expression from outside the text, which is one of the offsets."""
    warnings: tuple[str, ...] = ()
    divided: tuple[str, ...] = ()
    """The factors that stand alone before a /. If one proves to be no category, a ratio was likely meant."""
    curves: tuple[Factor, ...] = ()
    """The columns of `curves_by`."""
    groupings: tuple[str, ...] = ()
    """The columns by which a table finds each row's cell."""
    entry_setting: str | None = None
    has_added_intercept: bool = False
    earlier_terms: tuple[tuple[str, ...], ...] = ()
    """`terms` as the earlier grammars read them. Where they give the same model, they name its columns."""
    written_order: tuple[str, ...] = ()
    """Of the right side's factors."""
    subtracted: tuple[Factor, ...] = ()
    """Factors that are in no term, as z in x + z - z. As in R, a row must have them all the same."""
    logical_columns: tuple[str, ...] = ()
    """Once the data have been seen: its columns that hold true and false."""
    cluster: str | None = None
    """The column in cluster(), which stands for the setting of that name."""

    @classmethod
    def parse(cls, text: str, with_response: bool = True, grammar: Grammar = Grammar.R) -> "Formula":
        written = sides(text, grammar)
        if with_response and written.left is None:
            raise InputError('The formula needs a response on its left, as in "y ~ x".')
        if not with_response and written.left is not None:
            raise InputError('match_formula has no left side: write "score + name_frequency".')
        atoms = dict.fromkeys(atom for term in written.right for atom in term)
        factors = {atom.name: _factor(atom, grammar) for atom in atoms}
        specials = _specials(written, factors)
        if specials and not with_response:
            raise InputError(f"match_formula cannot have {next(iter(specials))}().")

        factors = {name: factor for name, factor in factors.items() if called(factor.tree) not in SPECIAL_TERMS}
        for factor in factors.values():
            if called(factor.tree) in RESPONSE_FORMS:
                raise InputError(f"{factor.name} belongs on the left side of the formula.")
            Category.of(factor)  # So that wrong options are refused before any data are read.
        terms = _named(written.right, factors)
        if not terms:
            raise InputError("The formula has no terms on its right side.")
        response = Response.of(_factor(written.left, grammar)) if written.left else None
        unused = [_factor(atom, grammar) for atom in written.atoms if atom not in atoms and atom != written.left]
        cluster = _cluster(specials.pop("cluster", ()))
        return cls(
            text,
            grammar,
            response,
            terms,
            factors,
            specials,
            warnings=written.warnings,
            divided=written.divided,
            earlier_terms=_named(written.as_stored or written.right, factors),
            written_order=tuple(atom.name for atom in written.atoms),
            subtracted=tuple(factor for factor in unused if called(factor.tree) not in SPECIAL_TERMS),
            cluster=cluster,
        )

    def with_logical_columns(self, names: Iterable[str]) -> "Formula":
        return replace(self, logical_columns=tuple(sorted(self.column_kinds().keys() & set(names))))

    @property
    def logicals(self) -> set[str]:
        """The factors that are true or false. R codes them as categories."""
        if self.grammar is not Grammar.R:
            return set()
        return {name for name, factor in self.factors.items() if outcomes.is_logical(factor.tree, self.logical_columns)}

    def with_offset(self, expression: str) -> "Formula":
        """With one more offset. As in R, they add up."""
        offset = Factor(expression, expressions.parse(expression, self.grammar), self.grammar)
        offset = _special_argument(offset) if called(offset.tree) == "offset" else _rowwise(offset)
        warnings = self.warnings
        if ast.dump(offset.tree) in [ast.dump(other.tree) for other in self.offsets]:
            warnings += ("The same offset is in the formula and in the setting offset, so it counts twice.",)
        specials = {**self.specials, "offset": (*self.offsets, offset)}
        return replace(self, specials=specials, offset_setting=expression, warnings=warnings)

    def with_warning(self, warning: str) -> "Formula":
        return replace(self, warnings=(*self.warnings, warning))

    def with_response_levels(self, levels: Sequence[Any]) -> "Formula":
        assert self.response
        return replace(self, response=replace(self.response, levels=tuple(levels)))

    def with_curves(self, columns: Sequence[str]) -> "Formula":
        return replace(self, curves=tuple(Factor(name, Column(name), self.grammar) for name in columns))

    def with_intercept(self) -> "Formula":
        terms, earlier = (((), *filter(None, some)) for some in (self.terms, self.earlier_terms))
        return replace(self, terms=terms, earlier_terms=earlier, has_added_intercept=True)

    def with_entry(self, entry: str | None) -> "Formula":
        response = self.response
        assert response
        if entry and "entry" in response.parts:
            raise InputError(f"{response.name} gives the entry already, so leave out the setting entry.")
        if entry:
            response = replace(response, parts={**response.parts, "entry": Factor(entry, Column(entry), self.grammar)})
        return replace(self, response=response, entry_setting=entry)

    @property
    def strata(self) -> tuple[Factor, ...]:
        return self.specials.get("strata", ())

    @property
    def offsets(self) -> tuple[Factor, ...]:
        return self.specials.get("offset", ())

    def offset(self, table: pa.Table) -> Array:
        with np.errstate(all="ignore"):
            return np.sum([offset.numbers(table, {}) for offset in self.offsets], axis=0)

    @property
    def response_columns(self) -> list[str]:
        return list(self.response.column_kinds()) if self.response else []

    def column_kinds(self) -> dict[str, ColumnKind]:
        """How the right side uses each column."""
        uses = [factor.column_kinds() for factor in (*self.factors.values(), *self.subtracted)]
        for special, arguments in self.specials.items():
            uses += [argument.column_kinds(cast(ColumnKind, SPECIAL_TERMS[special])) for argument in arguments]
        uses.append(dict.fromkeys(self.groupings, "category"))
        return strictest([*uses, *(factor.column_kinds("category") for factor in self.curves)])

    def all_factors(self, response: bool = True) -> list[Factor]:
        """With the parts of the response, and the arguments of special terms."""
        left = self.response.parts.values() if response and self.response else ()
        special = [argument for arguments in self.specials.values() for argument in arguments]
        return [*left, *self.factors.values(), *self.subtracted, *special]

    def undefined(self, table: pa.Table, response: bool = True) -> Iterator[tuple[str, Array]]:
        """The rows where some part has no value, as log(0) has none, with the reason."""
        for factor in self.all_factors(response):
            yield from factor.undefined(table)

    def to_json(self) -> dict[str, Any]:
        return {
            "formula": self.text,
            "grammar": int(self.grammar),
            "offset": self.offset_setting,
            "response_levels": self.response and self.response.levels,
            **({"logical_columns": self.logical_columns} if self.logical_columns else {}),
            **({"survival": self._additions} if self.entry_setting or self.has_added_intercept else {}),
        }

    @property
    def _additions(self) -> dict[str, Any]:
        """What a model added to the text."""
        return {"entry": self.entry_setting, "intercept": () in self.terms}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Formula":
        grammar = stored.get("grammar", Grammar.PYTHON)
        if grammar not in list(Grammar):
            raise InputError("The model's formula is in a grammar that needs a newer linkspark.")
        formula = cls.parse(stored["formula"], grammar=Grammar(grammar))
        if stored.get("offset"):
            formula = formula.with_offset(stored["offset"])
        if stored.get("response_levels"):
            formula = formula.with_response_levels(stored["response_levels"])
        formula = formula.with_logical_columns(stored.get("logical_columns") or ())
        if added := stored.get("survival"):
            formula = formula.with_entry(added["entry"])
            formula = formula.with_intercept() if added["intercept"] else formula
        return formula


def dispensable_columns(formulas: Sequence[Formula], response: bool = True) -> set[str]:
    """The columns that a row may lack, as it may cigs in ifelse(smoker == 1, cigs, 0). `undefined` says when not."""
    factors = [factor for formula in formulas for factor in (*formula.all_factors(response), *formula.curves)]
    needed = set().union(*(factor.needed_columns for factor in factors))
    return {name for factor in factors for name in factor.column_kinds()} - needed


def _named(terms: Terms, factors: Mapping[str, Factor]) -> tuple[tuple[str, ...], ...]:
    """Without the special terms."""
    named = (tuple(atom.name for atom in term) for term in terms)
    return tuple(term for term in named if set(term) <= factors.keys())


def _cluster(arguments: Sequence[Factor]) -> str | None:
    if len(arguments) > 1 or any(argument.column is None for argument in arguments):
        raise InputError("The formula may have one cluster(), with the name of one column in it.")
    return arguments[0].column if arguments else None


def _factor(atom: Atom, grammar: Grammar) -> Factor:
    tree = Column(atom.name) if atom.is_column else expressions.parse(atom.name, grammar)
    return Factor(atom.name, tree, grammar)


def _specials(written: Sides, factors: Mapping[str, Factor]) -> dict[str, tuple[Factor, ...]]:
    for atom in written.removed:
        if not atom.is_column and atom.name.partition("(")[0] in SPECIAL_TERMS:
            raise InputError(f"{atom.name} cannot be subtracted. Put the minus sign inside its brackets.")
    found: dict[str, tuple[Factor, ...]] = {}
    for term in written.right:
        for factor in (factors[atom.name] for atom in term):
            if (special := str(called(factor.tree))) not in SPECIAL_TERMS:
                continue
            if len(term) > 1:
                raise InputError(f"{factor.name} cannot be part of an interaction. Add it with +.")
            found[special] = (*found.get(special, ()), *_special_arguments(factor))
    return found


def _special_arguments(term: Factor) -> list[Factor]:
    assert isinstance(term.tree, ast.Call)
    if called(term.tree) == "offset":
        return [_special_argument(term)]
    strata = [replace(term, name=expressions.source_text(tree), tree=tree) for tree in term.tree.args]
    strata = [replace(factor, tree=factor.data) for factor in strata]
    if any(factor.is_stateful for factor in strata):
        raise InputError(f"{term.name} takes columns, or comparisons such as age > 65, but not cut or the like.")
    return strata


def _special_argument(term: Factor) -> Factor:
    assert isinstance(term.tree, ast.Call)
    return _rowwise(replace(term, tree=term.tree.args[0]))


def _rowwise(factor: Factor) -> Factor:
    """Special terms are computed as rows are checked, before anything has been learned from the file."""
    if factor.is_stateful or called(factor.tree) in OUTERMOST:
        raise InputError(f"{factor.name!r} may use arithmetic and functions such as log, but not C, scale or the like.")
    return factor
