"""What a design with very many clusters adds to a fit. The clusters are dealt at random, so they cut across all blocks.

In process the time is the processor's. On Spark it is the clock's, so the machine should be idle.
"""

import argparse
import logging
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

import linkspark
from linkspark.engine.session import spark_session
from linkspark.simulate import chance_for_rate, shuffle_within

FEATURES, BLOCK_ROWS, STRATA, RATE, FILE_ROWS = 9, 4, 100, 0.1, 500_000
DESIGN = {"survey_weights": "weight", "strata": "stratum", "cluster": "cluster"}
FITS = {
    "the default methods": {},
    "naive and unmixed": {"methods": "naive,unmixed"},
    "the same, without records or sensitivity": {"methods": "naive,unmixed", "records": False, "sensitivity": False},
}


def write_input(folder: Path, rows: int, clusters: int) -> None:
    rng = np.random.default_rng(0)
    for first in range(0, rows, FILE_ROWS):
        number = np.arange(first, min(first + FILE_ROWS, rows))
        x, cluster = rng.normal(size=(len(number), FEATURES)), rng.integers(0, clusters, len(number))
        y = rng.poisson(np.exp(1 + x @ np.linspace(-0.3, 0.3, FEATURES)))
        source = shuffle_within(rng, (number - first) // BLOCK_ROWS, chance_for_rate(RATE, BLOCK_ROWS))
        design = {"cluster": cluster, "stratum": cluster % STRATA, "weight": rng.uniform(50, 150, len(number))}
        part = pd.DataFrame(x).add_prefix("x").assign(y=y[source], id=number, block=number // BLOCK_ROWS, **design)
        part.to_parquet(folder / f"part-{first}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--clusters", type=int, default=1_000_000)
    parser.add_argument("--engine", choices=["spark", "pandas"], default="spark")
    parser.add_argument("--fits", type=int, nargs="+", default=range(len(FITS)), help=f"Of {dict(enumerate(FITS))}.")
    arguments = parser.parse_args()
    logging.getLogger("linkspark").setLevel(logging.ERROR)
    formula = "y ~ " + " + ".join(f"x{feature}" for feature in range(FEATURES))
    model = {"family": "poisson", "block_by": "block", "id": "id", "mismatch_rate": RATE, "quiet": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        spark_session() if arguments.engine == "spark" else nullcontext() as spark,
    ):
        write_input(Path(folder), arguments.rows, arguments.clusters)
        frame, clock = (
            (spark.read.parquet(folder), time.time) if spark else (pd.read_parquet(folder), time.process_time)
        )

        def seconds(**settings: object) -> float:
            began = clock()
            linkspark.fit(frame, formula, **model, **settings)
            return clock() - began

        if spark:  # The first job also starts the workers.
            seconds(methods="naive", records=False, sensitivity=False)
        for name in (list(FITS)[number] for number in arguments.fits):
            without, designed = seconds(**FITS[name]), seconds(**FITS[name], **DESIGN)
            print(
                f"{name}: {without:.1f} s, and {designed:.1f} s with the design: {designed / without:.2f} ×", flush=True
            )


if __name__ == "__main__":
    main()
