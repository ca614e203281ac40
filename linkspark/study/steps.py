"""From prepared shards to weighted ones."""

from linkspark.prepare.steps import Prepared
from linkspark.study.study import Study


def weigh(prepared: Prepared, min_cell: int) -> Study | None:
    """Fit the chance of being linked, and put it into the analysis weights of `prepared`'s shards."""
    return None
