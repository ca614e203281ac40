"""Remake docs/report.png, the top of a report on simulated data. Needs Chromium on the PATH."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import linkspark
from linkspark.simulate import Simulation

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "report.png"
OFFLINE = ("--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync")


def chromium(page: Path, *flags: str) -> subprocess.CompletedProcess[str]:
    browser = shutil.which("chromium") or sys.exit("chromium is not on the PATH.")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        fixed = ["--headless", "--disable-gpu", "--no-first-run", "--hide-scrollbars", f"--user-data-dir={profile}"]
        command = [browser, *fixed, *OFFLINE, *as_root, *flags, page.as_uri()]
        return subprocess.run(command, check=True, capture_output=True, text=True, timeout=120)


def main() -> None:
    simulation = Simulation(rows=20_000, features=3, mismatch_rate=0.1, seed=1)
    frame, formula = simulation.chunk(0).to_pandas(), simulation.truth()["formula"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "result"
        linkspark.fit(frame, formula, family="poisson", block_by=["block"], id="id").save(folder)
        chromium(folder / "report.html", "--window-size=1000,1118", f"--screenshot={PICTURE}")


if __name__ == "__main__":
    main()
