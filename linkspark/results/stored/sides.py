"""What the stored files hold of which columns came by the link."""

from collections.abc import Mapping
from typing import Any

from linkspark.prepare.options import RecordedSides
from linkspark.prepare.steps import Prepared
from linkspark.results.stored.record import Number, Record


class SidesRecord(Record):
    linked: list[str]
    base: list[str]
    """Of the columns that the model reads."""
    given_by: str
    decoys_per_link: int | None = None
    """At most, in a large block. Null where block sums stood for the decoys."""
    links: int | None = None
    """Under `link_id`."""

    def as_recorded(self) -> RecordedSides | None:
        """For another file. None where the link brought the response alone, which is the default."""
        return RecordedSides(tuple(self.linked), tuple(self.base)) if self.decoys_per_link else None


class LinkageRecord(Record):
    name: str
    columns: list[str]
    """Those that the model reads."""
    mismatch_rate: Number
    std_error: Number
    source: str


def sides_keys(prepared: Prepared, link_is_event: bool) -> dict[str, Any]:
    if link_is_event or not (sides := prepared.sides):
        return {}
    stored: dict[str, Any] = {"linked": sides.linked_columns, "base": sides.base_columns, "given_by": sides.given_by}
    if prepared.decoys and prepared.decoys.histories:
        stored["links"] = prepared.decoys.histories.links
    return {"sides": stored | {"decoys_per_link": prepared.decoys and prepared.decoys.per_link}}


def why_no_records(settings: Mapping[str, Any]) -> str | None:
    if settings.get("linkages"):
        return "a row that fits badly does not show which of its links is wrong"
    return "single rows are judged, and under link_id a link has several" if settings.get("link_id") else None
