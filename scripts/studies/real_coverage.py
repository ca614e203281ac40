"""Coverage of the recommended 95% intervals, with each real file as a population.

python scripts/studies/real_coverage.py [--files ten|more|NAME,NAME] [--samples 24] [--rows 5000] [--jobs 2]

Each sample is drawn with replacement, blocked in turn on none, coarse and fine keys, and mismatched at a rate of 15%.
The intervals should cover the coefficients of the whole file.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product

os.environ["LINKSPARK_THREADS"] = "1"

import pandas as pd
from real_files import RATE, files_named, generator, linked_file, real_file, sources, with_knowledge
from real_tables import markdown


@cache
def population(name: str) -> pd.Series:
    return real_file(name).target().params


def covered(rows: int, name: str, known: str, number: int) -> dict:
    file, rng, blocks = real_file(name), generator(name, known, number), ("none", "coarse", "fine")[number % 3]
    sample = file.frame.sample(rows, replace=True, random_state=rng, ignore_index=True)
    block = file.blocks(blocks, rng, sample)
    linked, settings = with_knowledge(rng, linked_file(sample, block, sources(rng, block, "15%")), known)
    settings = {"mismatch_rate": RATE} if known == "rate" else settings
    options = {"block_by": None if blocks == "none" else "block", "records": False, "sensitivity": False}
    result = file.fit(linked, **settings, **options, prefactor=0.3)
    limits = result[result.recommended].conf_int()
    truth = population(name)[limits.index]
    return {"file": name, "known": known, "covered": ((limits[0] <= truth) & (truth <= limits[1])).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", default="ten")
    parser.add_argument("--samples", type=int, default=24)
    parser.add_argument("--rows", type=int, default=5_000)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    runs = product(files_named(options.files), ("rate", "audit"), range(options.samples))
    with ProcessPoolExecutor(options.jobs) as pool:
        found = pd.DataFrame(pool.map(partial(covered, options.rows), *zip(*runs, strict=True), chunksize=4))
    table = found.pivot_table("covered", "file", "known", sort=False, margins=True)
    print(markdown(table.map("{:.1%}".format)))


if __name__ == "__main__":
    main()
