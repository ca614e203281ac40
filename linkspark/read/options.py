"""The settings that bear on reading."""

from dataclasses import fields, replace

from linkspark.errors import InputError
from linkspark.frozen import frozen
from linkspark.read.dates import date_pattern


@frozen
class ReadOptions:
    """Each field means what the setting of its name means. None leaves the matter to detection."""

    format: str = "auto"
    where: str | None = None
    block_by: tuple[str, ...] = ()
    """Only to warn of a `where` that cuts through blocks."""
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip_rows: int | None = None
    na_values: tuple[str, ...] = ()
    date_format: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        mark = self.thousands
        if mark and (len(mark) > 1 or mark.isalnum() or mark in ("+", "-", self.decimal)):
            raise InputError("thousands must be one character, and not a letter, a digit, a sign or the decimal mark.")
        if self.date_format:
            date_pattern(self.date_format)

    @classmethod
    def of(cls, settings: object) -> "ReadOptions":
        """From anything that has these fields, as `Settings` does."""
        return cls(**{field.name: getattr(settings, field.name) for field in fields(cls)})

    def for_other_files(self) -> "ReadOptions":
        """A register, pairs or validation file shares the input's notation, but not its layout or its filter."""
        return replace(self, format="auto", sheet=None, skip_rows=None, where=None)
