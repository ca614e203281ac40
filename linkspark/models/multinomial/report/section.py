"""Which category the others are compared with."""

from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.models.multinomial.response import level_names
from linkspark.report.formats import clip
from linkspark.report.sections.model import ModelSection


@frozen
class CategoriesSection(ModelSection):
    title = "Categories"

    def lines(self) -> list[str]:
        reference, *others = level_names(Design.from_json(self.model["design"]))
        return [
            f"The response has {len(others) + 1} categories, and the reference is {clip(reference, 60)}. A coefficient "
            "is named category:term, and is the change in the log odds of that category against the reference."
        ]
