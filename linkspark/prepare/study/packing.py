"""The study's fields of a shard."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.row_fields import Sampling
from linkspark.formula.design import Design
from linkspark.frozen import frozen
from linkspark.prepare import roles
from linkspark.prepare.columns.checking import flag
from linkspark.prepare.columns.typed_source import TypedSource
from linkspark.prepare.study.columns import PREDICTOR, REPLICATE, SURVEY_WEIGHT, StudyColumns
from linkspark.prepare.study.strata import CLUSTER, Strata, cluster_keys
from linkspark.prepare.study.subpopulation import under


@frozen
class StudyPacker:
    columns: StudyColumns
    strata: Strata
    outsiders_are_apart: bool = False
    """Whether the model of being linked is fitted without them."""
    linkage: Design | None = None
    shift: Array | None = None
    in_pool: frozenset[str] | None = None
    """If there is a pool of base records: the columns that it has. The others go with the link."""

    def beside(self, pool: TypedSource | None) -> "StudyPacker":
        return replace(self, in_pool=frozenset(pool.targets) if pool else None)

    def of_linked(self, table: pa.Table) -> dict[str, Any]:
        """The weights do not hold the chance of being linked yet."""
        if not len(table):
            return {}
        weight, is_inside = self._survey_weights(table), self.columns.is_inside(table)
        fields = {"sampling": self.of_sampled(table), "analysis_weight": weight * is_inside}
        if self.in_pool is None or not self.columns.options.has_weights:
            return fields
        link_weight = np.ones(len(table)) if SURVEY_WEIGHT in self.in_pool else weight
        if condition := self.columns.subpopulation:
            link_weight = link_weight * condition.holds_beyond(self.in_pool, table)
        return fields | {"link_weight": link_weight}

    def of_pool(self, table: pa.Table) -> Array | None:
        """Their part of a decoy's analysis weight."""
        if self.in_pool is None or not self.columns.options.has_weights:
            return None
        weight = table[SURVEY_WEIGHT].to_numpy() if SURVEY_WEIGHT in self.in_pool else np.ones(len(table))
        if condition := self.columns.subpopulation:
            weight = weight * ~condition.base_is_outside(
                table.select([roles.FAULT, *self.in_pool & set(table.column_names)])
            )
        return weight

    def of_sampled(self, table: pa.Table) -> Sampling:
        return replace(
            self.for_propensity(table),
            stratum=self.strata.numbers(table),
            cluster=cluster_keys(table) if CLUSTER in table.column_names else None,
            replicates=self._replicates(table) if self.columns.replicates else None,
        )

    def for_propensity(self, table: pa.Table) -> Sampling:
        predictors = self.linkage.matrix(under(PREDICTOR, table), self.shift) if self.linkage else None
        counts = ~flag(table, roles.BASE_OUTSIDE) if self.outsiders_are_apart and self.linkage else 1.0
        return Sampling(self._survey_weights(table) * counts, link_predictors=predictors)

    def _replicates(self, table: pa.Table) -> Array:
        """A row of weight zero can still act through its block's mean. No replicate moves it."""
        weight = self._survey_weights(table)
        given = np.array([table[REPLICATE + name].to_numpy() for name in self.columns.replicates])
        return np.divide(given, weight, out=np.ones_like(given), where=weight > 0).T

    def _survey_weights(self, table: pa.Table) -> Array:
        """Without a column of them, the strata's sampled shares give them, as in R."""
        if SURVEY_WEIGHT in table.column_names:
            return table[SURVEY_WEIGHT].to_numpy()
        shares = np.asarray(self.strata.sampled_share)
        return 1 / shares[self.strata.numbers(table)] if shares.any() else np.ones(len(table))
