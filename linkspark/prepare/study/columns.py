"""The columns of a survey design and of `reweight_by`: finding them, and checking their values."""

import fnmatch
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import FOOTER_FAULT, IMPOSSIBLE, Fault, flag, has_fault, lacks, with_column
from linkspark.prepare.columns.conversion import Kind, Request, find_column, has_column
from linkspark.prepare.options import StudyOptions
from linkspark.prepare.study.strata import CLUSTER, FPC, STRATUM
from linkspark.prepare.study.subpopulation import UNCODED, Subpopulation
from linkspark.read.source import Source

SURVEY_WEIGHT = roles.OF_STUDY + "survey_weight"
REPLICATE, PREDICTOR = roles.OF_STUDY + "replicate:", roles.OF_STUDY + "predictor:"
"""Prefixes. The main formula may read the same columns as another kind."""
STAND_IN_MARKS = (roles.HAS_STAND_IN, roles.RESPONSE_STANDS_IN)


@frozen
class StudyColumns:
    options: StudyOptions
    replicates: tuple[str, ...]
    linkage: Formula | None
    subpopulation: Subpopulation | None
    warnings: tuple[str, ...] = ()
    needs_design: bool = True

    @classmethod
    def of(cls, options: StudyOptions, source: Source) -> "StudyColumns":
        linkage = _linkage_formula(options.reweight_by, source) if options.reweight_by else None
        condition = Subpopulation.parse(options.subpopulation, source) if options.subpopulation else None
        replicates, passed_over = _replicate_names(options, source)
        warnings = [
            f"Column {name!r} matches the pattern of replicate_weights, but is not numbered as the others are, and so "
            "was not taken for a replicate. If it is one, name it beside the pattern."
            for name in passed_over
        ]
        return cls(options, replicates, linkage, condition, tuple(warnings))

    @classmethod
    def for_assessing(cls, fitted: StudyOptions, source: Source) -> "StudyColumns":
        """Only what sorted the fit's rows, and only if this file has its columns."""
        condition = Subpopulation.parse(fitted.subpopulation, source) if fitted.subpopulation else None
        has_condition = condition and all(has_column(source, name) for name in condition.condition.column_kinds())
        weights = fitted.survey_weights if has_column(source, fitted.survey_weights) else None
        options = StudyOptions(survey_weights=weights, reweight_by=fitted.reweight_by)
        return cls(options, (), None, condition if has_condition else None, needs_design=False)

    def with_linked(self, targets: Collection[str]) -> "StudyColumns":
        return replace(self, subpopulation=self.subpopulation and self.subpopulation.with_linked(targets))

    def sample_requests(self, source: Source, where: str = "") -> list[Request]:
        """What is needed of every sampled row, linked or not."""
        options = self.options
        wanted: list[tuple[str, str | None, Kind, str]] = [
            (SURVEY_WEIGHT, options.survey_weights, "number", "survey_weights"),
            (STRATUM, options.strata, "key", "strata"),
            (CLUSTER, options.cluster, "key", "cluster"),
            (FPC, options.fpc if isinstance(options.fpc, str) else None, "number", "fpc"),
        ]
        wanted += [(REPLICATE + name, name, "number", "replicate_weights") for name in self.replicates]
        predictors = self.linkage.column_kinds() if self.linkage else {}
        wanted += [(PREDICTOR + name, name, kind, "reweight_by") for name, kind in predictors.items()]
        return [
            Request(target, find_column(name, source, setting + where), kind, self.needs_design and target != FPC)
            for target, name, kind, setting in wanted
            if name
        ]

    def linked_requests(self, source: Source) -> list[Request]:
        return self.sample_requests(source) + (self.subpopulation.requests(source) if self.subpopulation else [])

    def register_requests(self, source: Source) -> list[Request]:
        """The whole sample must have the design. A mere pool of wrong partners may have its weights, or not."""
        where, weights = ", in the register", self.options.survey_weights
        requests = self.sample_requests(source, where) if self.linkage else []
        if weights and not self.linkage and has_column(source, weights):
            requests.append(Request(SURVEY_WEIGHT, find_column(weights, source, "survey_weights" + where), "number"))
        return requests + (self.subpopulation.requests_in_register(source) if self.subpopulation else [])

    def with_outside(self, table: pa.Table) -> pa.Table:
        """With the marks of the rows that have no weight. A base record that is outside needs no weights."""
        has_weights = SURVEY_WEIGHT in table.column_names
        by_base = table[SURVEY_WEIGHT].to_numpy() == 0 if has_weights else np.zeros(len(table), bool)
        by_link = np.zeros(len(table), bool)
        if condition := self.subpopulation:
            outside = condition.base_is_outside(table)
            table, by_base = self._with_weights_filled(table, outside) if has_weights else table, by_base | outside
            by_link = condition.truth(table) != 1 if condition.reads_only(table.column_names) else by_link
            table = with_column(table, UNCODED, np.zeros(len(table), bool)) if condition.linked else table
        elif not has_weights:
            return table
        marks = {roles.BASE_OUTSIDE: by_base, roles.OUTSIDE: by_base | by_link}
        for name, rows in (marks | dict.fromkeys(STAND_IN_MARKS, np.zeros(len(table), bool))).items():
            table = with_column(table, name, rows)
        return table

    def _with_weights_filled(self, table: pa.Table, outside: Array) -> pa.Table:
        """An unusable survey weight becomes zero, and an unusable replicate the survey weight."""
        weight = table[SURVEY_WEIGHT].to_numpy()
        weight = np.where(outside & ~(np.isfinite(weight) & (weight > 0)), 0.0, weight)
        table = with_column(table, SURVEY_WEIGHT, weight)
        for name in (name for name in table.column_names if name.startswith(REPLICATE)):
            if (unusable := outside & (lacks(table, name) | (weight == 0))).any():
                table = with_column(table, name, np.where(unusable, weight, table[name].to_numpy()))
        return table

    def is_inside(self, table: pa.Table) -> Array:
        """For a link, or for a decoy."""
        inside = ~flag(table, UNCODED)
        return inside & (self.subpopulation.truth(table) == 1) if self.subpopulation else inside

    def with_holes_marked(self, table: pa.Table) -> pa.Table:
        """A hole in the design stops the job, since leaving the row out would change whom the sample stands for."""
        fault, matters = table[roles.FAULT], ~has_fault(table, FOOTER_FAULT)
        matters &= ~flag(table, roles.BASE_OUTSIDE) if self.subpopulation else True
        for rule, rows in reversed(list(self._broken_rules(table))):
            if (rows & matters).any():
                fault = pc.if_else(rows & matters, IMPOSSIBLE + rule, fault)
        return with_column(table, roles.FAULT, fault)

    def _broken_rules(self, table: pa.Table) -> Iterator[Fault]:
        options = self.options
        for target, name, setting in ((STRATUM, options.strata, "strata"), (CLUSTER, options.cluster, "cluster")):
            if name:
                yield f"column {name!r} ({setting}) must be filled in", lacks(table, target)
        if not options.survey_weights:
            return
        weights = [(SURVEY_WEIGHT, f"column {options.survey_weights!r} (survey_weights)")]
        weights += [(REPLICATE + name, f"column {name!r} (replicate_weights)") for name in self.replicates]
        has_no_weight = table[SURVEY_WEIGHT].to_numpy() == 0
        for target, column in weights:
            numbers = table[target].to_numpy()
            yield f"{column} must be filled in with a number", ~np.isfinite(numbers)
            if target == SURVEY_WEIGHT:  # Replicates may be negative, as calibration leaves some.
                yield f"{column} must be zero or more", numbers < 0
            yield f"{column} must be zero where the survey weight is", has_no_weight & (numbers != 0)


