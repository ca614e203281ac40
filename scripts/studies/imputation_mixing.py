"""Are the chains long enough? Draws at the true parameters, against longer chains and against the truth.

python scripts/studies/imputation_mixing.py [rows] [how many times longer]

For each size of block and strength of signal: the share of rows moved, and the residual variance over the true one.
Too short a chain leaves that off 1, and the slope of the response with it.
"""

import itertools
import sys
import time

import numpy as np

from linkspark.engine.segments import Segments
from linkspark.records.imputation.affinity import Affinity
from linkspark.records.imputation.sampler import draw_sources
from linkspark.simulate import chance_for_rate, shuffle_within

RATE = 0.15


def compare(rows: int, size: int, noise: float, longer: int) -> str:
    rng, blocks = np.random.default_rng(0), Segments.of_sizes(np.full(rows // size, size))
    x = np.sort(rng.normal(size=(len(blocks), size))).ravel()
    true_y = x + noise * rng.normal(size=len(x))
    source = shuffle_within(rng, blocks.index, chance_for_rate(RATE, size))
    y, keys = true_y[source], rng.integers(2**64, size=len(x), dtype=np.uint64)
    affinity = Affinity(lambda i, j: -0.5 * ((y[j] - x[i]) / noise) ** 2, y)
    line = f"block {size:>6}, noise {noise:<4}: truly moved {np.mean(source != np.arange(len(x))):.3f}"
    for effort in (1, longer):
        began = time.process_time()
        drawn = draw_sources(affinity, blocks, np.full(len(x), RATE), keys, effort)
        moved, variance = np.mean(drawn != np.arange(len(x))), np.var(y[drawn] - x) / np.var(true_y - x)
        cost = 1e6 * (time.process_time() - began) / len(x)
        line += f" | moved {moved:.3f}, variance {variance:.3f}, {cost:.0f} µs a row"
    return line


if __name__ == "__main__":
    rows, longer = (int(word) for word in [*sys.argv[1:], *["24000", "10"][len(sys.argv) - 1 :]])
    for size, noise in itertools.product((12, 24, 50, 200, 300, 2000, rows), (1.0, 0.3, 0.03)):
        print(compare(rows, size, noise, longer), flush=True)
