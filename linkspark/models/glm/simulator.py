"""Responses drawn from a family."""

import numpy as np

from linkspark.arrays import Array
from linkspark.errors import InputError
from linkspark.families.family import Family
from linkspark.frozen import frozen
from linkspark.models.simulator import Columns, Simulator

_DISPERSIONS = {"gaussian": 0.25, "gamma": 0.02, "negative_binomial": 0.1, "quasipoisson": 2.0}


@frozen
class GlmSimulator(Simulator):
    family: Family

    def responses(self, rng: np.random.Generator, x: Array) -> Columns:
        truth = self.truth
        family = self.family.with_dispersion(truth.dispersion or _DISPERSIONS.get(self.family.name, 1.0))
        trials = np.full(x.shape[1], self.people or 1, float)
        mu = family.mean(truth.coefficients[0] + truth.coefficients[1:] @ x)
        if not (np.abs(mu) < 1e15).all():
            raise InputError("With this intercept and signal, some means are out of range.")
        y = family.sample(rng, mu, trials) * trials
        return {"y": y.round() if self.people else y}

    def refuse_events(self) -> None:
        if (name := self.family.name) not in ("binomial", "poisson", "quasipoisson"):
            raise InputError(f"missed_rate and false_link_rate are for events, and not for the {name} family.")

    @property
    def people(self) -> int | None:
        return self.truth.trials if self.family.name == "binomial" else None

    def events(self, rng: np.random.Generator, x: Array) -> Columns:
        return {"event": self.responses(rng, x)["y"].astype(np.int64)}

    def as_linked(self, rng: np.random.Generator, true: Columns, found: Array, false: Array) -> Columns:
        trials = {"trials": np.full(len(found), float(self.people))} if self.people and self.people > 1 else {}
        return {"y": found + false, "true_y": true["event"]} | trials
