"""What the summary and the page say of the correction, the rate, and how the answer moves with it."""

import ast
import copy
import json
import re
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import linkspark
from linkspark import cli
from linkspark.methods.catalogue import METHODS
from linkspark.report.drawing.sensitivity_chart import between_fits, sensitivity_charts
from linkspark.report.page import report_page
from linkspark.report.sections.sensitivity import Sensitivity
from linkspark.report.text import WIDTH
from linkspark.results.stored.model_file import plain_json
from linkspark.results.stored.model_records import Model
from linkspark.results.stored.sensitivity import conclusion_changes, curve_point
from linkspark.simulate import Simulation

REPORT = Path(linkspark.__file__).parent / "report"
FIRST_RELEASE = Path(__file__).parents[1] / "stored" / "v1" / "model" / "model.json"
FORMULA = "y ~ x0 + x1"


def words(html):
    return " ".join(unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", html, flags=re.DOTALL)).split())


def views(result):
    """The summary, the page and the notebook's view, each as one line of words."""
    page = report_page(result.to_dict(), result)
    return " ".join(result.summary().split()), words(page), words(result._repr_html_())


def result_of(model):
    return linkspark.Result(Model.model_validate(plain_json(model)))


def changed(result, **keys):
    return result_of(copy.deepcopy(result.to_dict()) | keys)


@pytest.fixture(scope="module")
def frame():
    return Simulation(1_200, features=2, family="gaussian", mismatch_rate=0.1).chunk(0).to_pandas()


@pytest.fixture(scope="module")
def uncorrected(frame):
    """A skewed response with a weak signal, which cannot tell the rate."""
    noise = np.random.default_rng(1).lognormal(size=len(frame))
    return linkspark.fit(frame.assign(y=0.3 * frame["x0"] + noise), FORMULA)


@pytest.fixture(scope="module")
def stated(frame):
    return linkspark.fit(frame, FORMULA, block_by=["block"], mismatch_rate=0.1)


def test_an_uncorrected_fit_says_so_first_and_claims_no_rate(uncorrected):
    assert not uncorrected.corrected
    summary, *pages = views(uncorrected)
    assert summary.startswith(f"NOT CORRECTED for wrong links. {uncorrected.reason}")
    assert "Mismatch rate" not in summary
    for page in pages:
        top = page.split("Recommended method")[0]
        assert f"not corrected for wrong links. {uncorrected.reason}" in top
        assert "Mismatch rate Not known" in page
        assert "The variables used in linking belong in linked_on" in page
    assert "No link could be flagged" in summary
    assert "No link could be flagged" in pages[0]


@pytest.mark.parametrize(
    "settings",
    [{"block_by": ["id"]}, {"block_by": ["id"], "records": False}, {"block_by": ["block"], "mismatch_rate": 0.0}],
)
def test_no_alarm_where_there_is_nothing_to_correct(frame, settings):
    for view in views(linkspark.fit(frame[:400], FORMULA, **settings)):
        assert "No correction is needed." in view
        assert "not corrected" not in view.lower()


def test_untested_links_are_not_called_right_if_the_settings_doubt_them(uncorrected):
    model = uncorrected.to_dict()
    doubted = changed(
        uncorrected, links=model["links"] | {"tested": 0}, settings=model["settings"] | {"stray_share": 0.5}
    )
    assert doubted.summary().startswith("NOT CORRECTED")


def test_a_methods_own_rate_is_told_apart_from_the_curves(stated):
    _, page, _ = views(changed(stated, mismatch_rate={"estimate": 0.08, "std_error": 0.01, "source": "mixture"}))
    assert "is that of unmixed, 10.0%. The 8.0% at the top comes from the fit of mixture" in page


def test_a_rate_comes_with_its_origin(stated):
    for view in views(stated):
        assert "It comes from the setting mismatch_rate, and is taken as exact." in view
        assert "±" not in view
    for view in views(changed(stated, mismatch_rate={"estimate": 0.12, "std_error": 0.011, "source": "audit"})):
        assert "It comes from the audit, with a standard error of 1.1%." in view
    for view in views(changed(stated, mismatch_rate={"estimate": 0.07, "std_error": 0, "source": "mismatch_rate"})):
        assert "(10.0% of the rows that can be wrong)" in view


def test_assumptions_stand_above_the_estimates(frame):
    for view in views(linkspark.fit(frame, FORMULA, mismatch_rate=0.1, methods=["naive", "unmixed"])):
        assert view.index("taken for strangers") < view.index("Intercept")


@pytest.mark.parametrize("term", ["x1", "C(region)[T.a long name] * " * 6, "地域" * 14])
def test_the_summary_fits_its_width_and_loses_no_method(stated, term):
    model = json.loads(json.dumps(stated.to_dict()).replace('"x1"', json.dumps(term)))
    model["methods"] = {name: model["methods"].get(name, model["methods"]["naive"]) for name in METHODS}
    lines = result_of(model).summary().splitlines()
    headers = [name for line in lines if line.startswith("term ") for name in line.split()[1:]]
    assert max(map(len, lines)) <= WIDTH
    assert headers[:2] == [f"{stated.recommended}*", "naive"]
    assert sorted(name.rstrip("*") for name in headers) == sorted(METHODS)


def test_the_stray_table_agrees_with_the_result(stated):
    _, page, _ = views(stated)
    row = page.split("stray_share 0 (in use)")[1].split(" x1 ")[1]
    shown = re.findall(r"-?[\d.]+", row.replace("−", "-"))[:9]
    expected = stated.sensitivity("stray_share").query("term == 'x1'")[["estimate", "ci_low", "ci_high"]]
    assert list(map(float, shown)) == pytest.approx(expected.to_numpy().ravel(), abs=0.006)


def test_the_largest_move_agrees_with_the_curve(uncorrected):
    curve = uncorrected.sensitivity().query("term == 'x0'")["estimate"]
    for view in views(uncorrected):
        ends = re.search(r"x0 moves most: from ([\d.]+) to ([\d.]+)\.", view).groups()
        assert list(map(float, ends)) == pytest.approx([curve.iloc[0], curve.iloc[-1]], abs=0.006)


def made_up_curve(result, unsolved=()):
    """The estimate of x1 stays at 1 while its error grows, so that its interval reaches zero between two fits."""
    rates, errors = [0.0, 0.1, 0.2, 0.4], [0.2, 0.3, 0.4, 0.9]
    points = [
        curve_point(rate, 0.0, np.array([50.0, 50.0, 1.0]), np.eye(3) * error**2, None)
        for rate, error in zip(rates, errors, strict=True)
    ]
    curve = {
        "upper_bound": 0.5,
        "rate_in_use": 0.1,
        "over_rate": points,
        "over_stray_share": [],
        "unsolved_rates": list(unsolved),
        "changes": conclusion_changes(points, result.to_dict()["terms"], 0.1),
    }
    return changed(result, sensitivity=curve)


def test_changes_are_listed_and_only_solved_rates_are_vouched_for(stated):
    result = made_up_curve(stated, unsolved=[0.5])
    rate = f"{result.to_dict()['sensitivity']['changes']['x1']['rate']:.1%}"
    summary, page, _ = views(result)
    assert f"x1 becomes not clearly different from zero at {rate}" in summary
    assert f"x1 above zero not clearly different from zero {rate}" in page
    for view in (summary, page):
        assert "changes for 1 of 3 terms at rates from 0 to 40.0%" in view
        assert "no solution at 50.0%" in view
    assert all("No conclusion changes" in view for view in views(stated))


def drawn(result, style):
    (chart,) = sensitivity_charts(Sensitivity.of(result.to_dict()), [2])
    shapes = re.findall(rf'class="{style}" points="([^"]*)"', chart.__html__())
    return [np.array([point.split(",") for point in shape.split()], float) for shape in shapes]


def test_the_band_meets_zero_at_the_marked_rate(stated):
    result = made_up_curve(stated)
    ((left, zero), (right, _)), marked = drawn(result, "guide")[0], drawn(result, "reference")[0][0, 0]
    outline = drawn(result, "ribbon")[-1]
    lower_edge = outline[len(outline) // 2 :][::-1]
    assert np.interp(marked, *lower_edge.T) == pytest.approx(zero, abs=0.3)
    assert drawn(result, "in-use")[0][0, 0] == pytest.approx(left + (right - left) * 0.1 / 0.5, abs=0.1)


def test_the_curve_is_not_drawn_across_a_rate_with_no_solution(stated):
    assert len(drawn(made_up_curve(stated), "ribbon")) == 3
    assert len(drawn(made_up_curve(stated, unsolved=[0.3]), "ribbon")) == 2


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6), st.floats(0.01, 0.9))
def test_the_way_between_fits_is_exact_where_unmixing_only_rescales(beta, margin, top):
    ends = np.array([0, top])
    rates, estimates, margins = between_fits(ends, beta / (1 - ends), margin / (1 - ends))
    assert estimates == pytest.approx(beta / (1 - rates))
    assert margins == pytest.approx(margin / (1 - rates))


