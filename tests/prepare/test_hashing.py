"""A value's hash does not depend on its neighbours, and a shared hash never passes for a shared value."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linked import assert_same_fits, linked_file

import linkspark
from linkspark.prepare.blocks import routing
from linkspark.prepare.blocks.hashing import row_hashes
from linkspark.prepare.columns import prescan


@given(st.integers(1, 70).flatmap(lambda n: st.lists(st.text("aZ07-", min_size=n, max_size=n), min_size=1, max_size=5)))
def test_text_of_one_length_hashes_as_it_does_among_other_lengths(codes):
    alone = row_hashes(pa.table({"key": ["cut off", *codes]})[1:], ["key"])
    among_others = row_hashes(pa.table({"key": [*codes, "x" * 71]}), ["key"])
    np.testing.assert_array_equal(alone, among_others[:-1])


def test_colliding_hashes_merge_no_blocks_and_refuse_no_ids(monkeypatch):
    frame, settings = linked_file()
    frame = frame.assign(id="P" + frame["id"].astype(str), block="Z" + frame["block"].astype(str))
    settings |= {"methods": "lahiri_larsen", "records": False, "sensitivity": False}
    expected = linkspark.fit(frame, **settings)
    for module in (prescan, routing):
        monkeypatch.setattr(module, "row_hashes", lambda table, names: row_hashes(table, names) & np.uint64(7))
    assert_same_fits(expected, linkspark.fit(frame, **settings))
    with pytest.raises(linkspark.InputError, match="1 rows repeat an id"):
        linkspark.fit(frame.replace({"P5": "P6"}), **settings)
