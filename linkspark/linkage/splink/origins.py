"""What a linked file remembers of its making: above all, which of the two files each column came from.

It is written in a constant column, since only values survive every way between pandas, Spark, Parquet and text. A
selection of columns loses that one, so a frame has the same note in its metadata too.
"""

from collections.abc import Iterable
from urllib.parse import quote, unquote

from linkspark.frozen import frozen
from linkspark.linkage.splink.predictions import MATCH_PROBABILITY
from linkspark.linkage.splink.summary import DOUBT_ADVICE
from linkspark.read.source import LINK_NOTE, Source
from linkspark.read.values import is_text

_OVERSTATED = "doubt_overstated"


@frozen
class Origins:
    """Columns, by their names in the linked file. One that was added or renamed later is in neither."""

    responses: tuple[str, ...]
    covariates: tuple[str, ...]
    doubt_overstated: bool = False
    """Whether `match_probability` was found to be too low on the whole."""

    def note(self) -> str:
        """As in responses=id+y&covariates=x+z, which has nothing that a text file would have to quote."""
        files = {"responses": self.responses, "covariates": self.covariates}
        parts = [f"{file}={'+'.join(quote(name, safe='') for name in names)}" for file, names in files.items()]
        return "&".join(parts + [_OVERSTATED] * self.doubt_overstated)


def origins_of(source: Source) -> Origins | None:
    """Of the columns that are still there. None unless `from_splink` made the file.

    Where several linked files were stacked, a column counts only if they agree on it.
    """
    notes = [dict(part.partition("=")[::2] for part in note.split("&")) for note in _notes(source)]
    notes = [note for note in notes if {"responses", "covariates"} <= note.keys()]
    if not notes:
        return None
    responses, covariates = (_names(note[file] for note in notes) for file in ("responses", "covariates"))

    def present(own: set[str], others: set[str]) -> tuple[str, ...]:
        return tuple(name for name in source.schema.names if name.casefold() in own - others)

    overstated = any(_OVERSTATED in note for note in notes)
    return Origins(present(responses, covariates), present(covariates, responses), overstated)


def columns_from_link(source: Source) -> tuple[str, ...] | None:
    """The columns that came with the responses' file, its id among them. None if the source does not say."""
    origins = origins_of(source)
    return origins.responses if origins else None


def doubt_warnings(source: Source, link_probability: str | None, rate_is_from_pairs: bool) -> list[str]:
    """For a job that takes the number of wrong links from Splink's probabilities."""
    relies = (link_probability or "").casefold() == MATCH_PROBABILITY or (rate_is_from_pairs and not link_probability)
    if relies and (origins := origins_of(source)) and origins.doubt_overstated:
        return [f"Splink's probabilities were found to overstate doubt when this file was made. {DOUBT_ADVICE}"]
    return []


def _notes(source: Source) -> frozenset[str]:
    columns = [field.name for field in source.schema if field.name.casefold() == LINK_NOTE and is_text(field.type)]
    return source.distinct_text(columns[0]) if len(columns) == 1 else source.link_notes


def _names(lists: Iterable[str]) -> set[str]:
    """In lower case, as some catalogs store them. No two columns of a linked file differ in case alone."""
    return {unquote(name).casefold() for listed in lists for name in listed.split("+")}
