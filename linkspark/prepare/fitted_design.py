"""What a fit has settled of the columns, so that another file is read and coded in the same way."""

from collections.abc import Mapping, Sequence
from dataclasses import field, replace

from linkspark.arrays import Array
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.prepare.columns.conversion import Conversion, Kind, Request
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.options import StudyOptions
from linkspark.read.values import NA_WORDS


@frozen
class FittedDesign:
    design: Design
    columns: Array
    """The design's columns that have coefficients."""
    kinds: Mapping[str, Kind]
    """How each covariate was read."""
    match: Design | None = None
    """Of `match_formula`, if the rate follows it."""
    study: StudyOptions = field(default_factory=StudyOptions)
    """What told the rows that were described from those outside, and from the unlinked."""

    def as_fitted(self, requests: Sequence[Request]) -> list[Request]:
        """A column that was a category stays one, even if this file has only digits in it."""
        return [replace(request, kind=self.kinds.get(request.target, request.kind)) for request in requests]

    def with_missing_responses(self, linked: TypedSource) -> TypedSource:
        na_words = linked.source.style.na_values or NA_WORDS
        return replace(linked, conversions=[self.with_na_words(one, na_words) for one in linked.conversions])

    def with_na_words(self, conversion: Conversion, na_words: tuple[str, ...]) -> Conversion:
        """As in the fit, NA in a response of two words is a missing value, and not a third level."""
        response = self.design.formula.response
        assert response
        is_two_words = response.levels and not response.first.is_category
        is_response = conversion.request.target == response.column
        return replace(conversion, na_words=na_words) if is_response and is_two_words else conversion
