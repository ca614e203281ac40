import copy
import re
import runpy
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import linkspark
from linkspark import cli
from linkspark.methods.catalogue import METHODS
from linkspark.report.drawing.forest import forest
from linkspark.report.drawing.svg import Scale
from linkspark.report.page import method_fragment, notebook_fragment, report_page
from linkspark.report.sections.coefficients import plain_gap
from linkspark.results.method_result import MethodResult
from linkspark.results.stored.model_records import MethodRecord
from linkspark.simulate import Simulation

MARKUP = "<script>\"'&$x$"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.rows, self.pieces, self.style = set(), [], [], [], ""
        self.in_row = False
        self.feed(html)
        self.text = " ".join("".join(self.pieces).split())
        self.rows = [[" ".join(cell.split()) for cell in row] for row in self.rows]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.in_row = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.in_row &= tag != "tr"

    def handle_data(self, data):
        if self.lasttag == "style":
            self.style += data
            return
        self.pieces.append(data)
        if self.in_row:
            self.rows[-1][-1] += data

    def row(self, first):
        return next(row for row in self.rows if row[0] == first)


def simulated(rows=2_000, **design):
    return Simulation(rows, features=2, **design).chunk(0).to_pandas()


def page_of(result):
    return Page(report_page(result.to_dict(), result))


def html_of(model):
    records = {name: MethodRecord.model_validate(one) for name, one in model["methods"].items()}
    methods = {name: MethodResult.of(name, record, model["terms"]) for name, record in records.items()}
    return report_page(model, methods)


@pytest.fixture(scope="module")
def result():
    frame = simulated()
    frame["office"] = np.where(frame["id"] < 4, "a tiny office", np.where(frame["block"] % 2, "north", "south"))
    frame.loc[1_999, "x0"] = np.nan
    return linkspark.fit(
        frame, "y ~ x0 + x1", family="poisson", block_by=["block"], id="id", report_by="office", refit=True
    )


@pytest.fixture
def model(result):
    return copy.deepcopy(result.to_dict())


def test_the_answer_comes_first(result):
    top = page_of(result).text.split("Estimated by")[0]
    best = result[result.recommended]
    limits, naive = best.conf_int(), result["naive"].params
    assert f"Recommended method {best.name}" in top
    assert result.reason in top
    assert f"{result.mismatch_rate['estimate']:.1%}" in top
    assert f"{((naive < limits[0]) | (naive > limits[1])).sum()} of 3" in top
    assert "too weak" in top
    assert result.warnings
    assert all(warning in top for warning in result.warnings)


def test_the_table_agrees_with_the_result(result):
    page, best = page_of(result), result[result.recommended]
    _, beta, error, interval, _, ratio, ratio_interval, naive, shift, refit = page.row("x1")

    def numbers(*cells):
        return [float(part.replace("−", "-")) for cell in cells for part in cell.split(" to ")]

    expected = [best.params["x1"], *best.conf_int().loc["x1"]]
    assert numbers(beta, interval) == pytest.approx(expected, abs=1e-3)
    assert numbers(ratio, ratio_interval) == pytest.approx(np.exp(expected), rel=1e-3)
    assert numbers(error) == pytest.approx([best.bse["x1"]], rel=0.05)
    assert numbers(naive, refit) == pytest.approx([result["naive"].params["x1"], result.refit["x1"]], abs=1e-3)
    assert numbers(shift) == pytest.approx([((result["naive"].params - best.params) / best.bse)["x1"]], abs=0.05)
    assert page.row("Intercept")[5:7] == ["", ""]


def test_linkage_and_run_details(result):
    page, records = page_of(result), result.records()
    assert f"{records['flagged'].sum()} were flagged" in page.text
    assert page.row("0.05")[1].removeprefix("over ").isdigit()
    assert page.row("4")[1:3] == ["suppressed"] * 2  # Or the one block of three would be the rest of the total.
    assert {page.row(office)[1] for office in ("north", "south")} == {"999", "suppressed"}
    assert page.row("Used")[1] == "1,999"
    assert page.row("numpy")[1] == np.__version__
    for words in ("Dropped: ", "After repair", "Held-out deviance", "Specification p", "at least 95%", "assess links"):
        assert words in page.text


def test_p_value_counts_agree_with_the_records():
    result = linkspark.fit(simulated(), "y ~ x0 + x1", family="poisson", block_by=["block"], min_cell=1)
    page, p = page_of(result), result.records()["p_value"]
    for cut in ("0.000001", "0.0001", "0.001", "0.01", "0.05"):
        assert page.row(cut)[1] == f"{(p < float(cut)).sum():,}"


