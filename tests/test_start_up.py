"""A small job is mostly imports, so it must load nothing that it does not use."""

import gc
import subprocess
import sys
import tempfile

import jinja2
import pytest

from linkspark import cli
from linkspark.cli import commands
from linkspark.loading import imported
from linkspark.report.template_cache import template_cache

NO_FIT_NEEDS = {
    *("pyspark", "scipy.stats", "scipy.optimize", "scipy.interpolate", "scipy.ndimage", "scipy.integrate"),
    *("linkspark.table_pipeline", "linkspark.weights_pipeline", "linkspark.simulate"),
    *("linkspark.linkage.splink.linking", "linkspark.linkage.weights", "linkspark.results.imputed"),
    "linkspark.models.multinomial",
}


def simulated(folder, family):
    flags = ["--rows=300", "--features=2", "--engine=pandas", "--quiet"]
    assert cli.run(["simulate", f"--family={family}", f"--output={folder}", *flags]) == 0
    return str(folder)


def loaded_by(code):
    run = subprocess.run([sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"], capture_output=True)
    assert run.returncode == 0, run.stderr
    return set(run.stdout.decode().splitlines()[-1].split())


def test_a_fit_from_python_loads_no_other_feature_and_no_report(tmp_path):
    loaded = loaded_by(f"""
import pandas, linkspark
frame = pandas.read_parquet({simulated(tmp_path / "in", "poisson")!r})
linkspark.fit(frame, "y ~ x0 + x1", family="poisson", block_by="block", mismatch_rate=0.1).records()""")
    assert "linkspark.records.decoys" in loaded
    assert not loaded & {*NO_FIT_NEEDS, "linkspark.models.survival.model", "click", "rich", "jinja2"}


def test_the_command_loads_no_other_feature_and_sets_blas_up_before_numpy(tmp_path):
    arguments = ["fit", simulated(tmp_path / "in", "cox"), "--formula=Surv(time, event) ~ x0 + x1", "--family=cox"]
    arguments += ["--block-by=block", "--mismatch-rate=0.1", "--engine=pandas", f"--output={tmp_path / 'out'}"]
    loaded = loaded_by(f"""
import os, linkspark.cli
os.environ.pop("OPENBLAS_NUM_THREADS", None)
linkspark.cli.main({arguments})
assert os.environ["OPENBLAS_NUM_THREADS"] == "1"
""")
    assert "jinja2" in loaded
    assert not loaded & NO_FIT_NEEDS


def test_every_command_is_listed_under_its_own_name():
    assert all(command.name == name for name, command in commands.linkspark.commands.items())


def test_a_missing_library_is_named(monkeypatch, capsys):
    monkeypatch.setitem(commands.COMMANDS, "fit", "absent:fit")
    assert cli.run(["fit"]) == 1
    assert "No module named 'linkspark.cli.absent'" in capsys.readouterr().err


def test_loading_leaves_the_callers_collector_as_it_was(monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    had_frozen = gc.get_freeze_count() > 0
    assert imported("colorsys:ONE_THIRD") == pytest.approx(1 / 3)
    assert gc.isenabled()
    assert (gc.get_freeze_count() > 0) == had_frozen


def rendered(source, **options):
    loader = jinja2.DictLoader({"page": source})
    environment = jinja2.Environment(loader=loader, bytecode_cache=template_cache(options), **options)
    return environment.get_template("page").render(text="<")


def test_a_kept_template_is_used_only_if_it_is_sound_and_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert rendered("{{ text }}", autoescape=False) == "<"
    (kept,) = tmp_path.rglob("*.cache")
    kept.write_bytes(kept.read_bytes()[:25])
    assert rendered("{{ text }}", autoescape=False) == "<"
    assert rendered("{{ text }}", autoescape=True) == "&lt;"
    assert rendered("{{ text }}!", autoescape=True) == "&lt;!"
    monkeypatch.setattr(jinja2.Environment, "compile", None)
    assert rendered("{{ text }}!", autoescape=True) == "&lt;!"


def test_templates_need_no_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert rendered("{{ text }}", autoescape=True) == "&lt;"
