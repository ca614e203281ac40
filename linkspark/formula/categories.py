"""What C, factor and relevel ask of a category: the order of its levels, their names, and their coding."""

import ast
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

from linkspark.errors import InputError
from linkspark.formula.evaluation import options
from linkspark.formula.expressions import called
from linkspark.formula.factor import Factor
from linkspark.frozen import frozen


@frozen
class Category:
    name: str
    contrasts: Contrasts = field(default_factory=TreatmentContrasts)
    levels: list[Any] | None = None
    """Those that the formula lists."""
    keeps_unused: bool = False
    """Whether a listed level that no row has is still a level. It is for C, and is not for factor, as in R's glm."""
    labels: list[str] | None = None
    """Names for the listed levels."""
    reference: str | int | None = None
    """The level to put first. As in R, text is its name, and a number is its position from 1."""

    @classmethod
    def of(cls, factor: Factor) -> "Category":
        category = cls(factor.name)
        with factor.blamed():
            for call in reversed(factor.wrappers):
                category = category._wrapped(call)
        return category

    def _wrapped(self, call: ast.Call) -> "Category":
        positional, named = options(call, {})
        if called(call) == "C":
            return self._with_coding(*positional, **named)
        if called(call) == "factor":
            return self._with_levels(*positional, **named)
        return self._with_reference(*positional, **named)

    def _with_coding(self, contrasts: Any = None, *, levels: Any = None) -> "Category":
        if not isinstance(contrasts, Contrasts | None):
            raise TypeError
        listed = self if levels is None else replace(self._with_levels(levels), keeps_unused=True)
        return replace(listed, contrasts=contrasts or self.contrasts)

    def _with_levels(self, levels: Any = None, labels: Any = None) -> "Category":
        if levels is None and labels is None:
            return self
        if self.levels is not None or self.reference is not None:
            raise InputError(f"In the formula's {self.name!r}, list the levels once, and inside any relevel.")
        if labels is not None:
            labels = [str(name) for name in _distinct_values(labels)]
            if levels is None or len(levels) != len(labels):
                raise InputError(f"In the formula's {self.name!r}, labels needs levels, with one label for each.")
        return replace(self, levels=_distinct_values(levels), labels=labels)

    def _with_reference(self, ref: Any) -> "Category":
        if isinstance(ref, bool) or not isinstance(ref, str | int) or self.reference is not None:
            raise InputError(f"In the formula's {self.name!r}, ref must be one level in quotes, or its position.")
        return replace(self, reference=ref)

    def arranged(self, found: Sequence[Any]) -> list[Any]:
        """The model's levels, from those found in the data, which come in their natural order."""
        levels = self._listed(found)
        if self.reference is None:
            return levels
        first = self._reference_position(levels)
        return [levels[first], *levels[:first], *levels[first + 1 :]]

    def _listed(self, found: Sequence[Any]) -> list[Any]:
        if self.levels is None:
            return list(found)
        if self.keeps_unused:
            return self.levels
        positions = dict.fromkeys(position_of(level, found) for level in self.levels)
        levels = [found[position] for position in positions if position is not None]
        if len(levels) < len(found):
            raise InputError(f"{len(found) - len(levels):,} of the levels in the data are not listed in {self.name!r}.")
        return levels

    def _reference_position(self, levels: list[Any]) -> int:
        if isinstance(self.reference, str):
            return self._position(self.reference, self.names(levels))
        assert self.reference is not None
        if not 1 <= self.reference <= len(levels):
            raise InputError(
                f"In {self.name!r}, a number for ref is a position, from 1 to {len(levels):,}. "
                f"To name a level, write ref='{self.reference}'."
            )
        return self.reference - 1

    def _position(self, reference: Any, names: Sequence[Any]) -> int:
        position = position_of(reference, names)
        if position is None:
            raise InputError(f"The reference level in {self.name!r} does not occur in the data.")
        return position

    def names(self, levels: Sequence[Any]) -> list[Any]:
        """What terms call these levels."""
        if self.labels is None or self.levels is None:
            return list(levels)
        labelled = {position_of(level, levels): name for level, name in zip(self.levels, self.labels, strict=True)}
        return [labelled[position] for position in range(len(levels))]

    def coding(self, names: Sequence[Any]) -> Contrasts:
        """The contrasts, with their reference level spelled as the data spell it."""
        contrasts = self.contrasts
        if not isinstance(contrasts, TreatmentContrasts) or contrasts.base is TreatmentContrasts().base:
            return contrasts
        return replace(contrasts, base=names[self._position(contrasts.base, names)])

    def warnings(self, levels: Sequence[Any]) -> list[str]:
        """About a position that could be taken for the name of another level."""
        if not isinstance(self.reference, int) or position_of(self.reference, self.names(levels)) in (None, 0):
            return []
        return [
            f"In {self.name}, ref={self.reference} is a position, as in R, so the reference is not the level "
            f"named {self.reference}. For that one, write ref='{self.reference}'."
        ]


def position_of(wanted: Any, levels: Sequence[Any]) -> int | None:
    """Codes in a text file become numbers, so '2' must find 2 and 2.0, and 'TRUE' must find true."""
    for position, level in enumerate(levels):
        if level == wanted or str(level) == str(wanted):
            return position
    if not isinstance(wanted, str):
        return None
    try:
        number = float({"TRUE": "1", "FALSE": "0"}.get(wanted, wanted))
    except ValueError:
        return None
    return next((position for position, level in enumerate(levels) if level == number), None)


def _distinct_values(given: Any) -> list[Any]:
    if not (given and isinstance(given, list)) or len(set(given)) < len(given):
        raise TypeError
    values = [_plain(value) for value in given]
    if pa.array(values).null_count:  # It also raises if numbers and text are mixed.
        raise TypeError
    return values


def _plain(value: Any) -> Any:
    """A minus sign or arithmetic makes a NumPy float of a whole number."""
    return int(value) if isinstance(value, np.floating) and value % 1 == 0 else np.asarray(value).item()
