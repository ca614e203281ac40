"""Which methods apply to a file, and why the others do not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from linkspark.errors import InputError
from linkspark.methods.likelihood.permutations import LARGEST
from linkspark.solver.problem import Problem

if TYPE_CHECKING:
    from linkspark.settings import Settings


@dataclass(frozen=True)
class Applicability:
    impossible: str | None = None
    """Why the method cannot be fitted."""
    not_by_default: str | None = None
    """Why it is fitted on request only."""


def has_reference(problem: Problem) -> bool:
    """Whether the blocks, safe matches among them, are enough for Lahiri-Larsen to judge the other methods."""
    return problem.is_enough(int(problem.facts.blocks * problem.share)) and not problem.facts.is_selective


def rate_is_known(settings: Settings) -> bool:
    return settings.mismatch_rate not in (None, "estimate")


def applicability(problem: Problem, settings: Settings) -> dict[str, Applicability]:
    facts, d = problem.facts, problem.columns
    complete = facts.complete_sizes.values
    q_given = rate_is_known(settings) or bool(settings.pairs)
    too_few = None
    if facts.blocks <= d and not q_given:
        found = f"there are {facts.blocks:,}" if settings.block_by or settings.safe_match else "block_by is not set"
        too_few = f"it needs more blocks than the model's {d:,} columns, and {found}; or give mismatch_rate"
    few = None if q_given or has_reference(problem) else "there are too few blocks for it to be precise"
    if few and facts.is_selective:
        few = "the linked rows are no random sample of their blocks in the register, so it needs mismatch_rate"
    tiny = "there are too few rows to fit a mixture reliably" if facts.rows < 5 * (d + 2) else None
    all_certain = None if len(facts.open_sizes.values) else "no row can be mismatched, as every block has one row"
    unknown_rate = None if rate_is_known(settings) or settings.pairs else all_certain
    no_small_blocks = f"no complete block has 2 to {LARGEST} rows, so it is the same as mixture"
    return {
        "naive": Applicability(),
        "penalized": Applicability(None, all_certain),
        "constrained": Applicability(None, None if (complete > 1).any() else "no complete block has two rows or more"),
        "lahiri_larsen": Applicability(too_few, few or (None if settings.pairs else all_certain)),
        "chambers": Applicability(
            too_few or (unknown_rate if settings.mismatch_rate is not None else None),
            few or ("it needs mismatch_rate" if settings.mismatch_rate is None else None),
        ),
        "blue": Applicability(too_few or unknown_rate, few),
        "mixture": Applicability(all_certain, tiny),
        "block_likelihood": Applicability(
            all_certain or (None if settings.block_by else "it needs blocks, and block_by is not set"),
            tiny if ((complete > 1) & (complete <= LARGEST)).any() else no_small_blocks,
        ),
    }


def chosen_methods(problem: Problem, settings: Settings) -> list[str]:
    found = applicability(problem, settings)
    for name in settings.methods:
        if found[name].impossible:
            raise InputError(f"The method {name} cannot be fitted: {found[name].impossible}.")
    return list(settings.methods) or [name for name, method in found.items() if method == Applicability()]


def refuse_without_blocks(settings: Settings) -> None:
    """What the settings alone rule out, before any row is read."""
    informed = settings.safe_match or settings.validation or settings.pairs or rate_is_known(settings)
    for name in () if settings.block_by else settings.methods:
        if name == "block_likelihood" or (name in ("lahiri_larsen", "chambers", "blue") and not informed):
            raise InputError(f"The method {name} needs blocks, and block_by is not set.")
