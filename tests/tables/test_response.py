"""Codes are not averaged, and top-coded rows are not dropped."""

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark import InputError, cli


def answers(values, counts):
    return pd.DataFrame({"y": np.repeat(values, counts), "g": np.arange(sum(counts)) % 2})


def overall(table):
    return table.to_frame().query("g == '(all)'")


@pytest.mark.parametrize(
    "levels",
    [
        ["0", "1", "2", "3+"],
        ["<1", "1", "2", "10"],
        ["2", "9", "10", "11 or more"],
        ["1", "2", "3-4", "over 5"],
    ],
)
@pytest.mark.parametrize("rare", [2, 50])
def test_top_codes_and_ranges_are_levels_in_their_order(levels, rare):
    counts = [100, 100, 100, rare]
    found = overall(linkspark.table(answers(levels, counts), "y", "g", min_cell=1))
    assert list(found["y"][:-1]) == levels
    np.testing.assert_allclose(found["plain"][:-1], np.divide(counts, sum(counts)))


def test_a_scale_with_a_word_codes_with_zeros_and_a_named_category_get_shares(tmp_path):
    assert "y" in overall(linkspark.table(answers(["1", "2", "unsure"], [50] * 3), "y", "g"))
    assert "y" in overall(linkspark.table(answers([1, 2, 3], [50] * 3), "C(y)", "g"))
    answers(["01", "02", "11"], [50] * 3).to_csv(tmp_path / "a.csv", index=False)
    assert list(from_file(tmp_path, "a.csv")[0]["y"][:3]) == ["01", "02", "11"]


def test_a_top_coded_amount_is_never_averaged_in_silence():
    amounts = [f"{k}.5" for k in range(400)]
    few = answers([*amounts, "400+"], [1] * 400 + [2])
    for result in (linkspark.table(few, "y", "g"), linkspark.fit(few, "y ~ g", records=False)):
        assert any("top codes" in warning for warning in result.warnings)
    with pytest.raises(InputError, match='statistic = "share"'):
        linkspark.table(answers([*amounts, "400+"], [1] * 400 + [40]), "y", "g")


def from_file(folder, name, *flags):
    words = ["table", str(folder / name), "--response", "y", "--by", "g", "--output", str(folder / "out"), *flags]
    assert cli.run([*words, "--overwrite"]) == 0
    return pd.read_csv(folder / "out/table.csv", dtype={"y": str}), (folder / "out/table.json").read_text()


@pytest.mark.parametrize(
    ("values", "labelled", "flags", "has_levels", "warns"),
    [
        ([1, 2, 3], [1, 2, 3], [], True, True),
        ([1, 2], [1, 2], [], True, True),
        ([0, 1], [0, 1], [], False, False),
        ([1, 2, 3], [1, 2, 3], ["--statistic", "mean"], False, True),
        ([*range(20, 40), 99], [99], [], False, True),
        ([*range(20, 40)], [99], [], False, False),
    ],
)
def test_labelled_codes(tmp_path, values, labelled, flags, has_levels, warns):
    labels = {"y": {code: f"label {code}" for code in labelled}}
    df = answers(values, [30] * len(values))
    pytest.importorskip("pyreadstat").write_dta(df, str(tmp_path / "a.dta"), variable_value_labels=labels)
    frame, facts = from_file(tmp_path, "a.dta", *flags)
    assert ("y" in frame, "value labels" in facts) == (has_levels, warns)
