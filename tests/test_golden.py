"""Each released method keeps its definition: its numbers are those of the first release, on both engines.

To add a method or a case, run this file as a script. It leaves the figures that are there as they are.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from linked import CASES, linked_file

import linkspark

GOLDEN = Path(__file__).parent / "golden" / "methods.json"
BLOCKED = "naive,penalized,constrained,lahiri_larsen,chambers,blue,mixture,block_likelihood"
DESIGNS = {
    "blocks": {"methods": BLOCKED, "mismatch_rate": "estimate"},
    "known rate": {"methods": BLOCKED, "mismatch_rate": 0.25, "audit_size": 400},
    "no blocks": {"methods": "naive,penalized,constrained,mixture", "block_by": None},
}


def figures(case, design, spark=None):
    frame, settings = linked_file(case, rows=900, sizes=(1, 2, 3, 4, 6, 12, 80), chance=0.3, offset=True)
    settings |= DESIGNS[design] | {"prefactor": 0.3, "records": False, "driver_rows": 0}
    result = linkspark.fit(spark.createDataFrame(frame) if spark else frame, **settings)
    return {name: [*result[name].params, *result[name].bse] for name in settings["methods"].split(",")}


def assert_golden(case, design, spark=None):
    expected = json.loads(GOLDEN.read_text())[f"{case}, {design}"]
    for name, found in figures(case, design, spark).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("case", CASES)
def test_in_process(case, design):
    assert_golden(case, design)


def test_on_spark(spark):
    assert_golden("negative_binomial", "blocks", spark)


if __name__ == "__main__":
    stored = json.loads(GOLDEN.read_text()) if GOLDEN.exists() else {}
    keys = {f"{case}, {design}": (case, design) for case in CASES for design in DESIGNS}
    stored = {key: figures(*keys[key]) | stored.get(key, {}) for key in keys}
    GOLDEN.write_text("{\n" + ",\n".join(f'"{key}": {json.dumps(stored[key])}' for key in stored) + "\n}\n")
