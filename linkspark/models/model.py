"""What a model declares about itself. Code outside its folder asks the model, and never asks which one it is."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from linkspark.arrays import Array, Matrix, dense
from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.families.glm import Gaussian
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.inference.equations import Equations
from linkspark.models.in_range import InRange
from linkspark.models.simulator import Simulator, Truth
from linkspark.prepare.file_facts import FileFacts
from linkspark.prepare.responses import ResponseReader
from linkspark.prepare.steps import Prepared

PREDICTED = ("prediction", "std_error", "ci_low", "ci_high")


def is_intercept(term: str) -> bool:
    return term.rpartition(":")[2] == "Intercept"


@frozen
class Model:
    """An estimating function for a pair of records, and what it takes to read, fit, store and show it.

    It does not know that links can be wrong. Tasks use it, so it needs none of the driver's libraries.
    """

    name: str
    """The value of the setting `family`."""
    link: str | None = None
    """The value of the setting `link`."""

    # The parts that stand on higher layers are named, and imported when they are first needed.
    fitting: ClassVar[str] = "linkspark.methods.fitting:Fitting"
    outputs: ClassVar[str] = "linkspark.results.outputs:Outputs"
    section: ClassVar[str] = "linkspark.report.sections.model:ModelSection"
    own_methods: ClassVar[Mapping[str, str]] = {}
    """By a method's name: its form for this model, where it needs more than the estimating function."""

    is_glm: ClassVar[bool] = False
    """Whether `family` is the response's distribution. Block totals and most methods need that."""
    why_no_form: ClassVar[str] = "it needs a response that is one number, with a distribution of the exponential family"
    """Why those methods are left out."""
    why_no_records: ClassVar[str | None] = "this model does not say how unlikely a single response is"
    """Why single links are not judged."""
    why_no_repair: ClassVar[str | None] = None
    """If they are judged, and yet not repaired."""
    refused_settings: ClassVar[Mapping[str, str]] = {}
    """Of those that most models take, with the reason."""
    has_intercept_coefficient: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.link not in (None, self.family.link.name):
            raise InputError(f"The {self.name} family takes the {self.family.link.name} link, not {self.link}.")

    @property
    def family(self) -> Family:
        """It gives the response's range and the link function, and its `edges` say whether separation can occur."""
        return Gaussian()

    @property
    def own_settings(self) -> tuple[str, ...]:
        """Those that it takes, of the settings that only some models do."""
        return ()

    @property
    def response(self) -> ResponseReader:
        return InRange(self.family, self.name)

    @property
    def rate_family(self) -> Family:
        """Of the regression of the shards' `y` by which the rate is judged. That needs no true model."""
        return Gaussian()

    def for_file(self, facts: FileFacts) -> "Model":
        """Once the responses have been seen."""
        return self

    def refuse_events(self, has_offset: bool, has_follow_up_end: bool) -> None:
        """Raises `InputError` unless it can be fitted where the link is the event."""
        raise InputError(
            f"missed_rate and false_link_rate are for a response that counts events, and not for the {self.name} "
            "family. Use binomial, poisson, cox, weibull or, for overdispersed counts, quasipoisson."
        )

    def simulator(self, truth: Truth) -> Simulator:
        raise InputError(f"simulate cannot draw responses of the {self.name} family.")

    def predictors(self, design: Design) -> Sequence[str]:
        """The names of its linear predictors. β holds each one's coefficients in turn. A single one needs no name."""
        return [""]

    def terms(self, design: Design, columns: Array) -> list[str]:
        """The names of the coefficients, given the design's columns that are fitted."""
        names = [design.terms[column] for column in columns[not self.has_intercept_coefficient :]]
        return [f"{predictor}:{name}" if predictor else name for predictor in self.predictors(design) for name in names]

    def columns(self, design: Design, terms: Sequence[str]) -> Array:
        """The design's columns that have these coefficients."""
        first, *others = self.predictors(design)
        names = [term.removeprefix(f"{first}:") if first else term for term in terms[: len(terms) // (1 + len(others))]]
        return np.array([design.terms.index(name) for name in names])

    def uncentred(self, design: Design, shift: Array) -> Array:
        """Takes coefficients of the columns less `shift` to those of the user's."""
        transform = np.eye(len(shift))
        transform[0] -= shift
        first = int(not self.has_intercept_coefficient)
        return np.kron(np.eye(len(self.predictors(design))), transform[first:, first:])

    def equations(self, theta: Array, predictors: int) -> Equations:
        """θ holds β, and then any other parameters. Only a model with a `fitting` of its own can do without them."""
        raise NotImplementedError

    def start(self, prepared: Prepared) -> Array:
        """A first θ, for the shards' columns. By default it gives every row the mean of `y`."""
        return prepared.facts.nearest_to_constant(float(self.family.link.predictor(np.array(prepared.facts.mean))))

    def predicted_columns(self, design: Design) -> list[str]:
        return list(PREDICTED)

    def predict(self, x: Matrix, offset: Array | float, beta: Array, covariance: Array, critical: float) -> Array:
        """A row for each of `predicted_columns`. η has variance xVxᵀ, and the delta method carries that to μ."""
        family, eta = self.family, x @ beta + offset
        eta_error = np.sqrt(np.maximum(np.einsum("ij,ij->i", x @ covariance, dense(x)), 0))
        with np.errstate(all="ignore"):
            mu = family.mean(eta)
            # Limits are taken on the scale of η, so they stay in range. The reciprocal link swaps them.
            margin = critical * eta_error
            low, high = np.sort([family.mean(eta - margin), family.mean(eta + margin)], axis=0)
        # Past the pole of the reciprocal link there is no mean, and so no upper limit.
        high[np.isnan(high)] = np.inf
        return np.array([mu, np.abs(family.link.slope(mu)) * eta_error, low, high])
