"""The one table of models. A model's folder is imported only when the model is asked for."""

from pkgutil import resolve_name

from linkspark.errors import InputError
from linkspark.models.model import Model

MODELS = {
    "gaussian": "glm.model:Glm",
    "poisson": "glm.model:Glm",
    "quasipoisson": "glm.model:Glm",
    "binomial": "glm.model:Glm",
    "gamma": "glm.model:Glm",
    "negative_binomial": "glm.model:Glm",
    "multinomial": "multinomial.model:Multinomial",
    "cox": "survival.model:CoxModel",
    "weibull": "survival.model:WeibullModel",
}
"""By the setting `family`: a module under `linkspark.models`, and a class in it."""


def model_named(family: str, link: str | None = None) -> Model:
    if family not in MODELS:
        raise InputError(f"There is no family {family!r}.")
    kind: type[Model] = resolve_name(f"linkspark.models.{MODELS[family]}")
    return kind(family, link)