@pytest.mark.parametrize("points", [0, 1])
def test_too_few_fits_give_no_assurance(stated, points):
    curve = stated.to_dict()["sensitivity"]
    for view in views(changed(stated, sensitivity=curve | {"over_rate": curve["over_rate"][:points]})):
        assert "Too few of the assumed rates gave a fit" in view
        assert "No conclusion changes" not in view


@pytest.mark.parametrize(("judge", "said"), [("decoys", "against decoys"), ("p_value", "by their p-values")])
def test_flags_name_their_judge(stated, judge, said):
    summary, page, _ = views(changed(stated, links=stated.to_dict()["links"] | {"flagged_by": judge}))
    assert said in summary
    assert said in page


@pytest.mark.parametrize(
    "reason",
    [
        "It is the most precise method that agrees with Lahiri-Larsen, which needs only the mean model.",
        "It is the most precise method that passed its checks, and needs only the mean model.",
        "The plain fit agrees with Lahiri-Larsen, which mismatches cannot bias.",
        "There are too few blocks or safe matches to test it against a method that needs only the mean model.",
    ],
)
def test_a_first_release_model_repeats_no_withdrawn_claim(reason):
    model = json.loads(FIRST_RELEASE.read_text()) | {"reason": reason}
    model["methods"]["mixture"]["warnings"].append(reason)
    summary, page, _ = views(result_of(model))
    assert "compared each method with Lahiri-Larsen" in page
    for view in (summary, page):
        assert reason[:30] in view
        assert not re.search("only the mean model|cannot bias|Sensitivity|not corrected", view, re.IGNORECASE)


def test_check_says_which_methods_wait_on_the_rate(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "linked.csv", index=False)
    flags = ["--formula", FORMULA, "--block-by", "block", "--engine", "pandas"]
    assert cli.run(["check", str(tmp_path / "linked.csv"), *flags]) == 0
    lines = capsys.readouterr().out.splitlines()
    waiting = [line.split()[0] for line in lines if "if the rate is given or the file can tell it" in line]
    assert waiting == ["unmixed", "trimmed"]


def test_the_report_knows_no_method_by_name_and_nothing_of_results():
    for path in REPORT.rglob("*.py"):
        constants = {node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)}
        assert not constants & set(METHODS), path
        assert "linkspark.results" not in path.read_text()
    for path in REPORT.rglob("*.html"):
        assert not set(re.findall(r"""["'](\w+)["']""", path.read_text())) & set(METHODS), path
