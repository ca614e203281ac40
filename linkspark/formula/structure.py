"""Which columns each term gives: where a category has a dummy for every level, and where it has contrasts.

A category's dummies span the constant and its contrasts. So a model is the span of a set of *effects*: products of
numbers and contrasts. R's rule says which effects the model has. Each is given to the first term that holds it, and
a term's effects are then merged into as few runs of columns as can be, which is how formulaic names them.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from linkspark.formula.algebra import Term

Effect = frozenset[str]


class Part(NamedTuple):
    """A factor as it enters a run of columns."""

    factor: str
    all_levels: bool = False


Run = tuple[Part, ...]


def _effects(term: Term, optional: Collection[str]) -> Iterator[Term]:
    """The term, with and without each of the `optional` factors."""
    choices = [[(name,), ()] if name in optional else [(name,)] for name in term]
    return (sum(chosen, ()) for chosen in itertools.product(*choices))


def all_effects(terms: Sequence[Term], categories: Collection[str]) -> set[Effect]:
    """What the terms span if every category has all its dummies."""
    return {frozenset(effect) for term in terms for effect in _effects(term, categories)}


def effects_in_r(terms: Sequence[Term], categories: Collection[str], written_order: Sequence[str]) -> set[Effect]:
    """A category has contrasts where the rest of its term lies within an earlier term, and otherwise dummies.

    Without an intercept, the first category of all has dummies in any case.
    """
    effects: set[Effect] = set()
    earlier: list[Effect] = [frozenset()]
    lacks_constant = () not in terms
    for term in terms:
        own = frozenset(term)
        coded = [name for name in term if name in categories]
        with_dummies = {name for name in coded if not any(map((own - {name}).issubset, earlier))}
        if lacks_constant and coded:
            with_dummies.add(min(coded, key=written_order.index))
            lacks_constant = False
        effects.update(map(frozenset, _effects(term, with_dummies)))
        earlier.append(own)
    return effects


def runs_of(terms: Sequence[Term], categories: Collection[str], effects: set[Effect]) -> list[Run]:
    runs, left = [], set(effects)
    for term in terms:
        own = [effect for effect in _effects(term, categories) if frozenset(effect) in left]
        left -= set(map(frozenset, own))
        runs += _merged([tuple(map(Part, effect)) for effect in own])
    return runs


def _merged(runs: list[Run]) -> list[Run]:
    """A run, and the same times a category's contrasts, are together that run times the category's dummies."""
    merged: list[Run] = []
    for run in sorted(runs, key=len):
        for shorter in merged:
            extra = set(run) - set(shorter)
            if len(run) - len(shorter) == len(extra) == 1 and not (part := extra.pop()).all_levels:
                widened = tuple(Part(one.factor, True) if one == part else one for one in run)
                merged = _merged([*(other for other in merged if other != shorter), widened])
                break
        else:
            merged.append(run)
    return merged
