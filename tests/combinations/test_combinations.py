"""Every two features work together, or are refused with the cause. Invariants hold wherever they meet.

To stay quick, each combination is put to one of the invariants in turn. LINKSPARK_COMBINATIONS=1, or any other seed,
puts another covering to all of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from covering import SEED, all_pairs, covering, is_refused, meets, name_of, pairs_in, refused
from features import NOT_CORRECTED
from linked_files import COVARIATES, DESIGN, Job, job_for

import linkspark

COMBINATIONS = covering()
QUICK = {"methods": "naive,unmixed", "sensitivity": False, "records": False, "quiet": True}
FARTHEST = 4.0
"""Standard errors from the fit with every link right, for any coefficient."""


@dataclass(frozen=True)
class Case:
    combination: dict
    job: Job
    with_records: bool = False

    def fit(self, frame=None, right_side=COVARIATES, **changes):
        frame, settings = self.job.frame if frame is None else frame, QUICK | self.job.settings | changes
        return linkspark.fit(frame, f"{self.job.response} ~ {right_side}", **settings)

    @cached_property
    def result(self):
        return self.fit(records=self.with_records, **({"methods": (), "sensitivity": True} if SEED else {}))

    @cached_property
    def shown(self):
        """The corrected fit, if there is one."""
        return "unmixed" if self.result.corrected else "naive"

    @property
    def has_design(self):
        return any(name in self.job.settings for name in (*DESIGN, "reweight_by"))


def assert_same(one, other, of_errors=1e-4):
    np.testing.assert_allclose((one.params - other.params) / one.bse, 0, atol=1e-4)
    np.testing.assert_allclose(one.bse, other.bse, rtol=of_errors)


def wrong_and_missed_links_add_no_bias(case):
    result, job = case.result, case.job
    if not result.corrected:
        assert any(meets(case.combination, choices) for choices in NOT_CORRECTED), result.warnings
        assert "not corrected" in result.summary().lower()
        return
    design = {
        name: job.settings[name] for name in ("family", "survey_weights", "subpopulation") if name in job.settings
    }
    target = linkspark.fit(job.clean, f"{job.response} ~ {COVARIATES}", **QUICK | design | {"methods": "naive"})[
        "naive"
    ]
    for fit in (result["unmixed"], result[result.recommended]):
        assert fit.converged
        assert np.abs((fit.params - target.params) / fit.bse).max() < FARTHEST


def weights_of_one_and_a_subpopulation_of_all_change_nothing(case):
    """Without a design, blocks are the sandwich's units, and its errors are another estimate of the same."""
    idle = {"survey_weights": "one", "subpopulation": "one == 1"}
    idle = {name: value for name, value in idle.items() if name not in case.job.settings}
    idle |= {name: file.assign(one=1) for name, file in case.job.settings.items() if name in ("register", "placebo")}
    found = case.fit(case.job.frame.assign(one=1), **idle)
    assert_same(found[case.shown], case.result[case.shown], of_errors=1e-4 if case.has_design else 0.1)


def order_and_splitting_change_nothing(case):
    found = case.fit(case.job.frame[::-1], shard_rows=250_000 if "shard_rows" in case.job.settings else 500)
    assert_same(found[case.shown], case.result[case.shown])


def a_table_is_the_saturated_fit(case):
    settings = {name: value for name, value in case.job.settings.items() if name != "family"}
    table = linkspark.table(case.job.frame, case.job.response, "g", statistic="mean", quiet=True, **settings)
    cells = table.to_frame().query("g != '(all)'")
    fit = case.fit(right_side="0 + g", family="poisson" if "missed_rate" in settings else "gaussian")
    kinds = {"naive": "plain"} | ({"unmixed": "corrected"} if fit.corrected else {})
    for method, kind in kinds.items():
        means = np.exp(fit[method].params) if "missed_rate" in settings else fit[method].params
        errors = fit[method].bse * (means if "missed_rate" in settings else 1)
        np.testing.assert_allclose((cells[kind].to_numpy() - means) / errors, 0, atol=1e-3)
        # Under replicates a fit is solved again, and without a design the two take different units.
        is_linearised = case.has_design and "replicate_weights" not in settings
        np.testing.assert_allclose(cells[f"{kind}_se"], errors, rtol=0.01 if is_linearised else 0.1)


def link_weights_give_the_corrected_regression(case):
    settings = {name: value for name, value in case.job.settings.items() if name != "family"}
    weights = linkspark.link_weights(case.job.frame, f"y + {COVARIATES}", quiet=True, **settings)
    rows = case.job.frame.merge(weights[weights["link_weight"] > 0], on="id")
    found, fit = smf.wls(f"y ~ {COVARIATES}", rows, weights=rows["link_weight"]).fit(), case.result["unmixed"]
    assert np.abs((found.params - fit.params) / fit.bse).max(skipna=False) < 1


def assess_gives_the_fits_own_records(case):
    files = {name: case.job.settings[name] for name in ("register", "pairs") if name in case.job.settings}
    own, again = case.result.records(), case.result.assess(case.job.frame, quiet=True, **files)
    pd.testing.assert_frame_equal(*(one.sort_values("id", ignore_index=True) for one in (own, again)), atol=1e-6)


INVARIANTS = {
    # Each with the combinations that it applies to.
    link_weights_give_the_corrected_regression: lambda c: (
        c["model"] == "gaussian" and c["rate"] != "ties" and c["linked"] in ("response", "with a covariate")
    ),
    a_table_is_the_saturated_fit: lambda c: (
        c["model"] in ("gaussian", "poisson", "binomial", "gamma") and c["linked"] == "response"
    ),
    assess_gives_the_fits_own_records: lambda c: (
        c["model"] != "multinomial" and c["rate"] != "events" and c["linked"] not in ("histories", "two files")
    ),
    weights_of_one_and_a_subpopulation_of_all_change_nothing: lambda c: "none" in (c["design"], c["subpopulation"]),
    order_and_splitting_change_nothing: lambda c: True,
}


def invariants_by_combination():
    """Each gets the one that has been tried least."""
    tried = dict.fromkeys(INVARIANTS, 0)
    for combination in COMBINATIONS:
        applying = [invariant for invariant, applies in INVARIANTS.items() if applies(combination)]
        chosen = applying if SEED else [min(applying, key=tried.get)]
        tried[chosen[0]] += 1
        yield pytest.param(combination, chosen, id=name_of(combination))


def test_every_two_choices_meet_or_are_refused():
    covered = set().union(*map(pairs_in, COMBINATIONS))
    assert all(is_refused(dict(pair)) for pair in all_pairs() - covered)


@pytest.mark.parametrize(("combination", "cause"), refused(), ids=lambda one: isinstance(one, dict) and name_of(one))
def test_a_refusal_gives_its_cause(combination, cause):
    with pytest.raises(linkspark.InputError, match=cause):
        Case(combination, job_for(combination)).fit()


@pytest.mark.parametrize(("combination", "invariants"), list(invariants_by_combination()))
def test_features_work_together(combination, invariants):
    case = Case(combination, job_for(combination, SEED), assess_gives_the_fits_own_records in invariants)
    for invariant in (wrong_and_missed_links_add_no_bias, *invariants):
        invariant(case)
