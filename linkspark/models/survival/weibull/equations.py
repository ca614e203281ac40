"""Weibull regression, log T = η + σ·ε. θ is β, then log σ.

With k = 1/σ and z = k·(log t − η), a spell from s to t that ends in d events has the log-likelihood

    d·(z − log σ) − H,    H = (tᵏ − sᵏ)·exp(−k·η).

This and its derivatives are linear in five functions of the response: d, d·log t, and the change of tᵏ·logʲ t over the
spell for j = 0, 1, 2. Time is counted in a unit that keeps tᵏ near 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from linkspark.arrays import Array, ratio
from linkspark.engine.row_fields import SpreadSpell
from linkspark.engine.shard import Pool, Shard
from linkspark.frozen import frozen
from linkspark.inference.equations import Equations


class Fitted(NamedTuple):
    eta: Array
    """Less the log of the unit of time."""
    risk: Array
    """exp(−k·η)."""
    weight: Array | float
    fall: Array | float
    """Minus the slope of the weight's log in the risk's."""


@frozen
class WeibullEquations(Equations):
    log_unit: float
    highest_risk: float = np.inf
    """A row loses weight as its risk nears this. The weight is 1/√(1 + (risk/highest)⁴)."""
    horizons: Callable[[Shard], Array] | None = None
    """By row: when its follow-up is ended."""

    @property
    def shape(self) -> float:
        """k."""
        return float(np.exp(-self.theta[-1]))

    def fitted(self, base: Shard | Pool) -> Fitted:
        eta = base.predictor(self.theta[:-1]) - self.log_unit
        if np.isinf(self.highest_risk):
            return Fitted(eta, np.exp(-self.shape * eta), 1.0, 0.0)
        excess = 4 * (-self.shape * eta - np.log(self.highest_risk))
        return Fitted(eta, np.exp(-self.shape * eta), np.exp(-np.logaddexp(0, excess) / 2), 2 * special.expit(excess))

    def _powers(self, time: Array) -> tuple[Array, Array]:
        """log t, and tᵏ·logʲ t."""
        log_time = np.log(time, out=np.full(len(time), self.log_unit), where=time > 0) - self.log_unit
        power = np.exp(self.shape * log_time) * (time > 0)
        return log_time, np.array([power, power * log_time, power * log_time**2])

    def _of_spells(self, entry: Array | None, time: Array, event: Array) -> Array:
        log_time, change = self._powers(time)
        return np.vstack([event, event * log_time, change if entry is None else change - self._powers(entry)[1]])

    def _integrated(self, entry: Array, stop: Array) -> Array:
        """The functions of an event at t, integrated over t from `entry` to `stop`."""

        def up_to(time: Array) -> Array:
            (log, (power, *_)), c = self._powers(time), self.shape + 1
            means = [np.ones(len(time)), log - 1, power / c, power * (log - 1 / c) / c]
            return time * np.array([*means, power * (log**2 - 2 * log / c + 2 / c**2) / c])

        found = up_to(stop) - up_to(entry)
        found[2:] -= (stop - entry) * self._powers(entry)[1]
        return found

    def responses(self, rows: Shard) -> Array:
        """An event after the horizon is no event up to it."""
        spell = rows.spell
        stop = spell.time if self.horizons is None else np.minimum(spell.time, self.horizons(rows))
        found = self._of_spells(spell.entry, stop, spell.event & (spell.time <= stop))
        if isinstance(spell, SpreadSpell):
            entry = np.zeros(len(rows)) if spell.entry is None else spell.entry
            density = ratio(np.ones(1), spell.time - entry)
            found = found * (1 - density * (stop - entry)) + density * self._integrated(entry, stop)
        return found * rows.weight

    def _parts(self, fitted: Fitted, responses: Array) -> tuple[Array, Array, Array, Array]:
        """d, d·z, H and H·z."""
        k, eta, (events, event_logs, power, power_log, _) = self.shape, fitted.eta, responses * fitted.weight
        return events, k * (event_logs - eta * events), fitted.risk * power, k * fitted.risk * (power_log - eta * power)

    def scores(self, fitted: Fitted, responses: Array) -> Array:
        events, event_z, hazard, hazard_z = self._parts(fitted, responses)
        return np.array([self.shape * (hazard - events), hazard_z - event_z - events])

    def curvature(self, fitted: Fitted, responses: Array) -> Array:
        k, eta, powers = self.shape, fitted.eta, responses[2:] * fitted.weight
        (_, event_z, hazard, hazard_z), scores = self._parts(fitted, responses), self.scores(fitted, responses)
        hazard_zz = k * k * fitted.risk * (powers[2] - eta * (2 * powers[1] - eta * powers[0]))
        mixed = scores[0] + k * hazard_z
        found = np.array([[k * k * hazard, mixed], [mixed, hazard_z + hazard_zz - event_z]])
        if np.isinf(self.highest_risk):
            return found
        return found - scores[:, None] * np.array([fitted.fall * k, -fitted.fall * k * eta])

    def loss(self, fitted: Fitted, responses: Array) -> float | None:
        """Weights that move with θ leave none."""
        if np.isfinite(self.highest_risk):
            return None
        events, event_z, hazard, _ = self._parts(fitted, responses)
        return -float(np.sum(event_z + np.log(self.shape) * events - hazard))
