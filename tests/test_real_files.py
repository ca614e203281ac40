"""A slice of the real-file study. The whole of it is scripts/studies/real_study.py."""

import pytest
from real_files import TEN
from real_study import Cell, run_cell


def run(*cell, **options):
    if cell[0] in ("doctor_visits", "diamonds", "cps1988", "house_sales") and not TEN:
        pytest.skip("the reference data folder, ../shared/data, is absent")
    return run_cell(Cell(*cell), **options)


@pytest.mark.parametrize(
    ("file", "blocks"),
    [("doctor_visits", "fine"), ("customer_churn", "none"), ("maths_scores", "coarse"), ("loan_payments", "random")],
)
def test_a_clean_file_is_left_alone(file, blocks):
    found = run(file, blocks, "clean", "nothing")
    assert (found["recommended"], found["rate"], found["flagged"], found["changed"]) == ("naive", None, 0, 0)


@pytest.mark.parametrize(
    ("cell", "most"),
    [
        (("house_sales", "coarse", "15%", "rate"), 0.25),
        (("loan_payments", "none", "15%", "nothing"), 0.03),
        (("loan_payments", "random", "shuffled", "nothing"), 0.03),
        (("computer_prices", "coarse", "15%", "audit"), 0.3),
        (("computer_prices", "none", "15%", "agree_on"), 0.3),
        (("cps1988", "fine", "strays", "rate and strays"), 0.25),
    ],
    ids=str,
)
def test_wrong_links_are_corrected(cell, most):
    found = run(*cell, **({"methods": "naive,unmixed"} if cell[0] == "cps1988" else {}))
    assert found["distance"] < most * found["naive"]
    assert found["right_flagged"] <= 0.07 * found["flagged"]
    assert found["added_wrong"] < 0.001


def test_a_real_splink_linkage(reference_data):
    found = run("cps1988", "none", "splink", "link_probability")
    assert found["distance"] < min(0.8, found["naive"])
