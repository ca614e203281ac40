"""What the stored files hold of which columns came by the link."""

from typing import Any

from linkspark.prepare.options import RecordedSides
from linkspark.prepare.steps import Prepared
from linkspark.results.stored.record import Record


class SidesRecord(Record):
    linked: list[str]
    base: list[str]
    """Of the columns that the model reads."""
    given_by: str
    decoys_per_link: int | None = None
    """At most, in a large block. Null where block sums stood for the decoys."""

    def as_recorded(self) -> RecordedSides | None:
        """For another file. None where the link brought the response alone, which is the default."""
        return RecordedSides(tuple(self.linked), tuple(self.base)) if self.decoys_per_link else None


def sides_keys(prepared: Prepared, link_is_event: bool) -> dict[str, Any]:
    if link_is_event or not (sides := prepared.sides):
        return {}
    stored = {"linked": sides.linked_columns, "base": sides.base_columns, "given_by": sides.given_by}
    return {"sides": stored | {"decoys_per_link": prepared.decoys and prepared.decoys.per_link}}
