"""The journal replays exactly the passes that it has seen, whatever their kernels and sums are made of."""

import enum
import json
import pickle
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

from linkspark.engine.selection import Counts
from linkspark.engine.stats import Largest
from linkspark.publish.fingerprint import fingerprint
from linkspark.publish.folder import OutputFolder
from linkspark.publish.journal import Journal
from linkspark.publish.stored_sums import decoded, encoded
from linkspark.storage import LocalStorage


class Need(enum.IntEnum):
    NOTHING = 0
    SCORES = 1


class Side(enum.Enum):
    LEFT = "left"


@dataclass(frozen=True)
class Bound:
    value: Any

    def kernel(self, shard):
        return {}


class Plain:
    def __init__(self, value):
        self.value, self.itself = value, self


def kernel(*bound, **more):
    return {}


def distinct_kernels():
    nudged = np.zeros(5000)
    nudged[2500] = 1e-300
    values = [None, "None", 0, 0.0, False, Need.NOTHING, Need.SCORES, Side.LEFT, "left", (), [], {}, {"a", "b", "c"}]
    values += [np.zeros(5000), nudged, np.zeros((50, 100)), np.zeros(5000, np.int64), nudged.astype(object)]
    values += [sparse.csr_array(np.eye(2)), sparse.csr_array(2 * np.eye(2))]
    values += [[[1], 2], [1, [2]], ["ab", "c"], ["a", "bc"]]
    values += [Plain(1), Plain(2), Bound(None), Bound, np.exp, np.log, 2**70]
    kernels = [partial(kernel, value) for value in values] + [partial(kernel, by=value) for value in values]
    return [*kernels, *(Bound(value).kernel for value in values), lambda shard: {1: 1}, lambda shard: {1: 2}]


def test_different_kernels_have_different_fingerprints():
    for left, right in combinations([(fingerprint(kernel), kernel) for kernel in distinct_kernels()], 2):
        assert left[0] != right[0]


def test_fingerprints_are_the_same_in_another_process():
    code = "import test_journal as t; print(t.fingerprint(t.distinct_kernels()))"
    there = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent, text=True)
    assert there.strip() == fingerprint(distinct_kernels())


NUMBERS = st.integers() | st.floats(allow_nan=False) | st.booleans() | st.floats().map(np.float64)
ARRAYS = arrays.arrays(st.sampled_from(["f8", "f4", "i8", "u8", "?"]), arrays.array_shapes(min_dims=0, min_side=0))
SIMPLE_KEYS = (
    st.sampled_from(["a", "é", "dict"])
    | st.integers()
    | st.none()
    | st.sampled_from([Need.SCORES, Side.LEFT, np.int64(3), 0.5])
)
LEAVES = NUMBERS | ARRAYS | st.builds(Largest, NUMBERS | ARRAYS) | st.builds(Counts, ARRAYS, ARRAYS)
KEYS = SIMPLE_KEYS | st.tuples(SIMPLE_KEYS, SIMPLE_KEYS)


def exactly(value):
    if isinstance(value, dict):
        return [(repr(key), exactly(item)) for key, item in value.items()]
    if isinstance(value, Largest | Counts):
        return type(value), exactly(vars(value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return type(value), pickle.dumps(value)


@given(
    st.dictionaries(KEYS, st.recursive(LEAVES, lambda inner: st.dictionaries(KEYS, inner, max_size=3), max_leaves=5))
)
def test_sums_come_back_to_the_last_bit(sums):
    assert exactly(decoded(json.loads(json.dumps(encoded(sums))))) == exactly(sums)


def test_only_whole_entries_of_aggregates_are_replayed(tmp_path):
    def run_passes(resume):
        inputs = {"linked": {"fingerprint": "same"}}
        journal = Journal(OutputFolder(LocalStorage(), str(tmp_path)), {"resume": resume}, inputs, "1")
        passes = [(1, "first"), (1, "the same kernel on other shards"), (2, "cut short"), (3, np.array([Plain(0)]))]
        return [journal.replay_or_run([partial(kernel, k)], lambda sum=sum: [{"sum": sum}]) for k, sum in passes]

    first = run_passes(False)
    entry = next(path for path in (tmp_path / "_resume").iterdir() if "cut short" in path.read_text())
    entry.write_text(entry.read_text()[:-5])
    again = run_passes(True)
    assert [replayed for _, replayed in again] == [True, True, False, False]
    assert [sums for sums, _ in again[:3]] == [sums for sums, _ in first[:3]]
