import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from linkspark.engine import tasks


@given(st.lists(st.integers(0, 3 * tasks.FRAGMENT_BYTES), min_size=1, max_size=4), st.integers(1, 5))
def test_cached_items_come_back_whole_wherever_batches_cut_them(sizes, batch_rows):
    items = [np.random.default_rng(size).integers(0, 256, size, np.uint8) for size in sizes]
    rows = pa.Table.from_batches(tasks.write_items(None, iter(items))).combine_chunks()
    assert max(map(len, rows["fragment"].to_pylist())) <= tasks.FRAGMENT_BYTES
    read = tasks.read_items(iter(rows.to_batches(max_chunksize=batch_rows)))
    assert [item.tobytes() for item in read] == [item.tobytes() for item in items]
