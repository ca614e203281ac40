"""What a method declares about itself. Code outside `methods` goes by these declarations, never by a name."""

from abc import ABC, abstractmethod
from dataclasses import field
from enum import Enum, auto
from pkgutil import resolve_name
from typing import Any, ClassVar

from linkspark.arrays import Array
from linkspark.engine.shard_set import ShardSet
from linkspark.errors import EstimationError
from linkspark.frozen import frozen
from linkspark.inference.fit import Fit
from linkspark.inference.newton import Solution
from linkspark.inference.problem import Estimator, Problem
from linkspark.linkage.mismatch import Mismatch
from linkspark.methods.analysis import Analysis, Linkage
from linkspark.models.model import Model

ALL_CERTAIN = "no row can be mismatched, as every block has one row"


class Assumes(Enum):
    """What must hold for a method to aim at the clean file's coefficients."""

    NO_MISMATCHES = auto()
    LINKAGE = auto()
    """Only the rate, and who the wrong partners are."""
    BOUNDED_RESIDUALS = auto()
    """Also that next to no right link lies far from the fit."""
    MEAN_MODEL = auto()
    DISTRIBUTION = auto()
    FEW_MISMATCHES = auto()
    """It keeps a bias at any rate above zero."""


@frozen
class Applicability:
    impossible: str | None = None
    """Why the method cannot be fitted."""
    not_by_default: str | None = None
    """Why it is fitted on request only."""


class NothingToAdd(EstimationError):
    """Only the data could show that the method has no use here. It is then left out, unless it was asked for."""


@frozen
class Plan:
    estimator: Estimator
    start: Array
    shards: ShardSet
    on_sample: Estimator | None = None
    """What improves the start on the driver's sample, if there is a sample and anything does."""
    solution: Solution | None = None
    """If the start is the exact solution already."""
    details: dict[str, Any] = field(default_factory=dict)
    only_judges: bool = False
    """Whether it is fitted only for others to be compared with."""
    shift: Array | None = None
    """From the sample's solution toward the file's, if that is known."""
    is_only_drawn: bool = False
    """Whether it is a point of a curve, whose band is not worth a pass of its own."""


class Method(ABC):
    name: ClassVar[str]
    about: ClassVar[str]
    """One sentence for the report."""
    assumes: ClassVar[Assumes]
    preference: ClassVar[int] = 50
    """Among methods that are about as precise, the lowest is recommended."""
    honours_design: ClassVar[bool] = False
    """Whether it uses the analysis weights, and has a score for each row. If not, it is left out under a design."""
    needs_block_rate: ClassVar[bool] = False
    """Whether it takes a block's rows for exchangeable, so that they must share their mismatch rate."""
    may_be_set_aside: ClassVar[bool] = False
    """Whether a large file may fit it to the pilot alone, where it was not named and cannot be recommended."""
    needs_glm: ClassVar[bool] = True
    """False if any model's estimating function will do. Otherwise another model must name a form of it, as its own."""

    def needs_blocks(self, linkage: Linkage) -> bool:
        """Whether it can be refused, when there are none, before any row is read."""
        return False

    def applicability(self, problem: Problem, linkage: Linkage) -> Applicability:
        return Applicability()

    @abstractmethod
    def plan(self, analysis: Analysis, asked_for: bool) -> Plan:
        """The estimator and its start. Raises `EstimationError` if there is none on this file."""

    def review(self, fit: Fit, analysis: Analysis) -> None:  # noqa: B027  Most methods have nothing to add.
        """Add its own warnings to the fit, and mark it as failed if it only seems to have converged."""

    def objection(self, fit: Fit, analysis: Analysis) -> str | None:
        """Why it must not be recommended here, even if it agrees with the reference."""
        if analysis.study and self.assumes is Assumes.MEAN_MODEL and analysis.rate:
            return "under a design the tests that would show its model to be wrong are weak"
        allows_strays = self.assumes in (Assumes.LINKAGE, Assumes.BOUNDED_RESIDUALS)
        has_strays = analysis.rate and analysis.rate.mismatch.has_strays and analysis.linkage.stray_share
        return "it takes every wrong partner for a block-mate" if has_strays and not allows_strays else None

    def has_weak_checks(self, analysis: Analysis) -> bool:
        """Whether it could pass them though its model is wrong, and so must gain more to be recommended."""
        return False

    def ruled_out_by(self, on_pilot: Fit) -> str | None:
        """An objection that the pilot shows so plainly that the whole file is sure to show it too."""
        return None

    def own_mismatch(self, fit: Fit) -> Mismatch | None:
        """The mismatches as the method estimated them, if it did."""
        return None


def own_form(model: Model, name: str) -> Method | None:
    """The model's own form of a method, if it has one."""
    return resolve_name(model.own_methods[name])() if name in model.own_methods else None


def why_all_certain(problem: Problem) -> str | None:
    return None if len(problem.facts.open_sizes.values) else ALL_CERTAIN


def shared_weights_warning(analysis: Analysis) -> list[str]:
    """For a fit to block totals."""
    options, mixed = analysis.prepared.study and analysis.prepared.study.options, analysis.facts.mixed.rows
    conditions = {
        "It rests on block totals, so the rows of a block share their mean weight. Its intervals are cautious.": (
            options and (options.survey_weights or options.reweight_by)
        ),
        f"{mixed:,} rows share a block with rows that have no weight, as outside the subpopulation. Their totals are "
        "left out, so it holds for them only if they are like the rows of the other blocks.": mixed,
    }
    return [message for message, holds in conditions.items() if holds]


def refuse_noise_free(analysis: Analysis) -> None:
    if analysis.starts.is_noise_free:
        raise EstimationError("The model fits without any noise, which this method needs.")
