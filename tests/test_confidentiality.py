"""Values planted in a file appear in no log, message, model file or report."""

import traceback

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark import InputError
from linkspark.cli import run

MARKERS = ("MARKER", "7654321", "9.87654", "-3.14159")
_RANDOM, _ROWS = np.random.default_rng(4), 200
FRAME = pd.DataFrame(
    {
        "id": [f"MARKER-id-{row}" for row in range(_ROWS)],
        "k": [f"MARKER-key-{row // 4}" for row in range(_ROWS)],
        "name": "MARKER name",
        "g": _RANDOM.choice(["a", "b"], _ROWS),
        "x": [9.87654, -3.14159, *_RANDOM.normal(size=_ROWS - 2)],
        "y": [7654321, *_RANDOM.poisson(5, _ROWS - 1)],
    }
)
STRAY = FRAME.assign(x=FRAME.x.astype(object).mask(FRAME.index == 9, "MARKER word"))
TEXT = FRAME.to_csv(index=False)


def assert_no_marker(text):
    assert [marker for marker in MARKERS if marker in text] == []


def fit(folder, content, formula, *flags):
    (folder / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    fixed = ["--block-by", "k", "--id", "id", "--output", str(folder / "out")]
    return run(["fit", str(folder / "in.csv"), "--formula", formula, *fixed, *flags])


@pytest.mark.parametrize("with_register", [False, True])
def test_results_and_logs(with_register, tmp_path, capfd):
    flags = ["--methods", "naive,penalized,lahiri_larsen", "--prefactor", "0.5"]
    if with_register:
        pd.concat([STRAY, FRAME]).drop(columns="y").to_csv(tmp_path / "register.csv", index=False)
        flags += ["--register", str(tmp_path / "register.csv"), "--log-format", "json"]
    assert fit(tmp_path, STRAY.to_csv(index=False), "y ~ scale(x) + g", *flags) in (0, 3)
    assert_no_marker("".join(capfd.readouterr()))
    for name in ("model.json", "coefficients.csv", "report.html"):
        assert_no_marker((tmp_path / "out" / name).read_text(encoding="utf-8"))
    assert pd.read_parquet(tmp_path / "out" / "rejected").id.tolist() == ["MARKER-id-9"]


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        (TEXT + "MARKER,1,2,3,4,5,6,7\n", ["y ~ x"]),
        (TEXT.replace("MARKER-id-7,", '"MARKER-id-7,'), ["y ~ x"]),
        (TEXT.encode() + b"MARKER\xff,1,2,3,4,5\n", ["y ~ x", "--encoding", "utf-8"]),
        (TEXT.partition("\n")[2], ["y ~ x"]),
        (TEXT + TEXT.splitlines()[1], ["y ~ x"]),
        (TEXT, ["y ~ log(name)"]),
        (TEXT, ["y ~ id"]),
        (TEXT, ["y ~ C(name, levels=['a', 'b'])"]),
        (TEXT, ["y ~ bs(x, df=4, upper_bound=5)"]),
        (TEXT, ["x ~ y", "--family", "poisson"]),
        (TEXT, ["y ~ g", "--weights", "x"]),
        (TEXT, ["y ~ x", "--format", "parquet"]),
        (TEXT, ["y ~ x", "--format", "stata"]),
        (STRAY.to_csv(index=False), ["y ~ x", "--missing", "error"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_errors(content, arguments, tmp_path, capfd):
    assert fit(tmp_path, content, *arguments) == 2
    assert_no_marker("".join(capfd.readouterr()))


def test_a_traceback_has_no_chained_library_error():
    with pytest.raises(InputError) as caught:
        linkspark.fit(FRAME, "y ~ C(x, levels=[1, 2]) + I(name < 'a') + C(name, Sum(1, 2))")
    assert_no_marker("".join(traceback.format_exception(caught.value)))


@pytest.mark.parametrize(("settings", "warned"), [({}, True), ({"min_cell": 9}, False)])
def test_a_rare_level_draws_a_warning_that_does_not_name_it(settings, warned):
    frame = FRAME.assign(g=FRAME.g.mask(FRAME.index < 9, "MARKER level"))
    warnings = linkspark.fit(frame, "x ~ g", methods="naive", records=False, **settings).warnings
    assert any("Disclosure" in warning for warning in warnings) == warned
    assert_no_marker(" ".join(warnings))
