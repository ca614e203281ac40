"""A file shaped like a register, for the benchmark. Usage: register_file.py ROWS FOLDER

It has text ids in no order; blocks on postcode, age and sex, mostly of one row, with a long tail; three text
categories; 21 model columns; and overdispersed counts that the formula only approximates.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

NUMBERS = ["age", "income", "bmi", "deprivation", "distance", "household"]
CATEGORIES = {
    "sex": ["female", "male"],
    "education": ["college", "none", "primary", "secondary", "university"],
    "region": ["Borders", "Capital", "Coast", "East", "Hills", "Isles", "Lakes", "North", "South", "West"],
}
SETTINGS = {
    "formula": f"visits ~ {' + '.join([*NUMBERS, *CATEGORIES])}",
    "family": "poisson",
    "block_by": "postcode,age,sex",
    "id": "person",
}
WRONG_SHARE = 0.3
"""Of the rows that have a block-mate."""
STATED_RATE = 0.15
"""About the share of those rows that end up wrong, as a ring of one row moves nothing."""
PART_ROWS = 500_000
_ROWS_IN_A_POSTCODE = 25


def _codes(prefix: str, numbers: np.ndarray, width: int) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pc.utf8_lpad(pa.array(numbers).cast(pa.string()), width, "0"), "")


def _partners(block: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some rows of each block pass their responses round in a ring."""
    partner = np.arange(len(block))
    chosen = np.flatnonzero(rng.random(len(block)) < WRONG_SHARE)
    chosen = chosen[np.argsort(block[chosen], kind="stable")]
    _, first, size = np.unique(block[chosen], return_index=True, return_counts=True)
    first, size = np.repeat(first, size), np.repeat(size, size)
    partner[chosen] = chosen[first + (np.arange(len(chosen)) - first + 1) % size]
    return partner


def part(rows: int, number: int = 0) -> pa.Table:
    """Parts share no postcode and no id."""
    rng = np.random.default_rng([7, number])
    postcodes = max(rows // _ROWS_IN_A_POSTCODE, 1)
    crowding = np.minimum(rng.pareto(1.6, postcodes) + 1, 1000)
    postcode = rng.choice(postcodes, rows, p=crowding / crowding.sum())
    columns = {
        "age": rng.integers(18, 90, rows).astype(np.int32),
        "income": rng.normal(size=rows),
        "bmi": rng.normal(26, 4, rows),
        "deprivation": rng.normal(size=postcodes)[postcode],
        "distance": rng.exponential(size=rows),
        "household": 1 + rng.poisson(1.3, rows).astype(np.int32),
    }
    level = {name: rng.integers(len(levels), size=rows) for name, levels in CATEGORIES.items()}
    level["region"] = rng.integers(len(CATEGORIES["region"]), size=postcodes)[postcode]
    age, bmi = (columns["age"] - 50) / 20, (columns["bmi"] - 26) / 4
    fitted = 0.3 * age - 0.3 * columns["income"] + 0.25 * bmi + 0.2 * columns["deprivation"] - 0.2 * columns["distance"]
    fitted += 0.05 * columns["household"] - 0.2 * level["sex"] - 0.08 * level["education"] + 0.03 * level["region"]
    left_out = 0.1 * age**2 + 0.08 * age * bmi + 0.2 * rng.normal(size=postcodes)[postcode]
    visits = rng.poisson(np.exp(1 + fitted + left_out) * rng.gamma(3, 1 / 3, rows))
    block = (postcode * 100 + columns["age"]) * 2 + level["sex"]
    return pa.table(
        {
            "person": _codes("P", (number * PART_ROWS + rng.permutation(rows)) * 7_919_171 % 10**10, 10),
            "postcode": _codes("Z", postcode * 1000 + number, 8),
            **columns,
            **{name: pa.array(levels).take(level[name]) for name, levels in CATEGORIES.items()},
            "visits": visits[_partners(block, rng)],
        }
    )


def pairs_of(table: pa.Table) -> pa.Table:
    """A linker's candidates: each row itself, and the next row of its block as a runner-up."""
    keys = SETTINGS["block_by"].split(",")
    table = table.sort_by([(name, "ascending") for name in keys])
    person, rows = table["person"].combine_chunks(), np.arange(len(table))
    is_first = np.append(True, np.any([pc.not_equal(table[name][1:], table[name][:-1]) for name in keys], axis=0))
    following = np.where(np.append(is_first[1:], True), np.maximum.accumulate(rows * is_first), rows + 1)
    doubtful = np.flatnonzero(following != rows)
    chance = np.append(np.where(following != rows, 1 - STATED_RATE, 1.0), np.full(len(doubtful), STATED_RATE))
    ids = {"linked_id": np.append(rows, doubtful), "register_id": np.append(rows, following[doubtful])}
    pairs = pa.table({name: person.take(chosen) for name, chosen in ids.items()} | {"probability": chance})
    return pairs.take(np.random.default_rng(7).permutation(len(pairs)))


def parts(rows: int):
    for number, first in enumerate(range(0, rows, PART_ROWS)):
        yield part(min(PART_ROWS, rows - first), number)


def write(rows: int, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number, table in enumerate(parts(rows)):
        pq.write_table(table, folder / f"part-{number:04}.parquet")
    return folder


if __name__ == "__main__":
    write(int(sys.argv[1]), Path(sys.argv[2]))
