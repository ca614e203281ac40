"""Bias and coverage of corrected tables, over repeated samples and linkages of a real file.

Each repeat draws 4,000 men from cps1988, links 15% of them wrongly, and tabulates by years of school and region. The
target is the whole file's table. Bias is in standard errors: the root mean square, over cells, of the mean error.

    python scripts/studies/table_coverage.py [repeats] [cases]
"""

import sys

import numpy as np
import pandas as pd
from real_files import generator, linked_file, real_file, sources, with_knowledge

import linkspark

ROWS, BY = 4_000, ["school", "region"]
CASES = {
    "mean, no blocks, rate": ("mean", "none", "15%", "rate"),
    "mean, small blocks, audit": ("mean", "random", "15%", "audit"),
    "share, small blocks, strays": ("share", "random", "strays", "rate and strays"),
    "count, no blocks, agree_on": ("count", "none", "15%", "agree_on"),
}


def population(statistic: str) -> pd.DataFrame:
    frame = real_file("cps1988").frame
    frame = frame.assign(school=np.digitize(frame["education"], [12, 13, 16]))
    return frame if statistic == "mean" else frame.assign(true_y=pd.qcut(frame["true_y"], 3, labels=False))


def tabulated(frame: pd.DataFrame, statistic: str, **settings: object) -> pd.DataFrame:
    """Without the cells that cannot vary, as the whole file's count."""
    table = linkspark.table(frame, "y", BY, statistic=statistic, min_cell=1, **settings)
    cells = table.to_frame().set_index(BY if statistic == "mean" else [*BY, "y"])
    return cells[cells["plain_se"] > 1e-4 * cells["plain"].abs()]


def study(name: str, repeats: int) -> str:
    statistic, design, links, known = CASES[name]
    file, whole = real_file("cps1988"), population(statistic)
    target = tabulated(whole.assign(y=whole["true_y"]), statistic)["plain"]
    target *= ROWS / len(whole) if statistic == "count" else 1
    runs = []
    for repeat in range(repeats):
        rng = generator(name, repeat)
        sample = whole.sample(ROWS, replace=True, random_state=rng).reset_index(drop=True)
        block = file.blocks(design, rng, sample)
        linked, settings = with_knowledge(rng, linked_file(sample, block, sources(rng, block, links)), known)
        cells = tabulated(linked, statistic, block_by=None if design == "none" else "block", **settings)
        runs.append(cells.reindex(target.index).assign(target=target))
    runs = pd.concat(runs)
    runs["corrected"] = runs["unbounded"].fillna(runs["corrected"])

    def bias(column: str) -> float:
        by_cell = ((runs[column] - runs["target"]) / runs["corrected_se"]).groupby(level=target.index.names).mean()
        return float(np.sqrt(np.mean(by_cell**2)))

    covers = runs["target"].between(runs["ci_low"], runs["ci_high"]).mean()
    plain_covers = (abs(runs["plain"] - runs["target"]) < 1.96 * runs["plain_se"]).mean()
    return f"| {name} | {bias('plain'):.2f} | {bias('corrected'):.2f} | {plain_covers:.1%} | {covers:.1%} |"


def false_alarms(repeats: int) -> float:
    """How often the corrected test rejects at 5%, when the wages have been dealt out anew."""
    whole, rejections = population("share"), 0
    for repeat in range(repeats):
        rng = generator("independence", repeat)
        sample = whole.sample(ROWS, random_state=rng).reset_index(drop=True)
        sample["true_y"] = rng.permutation(sample["true_y"])
        block = np.arange(ROWS) // 3
        linked, settings = with_knowledge(rng, linked_file(sample, block, sources(rng, block, "15%")), "rate")
        table = linkspark.table(linked, "y", BY, statistic="share", min_cell=1, block_by="block", **settings)
        rejections += table.independence["p_value"] < 0.05
    return rejections / repeats


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 150
    print(f"With no bias, {count} repeats would show about {count**-0.5:.2f}.")
    print("| case | plain bias | corrected bias | plain covers | corrected covers |\n| --- | --- | --- | --- | --- |")
    for case in CASES:
        if not sys.argv[2:] or any(word in case for word in sys.argv[2:]):
            print(study(case, count), flush=True)
    print(f"The test of independence rejected a true hypothesis in {false_alarms(count):.1%} of runs, at 5%.")
