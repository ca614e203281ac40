"""The manual's `python` and `bash` examples run, in order, page by page. Those marked `sh` need a cluster or hours."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from linkspark import cli
from linkspark.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
EXAMPLES = {name: re.findall(r"(?s)```(python|bash)\n(.*?)```", page.read_text()) for name, page in PAGES.items()}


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
