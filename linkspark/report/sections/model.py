"""A model's own part of the page and the summary."""

from pkgutil import resolve_name
from typing import ClassVar

from linkspark.frozen import frozen
from linkspark.models.catalogue import model_named
from linkspark.report.fitted import Model


@frozen
class ModelSection:
    """By default a model has no section, and the usual words serve for its links."""

    model: Model

    title: ClassVar[str] = ""
    """Without one, the page has no such section."""
    template: ClassVar[str | None] = None
    """A path under `linkspark/models`. It is given this object as `section`, and follows `lines`."""
    is_read_as_ratios: ClassVar[bool] = False
    """Whether the text summary gives the ratios too."""
    about_decoys: ClassVar[str] = (
        "Decoys are other rows’ responses, which show how a wrong link’s residual looks without trusting the "
        "family’s tails."
    )
    about_p_values: ClassVar[str | None] = None
    """In place of what is said of a residual's."""
    if_none_flagged: ClassVar[str | None] = None

    def lines(self) -> list[str]:
        """For the summary's findings, and the top of its section."""
        return []


def section_of(model: Model) -> ModelSection:
    kind: type[ModelSection] = resolve_name(model_named(model["family"], model["link"]).section)
    return kind(model)
