"""A decoy's row: two records joined, checked as any row is, and packed by the same design."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.shard import Decoys
from linkspark.formula.factor import Factor
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import ResponseChecks, RowChecks, without_fault
from linkspark.prepare.decoys.rings import Loans
from linkspark.prepare.packing import Packer
from linkspark.prepare.study.stand_ins import can_code


def side_by_side(*parts: tuple[pa.Table, Sequence[str], Array]) -> pa.Table:
    """From each table, these columns of these rows."""
    columns = {roles.ROW_HASH: pa.array(np.zeros(len(parts[0][2]), np.uint64))}
    for table, names, rows in parts:
        columns |= {name: pc.take(table[name], rows, boundscheck=False) for name in names}
    return pa.table(columns)


@frozen
class PairPacker:
    packer: Packer
    response: ResponseChecks
    files: tuple[frozenset[str], ...]
    """The columns that came from each file."""
    trials: float | None = None
    """If they are the same for all."""
    has_unchecked: bool = False
    """Whether some records are no link's, so that the model has not been evaluated on them."""
    keeps_columns: bool = False
    """Whether the decoys have the pairs' columns for their labels."""

    def __call__(self, pairs: pa.Table, loans: Loans, links: pa.Table, factor: Array | None = None) -> Decoys:
        """A pair on which the model is undefined gets a factor of 0, and the first of the `links` stands in for it."""
        decoys = self._packed(pairs, loans, links, factor)
        return replace(decoys, rows=replace(decoys.rows, labels=pairs)) if self.keeps_columns else decoys

    def _packed(self, pairs: pa.Table, loans: Loans, links: pa.Table, factor: Array | None) -> Decoys:
        count, numbers = len(pairs), (one.astype(np.int32) for one in (loans.borrower, loans.lender, loans.ring))
        link, partner, group = numbers
        if count and not self.can_be_undefined:
            return Decoys(self._packer.loose_rows(self._checked(pairs)), link, partner, loans.share, group, factor)
        pairs = self._checked(pa.concat_tables([pairs, links.select(pairs.column_names).slice(0, 1)]))
        defined = self.defined(pairs)[:count]
        pairs = pairs.take(np.append(np.where(defined, np.arange(count), count), count))
        rows = self._packer.loose_rows(pairs).take(np.arange(count + 1) < count)
        factor = defined * (1.0 if factor is None else factor) if self.can_be_undefined else factor
        return Decoys(rows, link, partner, loans.share, group, factor)

    def _checked(self, pairs: pa.Table) -> pa.Table:
        if self.trials is not None:
            pairs = pairs.append_column(roles.TRIALS, pa.array(np.full(len(pairs), self.trials)))
        return RowChecks((), [self.packer.design.formula], self.response).judged(pairs, [])

    @cached_property
    def _packer(self) -> Packer:
        """Only what a model reads. A decoy has no evidence of its own, and its records' units are theirs."""
        study = self.packer.study
        study = study and replace(study, columns=replace(study.columns, replicates=()), in_pool=None)
        return replace(self.packer, match=None, rate=None, pool=None, labels=(), study=study, decoys=None)

    def _mixes(self, columns: Sequence[str]) -> bool:
        return sum(not file.isdisjoint(columns) for file in self.files) > 1

    @cached_property
    def can_be_undefined(self) -> bool:
        """Whatever reads one file alone was checked on that file's records."""
        formula = self.packer.design.formula
        groups = [formula.strata, formula.curves, formula.offsets, *([factor] for factor in formula.all_factors())]
        read = [[name for factor in factors for name in factor.column_kinds()] for factors in groups]
        return self.has_unchecked or any(map(self._mixes, [*read, [*formula.response_columns, roles.TRIALS]]))

    def defined(self, pairs: pa.Table) -> Array:
        defined = without_fault(pairs)
        rows = np.flatnonzero(defined)
        if len(rows):
            pairs, design = pairs.take(rows), self.packer.design
            coded = [can_code(design, factor, pairs) for factor in self._mixed_factors()]
            defined[rows] = np.all([defined[rows], *coded, *self.packer.response.known(pairs)], axis=0)
        return defined

    def _mixed_factors(self) -> Iterator[Factor]:
        """A level, a stratum or a stretch of a spline that no link has is one that no wrong link has."""
        factors = self.packer.design.formula.factors.values()
        return (factor for factor in factors if self.has_unchecked or self._mixes(list(factor.column_kinds())))
