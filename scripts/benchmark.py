"""The benchmark behind docs/performance.md. Run it with nothing else on the machine.

python scripts/benchmark.py [EXPERIMENT ...] [--repeats 3] [--scale 0.1] [--folder DIR] [--files-only]

Peers take turns in one Spark session, and so share its settings. Times run from the start of reading to the result,
without starting the JVM. Every answer is checked. The table goes to standard output, and each run to standard error.
"""

import argparse
import logging
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from benchmarks import fresh, plain, register, scaling, survival
from benchmarks.bench import Bench, FilesWritten

EXPERIMENTS = {
    "register": register.against_mllib,
    "pairs": register.with_pairs,
    "register-process": register.in_process,
    "weights": register.link_weights,
    "csv": register.from_one_csv,
    "plain": plain.default_job,
    "cluster": scaling.executors,
    "growth": scaling.growth,
    "methods": plain.named_methods,
    "cox": survival.against_mllib,
    "cox-default": survival.default_job,
    "cox-process": survival.in_process,
    "cox-events": survival.missed_events,
    "one-method": fresh.one_method,
    "small-command": fresh.small_command,
    "whole-records": fresh.whole_records,
    "skew": plain.skew,
    "wide": plain.wide,
    "process": plain.in_process,
    "bike": plain.bike,
    "spill": plain.spill,
}


def main():
    listed = "\n".join(f"  {name:18}{run.__doc__.splitlines()[0]}" for name, run in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"experiments:\n{listed}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiments", nargs="*", default=list(EXPERIMENTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows of the large files")
    parser.add_argument("--folder", type=Path, help="keeps the generated files for the next run")
    parser.add_argument("--files-only", action="store_true", help="writes the files to --folder, and times nothing")
    parser.add_argument("--storage", choices=["cache", "mapped"], default="cache", help="for growth")
    parser.add_argument("--reference-data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    options = parser.parse_args()
    if unknown := set(options.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {', '.join(sorted(unknown))}")
    logging.getLogger("linkspark").setLevel(logging.ERROR)
    print("| work | time | against | its time | ratio |\n| --- | --- | --- | --- | --- |", flush=True)
    with ExitStack() as stack:
        folder = options.folder or stack.enter_context(tempfile.TemporaryDirectory(prefix="linkspark-benchmark-"))
        bench = Bench(options, Path(folder).absolute(), stack)
        for name in options.experiments:
            with suppress(FilesWritten):
                EXPERIMENTS[name](bench)


if __name__ == "__main__":
    main()