def _quoted(text: str, source: Source) -> str:
    return f"`{text}`" if text in source.schema.names else text


def _linkage_formula(terms: tuple[str, ...], source: Source) -> Formula:
    text = " + ".join(term if term.isidentifier() else _quoted(term, source) for term in terms)
    try:
        formula = Formula.parse(text.removeprefix("~"), with_response=False)
    except InputError as error:
        raise InputError(f"reweight_by: {str(error).replace('match_formula', 'It')}") from None
    if () not in formula.terms:
        raise InputError("reweight_by must keep its intercept.")
    return replace(formula, warnings=())


def _matches(pattern: str, source: Source, own: str | None) -> tuple[list[str], list[str]]:
    """The replicates, and the columns that match only by chance, as the flag REPWTP does beside REPWTP1 to REPWTP80."""
    names = [name for name in source.schema.names if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())]
    names = [name for name in names if name != own]
    if not names:
        raise InputError(f"No column matches {pattern!r} (replicate_weights).")
    stems = {name: re.sub(r"\d+", "#", name.casefold()) for name in names}
    series = [stem for stem, count in Counter(stems.values()).items() if count > 1]
    if len(series) > 1:
        one, other = (next(name for name in names if stems[name] == stem) for stem in series[:2])
        if re.findall(r"\d+", one) == re.findall(r"\d+", other):
            raise InputError(
                f"The pattern {pattern!r} (replicate_weights) matches two numbered series, those of {one!r} and "
                f"{other!r}. Narrow it, as with [0-9]* in place of *. To use both, give a pattern for each."
            )
    numbered = [name for name in names if stems[name] in series]
    return (numbered, [name for name in names if stems[name] not in series]) if numbered else (names, [])


def _replicate_names(options: StudyOptions, source: Source) -> tuple[tuple[str, ...], list[str]]:
    """A pattern's columns come in the file's order, and without the full sample's weights. Then those passed over."""
    names: list[str] = []
    passed_over: list[str] = []
    own = options.survey_weights and find_column(options.survey_weights, source, "survey_weights")
    for given in options.replicate_weights:
        is_pattern = given not in source.schema.names and set(given) & set("*?[")
        found, others = _matches(given, source, own) if is_pattern else ([given], [])
        names, passed_over = names + found, passed_over + others
    names = list(dict.fromkeys(names))
    if len(names) == 1:
        raise InputError(f"replicate_weights has only the column {names[0]!r}. It needs at least two.")
    if len(options.replicate_scale) not in (0, 1, len(names)):
        raise InputError(
            f"replicate_scale has {len(options.replicate_scale):,} numbers, for {len(names):,} replicate weights."
        )
    return tuple(names), [name for name in passed_over if name not in names]
