"""The study's fields of a shard."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from linkspark.arrays import Array
from linkspark.engine.row_fields import Sampling
from linkspark.formula.design import Design
from linkspark.prepare.study.columns import PREDICTOR, REPLICATE, SURVEY_WEIGHT, StudyColumns, under
from linkspark.prepare.study.strata import CLUSTER, Strata, cluster_keys


@dataclass(frozen=True)
class StudyPacker:
    columns: StudyColumns
    strata: Strata
    linkage: Design | None = None
    shift: Array | None = None

    def of_linked(self, table: pa.Table) -> dict[str, Any]:
        """The analysis weight does not hold the chance of being linked yet."""
        if not len(table):
            return {}
        analysis_weight = self._survey_weights(table) * self.columns.is_inside(table)
        return {"sampling": self.of_sampled(table), "analysis_weight": analysis_weight}

    def of_sampled(self, table: pa.Table) -> Sampling:
        return replace(
            self.for_propensity(table),
            stratum=self.strata.numbers(table),
            cluster=cluster_keys(table) if CLUSTER in table.column_names else None,
            replicates=self._replicates(table) if self.columns.replicates else None,
        )

    def for_propensity(self, table: pa.Table) -> Sampling:
        predictors = self.linkage.matrix(under(PREDICTOR, table), self.shift) if self.linkage else None
        return Sampling(self._survey_weights(table), link_predictors=predictors)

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