@pytest.mark.parametrize(
    ("family", "link", "ratio", "discrete"),
    [
        ("gaussian", None, None, False),
        ("poisson", None, "Rate ratio", True),
        ("binomial", None, "Odds ratio", True),
        ("gamma", "log", "Ratio of means", False),
        ("gamma", "reciprocal", None, False),
    ],
)
def test_each_family_gets_its_own_words(family, link, ratio, discrete):
    frame = simulated(800, family=family, link=link)
    methods = ["naive", "lahiri_larsen"]
    page = page_of(linkspark.fit(frame, "y ~ x0 + x1", family=family, link=link, block_by=["block"], methods=methods))
    assert [cell for cell in page.row("Term") if "ratio" in cell.lower()] == ([ratio] if ratio else [])
    assert ("conservative" in page.text) == discrete


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "No blocks were given"),
        ({"match_formula": "~ x0"}, "Log-odds of a correct link"),
        ({"block_by": ["id"]}, "No link could be wrong"),
        ({"block_by": ["block"], "records": False, "methods": ["constrained"], "lam": 0.1}, "were not assessed"),
        ({"block_by": ["block"], "repair": "none", "top_k": 20, "methods": ["blue"]}, "No repair was asked for"),
        (
            {"block_by": ["block"], "threshold": 0.01, "mismatch_rate": 0.1, "methods": ["chambers"]},
            "the setting mismatch_rate, and is taken as exact",
        ),
    ],
)
def test_other_kinds_of_run(settings, words):
    page = page_of(linkspark.fit(simulated(600, family="gaussian"), "y ~ x0 + x1", **settings))
    assert words in page.text
    assert not re.search(r"\b(nan|None|inf)\b", page.text + str([value or "" for _, value in page.attributes]))


@pytest.mark.parametrize("blank", [lambda part, key: part.pop(key, None), lambda part, key: part.update({key: None})])
def test_optional_parts_may_be_absent_or_null(model, blank):
    blank(model["links"], "by_group")
    blank(model["methods"]["penalized"], "lam_path")
    assert "north" not in html_of(model)
    for key in ("links", "refit", "mismatch_rate"):
        blank(model, key)
    assert "Not known" in html_of(model)


@pytest.mark.parametrize("recommended", [False, True])
def test_a_failed_method(model, recommended):
    name, nothing = model["recommended"] if recommended else "penalized", dict.fromkeys(model["terms"])
    model["methods"][name] = {
        "coefficients": nothing,
        "std_errors": nothing,
        "covariance": [[None] * 3] * 3,
        "converged": False,
        "passes": 0,
        "warnings": ["It failed. Singular matrix."],
    }
    html = html_of(model)
    assert "It failed. Singular matrix." in html
    assert ("Do not use these estimates" in html) == recommended
    assert f">{name}</text>" not in html
    assert not re.search(r"\bnan\b", html)


def test_an_uncertain_rate_gives_no_count_of_wrong_links(model):
    assert "rows are linked to another" in html_of(model)
    model["mismatch_rate"]["std_error"] = 1.0
    assert "rows are linked to another" not in html_of(model)


def test_small_cells_stay_suppressed(model):
    histogram = model["links"]["p_values"]
    histogram["rows"] = [None, 0, 0, 0, 25, *histogram["rows"][5:]]
    page = Page(html_of(model))
    assert "a tiny office" not in page.text
    assert "Groups left out for their small size: 1" in page.text
    assert page.row("3")[1:3] == ["suppressed", "suppressed"]
    assert page.row("0.000001")[1] == "suppressed"
    assert page.row("0.0001")[1] == "over 25"


def test_user_text_is_escaped_everywhere():
    frame = simulated(800, family="gaussian")
    frame[MARKUP] = frame["level"] = np.where(frame["block"] % 2, MARKUP, "!")
    frame["<b>"] = frame["block"]
    result = linkspark.fit(frame, "y ~ x0 + x1 + level", block_by=["<b>"], report_by=MARKUP)
    model = result.to_dict()
    model["warnings"].append(MARKUP)
    model["reason"] = MARKUP
    model["sensitivity"]["changes"][model["terms"][-1]] = {"rate": 0.01, "from": MARKUP, "to": MARKUP}
    page = report_page(model, result)
    for html in (page, notebook_fragment(model, result), method_fragment(result["naive"])):
        assert "<script" not in html
        assert Page(html).row(f"level[T.{MARKUP}]")
    assert Page(page).row(MARKUP)
    assert re.search(r"<text [^>]*>level\[T\.&lt;[^<]*\$x\$\]</text>", page)


def test_the_page_refers_to_nothing_outside_itself(result):
    page = page_of(result)
    assert not page.tags & {"script", "link", "img", "image", "iframe", "object", "embed", "form", "use"}
    assert not re.search(r"url\(|@import", page.style)
    ids = {f"#{value}" for name, value in page.attributes if name == "id"}
    assert {value for name, value in page.attributes if name in ("href", "src")} <= ids
    assert not any(name == "style" or name.startswith("on") for name, _ in page.attributes)
    assert any(value.startswith("default-src 'none'") for name, value in page.attributes if name == "content")


