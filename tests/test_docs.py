"""The manual's `python` and `bash` examples run, in order, page by page. Those marked `sh` need a cluster or hours."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm
from linked import design, linked_file

from linkspark import cli
from linkspark.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
EXAMPLES = {name: re.findall(r"(?s)```(python|bash)\n(.*?)```", page.read_text()) for name, page in PAGES.items()}
ADDED_LINES = re.findall(r"(?s)```text\n(.*?)```", PAGES["architecture.md"].read_text())


@pytest.mark.parametrize("name", [name for name, examples in EXAMPLES.items() if examples])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for language, code in EXAMPLES[name]:
        if language == "python":
            exec(compile(code, name, "exec"), namespace)
        for line in code.replace("\\\n", "").splitlines() if language == "bash" else ():
            program, *arguments = shlex.split(line, comments=True)
            assert (program, cli.run(arguments)) == ("linkspark", 0), line


def test_a_model_is_added_by_one_folder_and_one_line(tmp_path):
    models = shutil.copytree(ROOT / "linkspark", tmp_path / "linkspark") / "models"
    (models / "tweedie").mkdir()
    (models / "tweedie" / "__init__.py").touch()
    (models / "tweedie" / "model.py").write_text(EXAMPLES["architecture.md"][0][1])
    catalogue = models / "catalogue.py"
    catalogue.write_text(catalogue.read_text().replace("MODELS = {\n", f"MODELS = {{\n{ADDED_LINES[0]}"))
    frame, _ = linked_file(rows=3000)
    frame.assign(checked=(frame["true_source"] == frame["id"]).where(frame["id"] % 2 == 0)).to_csv(
        tmp_path / "linked.csv"
    )
    code = """
import linkspark, pandas
frame = pandas.read_csv("linked.csv")
given = {"block_by": "block", "audit": "checked", "cluster": "block", "output": "model"}
linkspark.fit(frame, "y ~ x0 + x1", family="tweedie", **given)
linkspark.load("model").predict(frame, "naive").to_csv("predicted.csv")
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)

    family = sm.families.Tweedie(var_power=1.5)
    plain, right = (sm.GLM(frame[name], design(frame), family).fit(tol=1e-12) for name in ("y", "true_y"))
    stored = json.loads((tmp_path / "model" / "model.json").read_text())
    assert stored["recommended"] == "unmixed" and stored["sensitivity"]["over_rate"] and stored["survey_design"]
    naive, unmixed = (
        pd.DataFrame(stored["methods"][name], stored["terms"], ["coefficients", "std_errors"])
        for name in stored["methods"]
    )
    assert naive["coefficients"].tolist() == pytest.approx(list(plain.params))
    assert (abs(unmixed["coefficients"] - list(right.params)) < 2.5 * unmixed["std_errors"]).all()
    assert (abs(naive["coefficients"] - list(right.params)) > 4 * naive["std_errors"]).any()
    assert pd.read_csv(tmp_path / "predicted.csv")["prediction"].tolist() == pytest.approx(list(plain.predict()))
    assert "tweedie" in (tmp_path / "model" / "report.html").read_text()


def test_a_method_is_added_by_one_file_and_one_line(tmp_path):
    package = shutil.copytree(ROOT / "linkspark", tmp_path / "linkspark")
    (package / "methods" / "lone_rows.py").write_text(EXAMPLES["architecture.md"][1][1])
    line = ADDED_LINES[1]
    table = package / "methods" / "catalogue.py"
    table.write_text(table.read_text().replace("_LISTED = [\n", f"_LISTED = [\n{line}"))
    frame, _ = linked_file(rows=900)
    frame.to_csv(tmp_path / "linked.csv")
    flags = ["--formula=y ~ x0 + x1", "--family=poisson", "--block-by=block", "--prefactor=0.3", "--output=model"]
    subprocess.run([sys.executable, "-m", "linkspark", "fit", "linked.csv", *flags], cwd=tmp_path, check=True)

    added = json.loads((tmp_path / "model" / "model.json").read_text())["methods"]["lone_rows"]
    alone = frame[frame.groupby("block")["id"].transform("size") == 1]
    expected = sm.GLM(alone["y"], design(alone), sm.families.Poisson()).fit()
    assert list(added["coefficients"].values()) == pytest.approx(list(expected.params))
    assert "specification_p_value" in added
    assert "lone_rows" in (tmp_path / "model" / "report.html").read_text()


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", PAGES[name].read_text()):
        path = PAGES[name].parent / target
        assert path.exists()
        if anchor:
            titles = re.findall(r"#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_settings_page_is_current():
    made = subprocess.check_output([sys.executable, ROOT / "scripts/settings_page.py"], text=True)
    assert made == PAGES["settings.md"].read_text()


def test_help_is_grouped_and_names_every_setting(capsys):
    assert cli.run(["fit", "--help"]) == 0
    shown = capsys.readouterr().out
    assert all(f"\n{group}:\n" in shown for group in ("Model", "Linkage", "Estimation", "Records", "Input", "Job"))
    assert all(f"--{name.replace('_', '-')}" in shown for name in Settings.model_fields.keys() - {"input"})
    assert "Examples:" in shown
