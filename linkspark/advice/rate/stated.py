"""A rate that the user states, as a number or a column, perhaps with the size of the audit that found it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from linkspark.arrays import Array, Matrix
from linkspark.engine.shard import Shard
from linkspark.frozen import frozen
from linkspark.inference.passes import run
from linkspark.linkage.at_risk import AtRisk, varying
from linkspark.linkage.mismatch import FromRateColumn
from linkspark.linkage.rate_estimate import RateError, RateEstimate
from linkspark.methods.analysis import Analysis

_SOURCE = "mismatch_rate"


def audit_error(rate: Array | float, size: int) -> Array:
    """An audit that found nothing is as unsure as one that found half a wrong link."""
    rate = np.maximum(rate, 0.5 / size)
    return np.sqrt(rate * (1 - rate) / size)


@frozen
class _AuditOfEachRate(RateError):
    """γ holds each audit's error in its own standard errors. Very many rates count as one audit, which errs wide."""

    rates: Array | None
    size: int

    def gradient(self, shard: Shard) -> Matrix:
        rate, rows = FromRateColumn().of(shard), len(shard)
        audits = len(self.outside_covariance())
        audit = np.zeros(rows, int) if self.rates is None else np.searchsorted(self.rates, rate)
        entries = (audit_error(rate, self.size), np.minimum(audit, audits - 1), np.arange(rows + 1))
        return sparse.csr_array(entries, (rows, audits))

    def outside_covariance(self) -> Array:
        return np.eye(1 if self.rates is None else max(len(self.rates), 1))


def stated_rate(analysis: Analysis, at_risk: AtRisk) -> RateEstimate:
    linkage, rates = analysis.linkage, analysis.facts.rates
    size, rate = linkage.audit_size, linkage.stated_rate
    error = _AuditOfEachRate(rates, size) if size else None
    if isinstance(rate, float):
        return at_risk.uniform(rate, linkage.stray_share, _SOURCE, float(audit_error(rate, size)) if size else 0, error)
    found = run(analysis.prepared.shards, varying(FromRateColumn(), at_risk, linkage.stray_share, _SOURCE, error))
    if not (size and error):
        return found
    # Roughly, as if the audits were of equally large parts of the file.
    base = max(at_risk.base(linkage.stray_share), 1) / at_risk.rows
    checked = size * len(error.outside_covariance())
    return replace(found, std_error=base * float(audit_error(found.share / base, checked)))