def test_the_largest_model_stays_under_two_megabytes(model):
    # Ampersands take the most room once escaped.
    terms, rng = [f"{'&' * 300}{j}" for j in range(2_000)], np.random.default_rng(1)
    covariance = np.eye(len(terms)) * 1e-8
    for point in (*model["sensitivity"]["over_rate"], *model["sensitivity"]["over_stray_share"]):
        point |= {"estimates": rng.normal(size=len(terms)).tolist(), "std_errors": [0.1] * len(terms)}
    change = {"rate": 0.1, "from": "above zero", "to": "not clearly different from zero"}
    model["sensitivity"]["changes"] = dict.fromkeys(terms, change)
    methods = {
        name: MethodResult(name, pd.Series(rng.normal(size=len(terms)), terms), covariance, True, 5, [], {})
        for name in METHODS
    }
    model["terms"], model["settings"]["formula"], model["warnings"] = terms, " + ".join(terms), terms
    model["refit"]["coefficients"] = dict.fromkeys(terms, -1.0)
    model["links"]["by_group"] = [
        {"label": term, "rows": 10**9, "mismatch_rate": 0.1, "flagged": 10**8} for term in terms[:1_000]
    ]
    full = rng.integers(10, 10**7, (32, 32)).tolist()
    model["links"]["response_against_fitted"] |= {"before": full, "after": full}
    html = report_page(model, methods)
    assert len(methods) == len(METHODS)
    assert html.count("over the assumed mismatch rate") == 24
    assert "The other 1,960 are in model.json" in html
    assert len(html.encode()) < 2_000_000
    assert "All 2,000 coefficients" in html
    assert "&amp;1999<td>" in html


def method_of(name, beta, error=0.1):
    params = pd.Series(beta, ["Intercept", "a", "b"], float)
    return MethodResult(name, params, np.eye(3) * error**2, True, 1, [], {})


def test_shrinkage_ignores_the_intercept_and_unclear_effects():
    gap = plain_gap(method_of("blue", [1, -2, 0.01]), method_of("naive", [9, -1.5, 0.1]))
    assert (gap.shrinkage, gap.worst, gap.outside.tolist()) == (0.25, 1, [True, True, False])


def test_a_wild_method_does_not_stretch_the_forest_plot():
    methods = {name: method_of(name, [beta] * 3) for name, beta in (("naive", 1), ("blue", 1.2), ("chambers", 900))}
    ticks = re.findall(r'"tick middle"[^>]*>([^<]*)', forest(methods, "blue", [1])[0].__html__())
    assert ticks
    assert all(0.5 < float(tick) < 2 for tick in ticks)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-3e-9, 2e-9), (1e12, 3e12), (1000.001, 1000.002), (-0.3, 0.7)])
def test_ticks_are_distinct_and_true(low, high):
    values, labels = zip(*Scale(low, high, 0, 1).ticks(), strict=True)
    read = [float(label.replace("−", "-").replace(",", "")) for label in labels]
    assert len(set(labels)) == len(labels) > 1
    assert read == pytest.approx(values, rel=0, abs=(high - low) / 100)


def test_notebook_styles_do_not_leak(result):
    for html in (result._repr_html_(), result["naive"]._repr_html_()):
        page = Page(html)
        rules = re.findall(r"([^{}]+)\{", re.sub(r"/\*.*?\*/", "", page.style, flags=re.DOTALL))
        assert rules
        assert all(selector.strip().startswith(".linkspark") for rule in rules for selector in rule.split(","))
        assert not page.tags & {"html", "body", "meta"}
        assert page.row("x0")


def test_the_report_command_rebuilds_the_same_page(tmp_path):
    simulated(600).to_csv(tmp_path / "linked.csv", index=False)
    folder, flags = tmp_path / "result", ["--formula", "y ~ x0 + x1", "--family", "poisson", "--block-by", "block"]
    assert cli.run(["fit", str(tmp_path / "linked.csv"), *flags, "--engine", "pandas", "--output", str(folder)]) == 0
    written = (folder / "report.html").read_bytes()
    (folder / "report.html").unlink()
    assert cli.run(["report", str(folder)]) == 0
    assert (folder / "report.html").read_bytes() == written


def test_the_bike_data(reference_data):
    frame, blocks = pd.read_csv(reference_data / "bike_linked.csv"), ["mnth", "holiday", "weekday", "workingday"]
    result = linkspark.fit(frame, "y ~ C(season) * atemp + yr", family="poisson", block_by=[*blocks, "celsius"])
    page = page_of(result)
    assert "692 of 692 rows used · 531 blocks" in page.text
    assert all(page.row(term) for term in result["naive"].params.index)


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_chromium_accepts_the_page_under_its_policy(result, tmp_path):
    chromium = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "report_picture.py"))["chromium"]
    (page := tmp_path / "report.html").write_text(report_page(result.to_dict(), result), encoding="utf-8")
    shown = chromium(page, "--dump-dom", "--enable-logging=stderr")
    assert "Content Security Policy" not in shown.stderr
    assert Page(shown.stdout).rows == page_of(result).rows
