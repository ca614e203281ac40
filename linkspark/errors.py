"""The errors that linkspark raises on purpose. Their messages never hold a record's values."""

from collections.abc import Iterable
from difflib import get_close_matches


class LinksparkError(Exception):
    """The job could not finish."""


class InputError(LinksparkError, ValueError):
    """The settings or the data are wrong (exit status 2)."""


class EstimationError(LinksparkError):
    """One method has no answer on this file. The others go on."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the nearest choice, with a space before it, or nothing."""
    folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
