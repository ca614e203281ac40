"""The real-file study: how far the recommended fit is from the one with every link right.

python scripts/studies/real_study.py [--part PART]... [--files ten|more|NAME,NAME] [--jobs 2] [--keep FILE] [--each]

Each file is linked in every design of blocks and links, and fitted with everything that a user might know. It prints
the tables of docs/accuracy.md. With --keep, finished cells are stored in FILE and not run again.
"""

import argparse
import json
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

os.environ["LINKSPARK_THREADS"] = "1"

import pandas as pd
from real_files import (
    MORE,
    TEN,
    distance,
    files_named,
    generator,
    linked_file,
    real_file,
    sources,
    splink_file,
    with_knowledge,
)
from real_tables import tables

REAL_BLOCKS = ("none", "coarse", "fine")
ALL_BLOCKS = (*REAL_BLOCKS, "random")
PARTS = {
    "nothing": [*product(ALL_BLOCKS, ("clean", "15%", "shuffled"), ["nothing"])],
    "rate": [*product(ALL_BLOCKS, ["15%"], ["rate"]), *product(ALL_BLOCKS[1:], ["shuffled"], ["ties"])],
    "estimated": [*product(REAL_BLOCKS, ["15%"], ("audit", "agree_on", "safe")), ("fine", "clean", "safe")],
    "strays": [
        ("fine", "strays", "rate and strays"),
        ("none", "splink", "link_probability"),
        ("none", "splink", "pairs"),
    ],
}


@dataclass(frozen=True)
class Cell:
    file: str
    blocks: str
    links: str
    known: str


def run_cell(cell: Cell, **options: object) -> dict:
    file, rng = real_file(cell.file), generator(cell.file, cell.blocks, cell.links)
    if cell.links == "splink":
        linked, known = splink_file(file, rng, with_pairs=cell.known == "pairs")
    else:
        block = file.blocks(cell.blocks, rng)
        linked, known = with_knowledge(rng, linked_file(file.frame, block, sources(rng, block, cell.links)), cell.known)
        known |= {"id": "id", "block_by": None if cell.blocks == "none" else "block"}
    # λ is fixed only to save time: the ℓ1 methods are never recommended when the others are fitted.
    result = file.fit(linked, **known | {"prefactor": 0.3, "sensitivity": False} | options)
    target, records = file.target(linked), result.records().set_index(known["id"]).loc[linked[known["id"]]]
    flagged, repaired = (records[name].to_numpy() for name in ("flagged", "repaired_response"))
    return asdict(cell) | {
        "recommended": result.recommended,
        "distance": distance(result[result.recommended], target),
        "distances": {name: distance(method, target) for name, method in result.items() if method.converged},
        "naive": distance(result["naive"], target),
        "rate": result.mismatch_rate,
        "wrong_links": int(linked["wrong"].sum()),
        "flagged": int(flagged.sum()),
        "right_flagged": int((flagged & ~linked["wrong"]).sum()),
        "changed": float((repaired != linked["y"]).mean()),
        "added_wrong": float((repaired != linked["true_y"]).mean() - (linked["y"] != linked["true_y"]).mean()),
    }


def _line(found: dict) -> str:
    rate = found["rate"] and f"{found['rate']['estimate']:.3f} {found['rate']['source']}"
    return (
        f"{found['file']:17}{found['blocks']:7}{found['links']:9}{found['known']:9.8}{found['recommended']:10.9}"
        f"{found['distance']:6.1f} naive {found['naive']:5.1f}  flags {found['right_flagged']}/{found['flagged']}"
        f"/{found['wrong_links']}  repair {100 * found['added_wrong']:+.2f}  rate {rate}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, action="append")
    parser.add_argument("--files", default="ten,more")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--each", action="store_true", help="print a line for each cell")
    options = parser.parse_args()
    files = files_named(options.files)
    cells = [Cell(name, *design) for name in files for part in options.part or PARTS for design in PARTS[part]]
    kept = map(json.loads, options.keep.read_text().splitlines()) if options.keep and options.keep.exists() else []
    done = {Cell(*(found[key] for key in Cell.__annotations__)): found for found in kept}
    waiting = [cell for cell in cells if cell not in done]
    with ProcessPoolExecutor(options.jobs) as pool, open(options.keep or os.devnull, "a") as store:
        for cell, found in zip(waiting, pool.map(run_cell, waiting), strict=True):
            done[cell] = found
            print(json.dumps(found), file=store, flush=True)
            if options.each:
                print(_line(found), flush=True)
    results = pd.DataFrame([done[cell] for cell in cells])
    print(
        tables({"ten files": results[results["file"].isin(TEN)], "further files": results[results["file"].isin(MORE)]})
    )


if __name__ == "__main__":
    main()
