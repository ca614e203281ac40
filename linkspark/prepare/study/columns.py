"""The columns of a survey design and of `reweight_by`: finding them, and checking their values."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.formula.formula import Formula
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import FOOTER_FAULT, IMPOSSIBLE, Fault
from linkspark.prepare.columns.conversion import Kind, Request, find_column
from linkspark.prepare.options import StudyOptions
from linkspark.prepare.study.strata import CLUSTER, FPC, STRATUM
from linkspark.read.source import Source
from linkspark.read.values import is_null

SURVEY_WEIGHT = "§survey_weight"
REPLICATE, PREDICTOR, SUBPOPULATION = "§replicate:", "§predictor:", "§subpopulation:"
"""Prefixes. The main formula may read the same columns as another kind."""


@dataclass(frozen=True)
class StudyColumns:
    options: StudyOptions
    replicates: tuple[str, ...]
    linkage: Formula | None
    subpopulation: Formula | None
    """Its offset is the condition."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: StudyOptions, source: Source) -> "StudyColumns":
        linkage = _linkage_formula(options.reweight_by, source) if options.reweight_by else None
        condition = _condition(options.subpopulation, source) if options.subpopulation else None
        replicates, passed_over = _replicate_names(options, source)
        warnings = [
            f"Column {name!r} matches the pattern of replicate_weights, but is not numbered as the others are, and so "
            "was not taken for a replicate. If it is one, name it beside the pattern."
            for name in passed_over
        ]
        return cls(options, replicates, linkage, condition, tuple(warnings))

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
            Request(target, find_column(name, source, setting + where), kind, required=target != FPC)
            for target, name, kind, setting in wanted
            if name
        ]

    def linked_requests(self, source: Source) -> list[Request]:
        kinds = self.subpopulation.column_kinds() if self.subpopulation else {}
        tested = [Request(SUBPOPULATION + n, find_column(n, source, "subpopulation"), k) for n, k in kinds.items()]
        return self.sample_requests(source) + tested

    def marked(self, table: pa.Table) -> pa.Table:
        """A hole in the design stops the job, since leaving the row out would change whom the sample stands for."""
        fault, is_data = table[roles.FAULT], ~has_fault(table, FOOTER_FAULT)
        for rule, rows in reversed(list(self._broken_rules(table))):
            if (rows & is_data).any():
                fault = pc.if_else(rows & is_data, IMPOSSIBLE + rule, fault)
        return table.set_column(table.column_names.index(roles.FAULT), roles.FAULT, fault)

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

    def is_inside(self, table: pa.Table) -> Array:
        """Of the subpopulation."""
        if self.subpopulation is None:
            return np.ones(len(table), bool)
        truth = self.subpopulation.offset(under(SUBPOPULATION, table))
        if not np.isin(truth, (0, 1)).all():
            raise InputError(f"subpopulation must be true or false, but {self.options.subpopulation!r} is not.")
        return truth == 1


def under(prefix: str, table: pa.Table) -> pa.Table:
    """Those columns, named as their formula names them."""
    names = [name for name in table.column_names if name.startswith(prefix)]
    if not names:  # Any column keeps the number of rows.
        return table.select([roles.FAULT])
    return table.select(names).rename_columns([name.removeprefix(prefix) for name in names])


def lacks(table: pa.Table, name: str) -> Array:
    column = table[name]
    return ~np.isfinite(column.to_numpy()) if pa.types.is_floating(column.type) else is_null(column)


def has_fault(table: pa.Table, reason: str) -> Array:
    return np.asarray(pc.equal(table[roles.FAULT], reason).fill_null(False))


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


def _condition(text: str, source: Source) -> Formula:
    try:
        return Formula.parse("1", with_response=False).with_offset(_quoted(text, source))
    except InputError as error:
        raise InputError(f"subpopulation: {error}") from None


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
