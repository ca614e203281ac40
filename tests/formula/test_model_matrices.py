"""Generated formulas, over rows with gaps, against R's model.matrix. from_r/make_matrices.R made the figures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import linalg

import linkspark
from linkspark.arrays import dense
from linkspark.engine.local import LocalEngine
from linkspark.formula.design import Design
from linkspark.formula.formula import Formula
from linkspark.formula.grammar import Grammar
from linkspark.formula.learning import learn_design
from linkspark.prepare import steps
from linkspark.prepare.columns.checking import without_fault
from linkspark.settings import make_settings
from linkspark.sources import open_sources

FOLDER = Path(__file__).parent / "from_r"
ROWS = pd.read_csv(FOLDER / "gaps.csv")
TABLE = pa.Table.from_pandas(ROWS)
IN_R = list(pd.read_csv(FOLDER / "matrices.tsv", sep="\t", skiprows=1, dtype={"kept": str}).itertuples())


def kept_in_r(case):
    return np.unpackbits(np.frombuffer(bytes.fromhex(case.kept), np.uint8)).astype(bool)


def checked(text):
    """The formula as a fit reads it, the rows that it keeps, and which those are."""
    settings, engine = make_settings({"formula": text}), LocalEngine()
    found = steps.check(open_sources(settings, engine, {"input": TABLE}), settings.for_preparation(), engine)
    rows = found.linked.checked(formulas=found.formulas, response=found.options.response)
    table = pa.concat_tables(rows.collect())
    return found.formula, table.filter(without_fault(table)), without_fault(table)


def design_of(formula, table):
    return learn_design(formula, lambda function: function(table), table, {})[0]


def span(design, table):
    return linalg.orth(dense(design.matrix(table)), rcond=1e-10)


def differences(case):
    formula, table, kept = checked(case.formula)
    if (kept != kept_in_r(case)).any():
        yield "rows"
        return
    design = Design.from_json(json.loads(json.dumps(design_of(formula, table).to_json())))
    basis, number = span(design, table), np.flatnonzero(kept) + 1
    probes = np.column_stack([design.response(table), np.sin(number), np.cos(number**2)])
    lengths = np.sum((basis.T @ probes) ** 2, axis=0)
    if basis.shape[1] != case.rank or not np.allclose(lengths, [case.response, case.sine, case.cosine], 1e-6, 1e-9):
        yield "columns"

    try:
        earlier = design_of(Formula.parse(case.formula, grammar=Grammar.R_EXPRESSIONS), table)
        earlier_basis = span(earlier, table)
    except (linkspark.InputError, KeyError):  # It took NA for a column.
        return
    is_same_model = earlier_basis.shape == basis.shape and np.allclose(basis @ (basis.T @ earlier_basis), earlier_basis)
    if is_same_model and len(earlier.terms) == len(design.terms) == case.rank and design.terms != earlier.terms:
        yield "names"


def test_same_rows_and_column_space_as_in_r_and_the_same_names_as_before():
    assert len(IN_R) >= 400
    differing = {case.formula: found for case in IN_R if (found := list(differences(case)))}
    # R centres poly on the rows that it goes on to drop as well, which matters only where no lower term absorbs it.
    assert differing == {"y ~ 0 + poly(z, 2)": ["columns"]}


@pytest.mark.parametrize("case", IN_R[2::80], ids=lambda case: case.formula)
def test_a_whole_fit_predicts_what_r_would(case):
    fit = linkspark.fit(ROWS, case.formula, methods="naive", records=False, sensitivity=False)
    assert fit.to_dict()["data"]["rows_used"] == kept_in_r(case).sum()
    assert len(fit["naive"].params) == case.rank
    assert np.sum(fit.predict(ROWS[kept_in_r(case)]).prediction ** 2) == pytest.approx(case.response, rel=1e-6)
