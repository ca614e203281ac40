"""The families, by name."""

from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.families.glm import GLMS


def family_named(name: str, link: str | None = None) -> Family:
    links = {family.link.name: family for family in GLMS if family.name == name}
    if not links:
        raise InputError(f"There is no family {name!r}.")
    if link is not None and link not in links:
        raise InputError(f"The {name} family takes the {' or '.join(links)} link, not {link}.")
    return links[link or next(iter(links))]()
