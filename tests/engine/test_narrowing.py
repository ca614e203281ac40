"""What goes through Spark in fewer bytes comes back bit for bit."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark.engine import fragments, parcels

ROWS = 8_200
KINDS = {
    "constant": lambda rng: np.full(ROWS, 0.3),
    "missing": lambda rng: np.full(ROWS, np.nan),
    "zeros": lambda rng: np.zeros(ROWS),
    "dummy": lambda rng: rng.integers(0, 2, ROWS).astype(float),
    "count": lambda rng: rng.integers(-300, 30_000, ROWS).astype(float),
    "measurement": lambda rng: rng.normal(size=ROWS),
}
ODD_VALUES = [None, -0.0, 0.5, 128.0, -129.0, 32_768.0, 2.0**32, 1e300, np.nan, np.inf]
columns = st.lists(st.tuples(st.sampled_from(list(KINDS)), st.sampled_from(ODD_VALUES)), min_size=1, max_size=6)


def matrix(described):
    """An odd value stands in the last row, where a look at the first rows misses it."""
    rng = np.random.default_rng(0)
    x = np.column_stack([KINDS[kind](rng) for kind, _ in described])
    for position, (_, odd) in enumerate(described):
        if odd is not None:
            x[-1, position] = odd
    return x


@given(columns)
def test_arrays_and_tables_come_back_bit_for_bit(described):
    x = matrix(described)
    whole = np.nan_to_num(x).clip(-(2.0**40), 2.0**40).astype(np.int64)
    arrays = [x, np.asfortranarray(x), whole, *x.T, *whole.T, whole[:, 0].astype(np.int32)]
    for sent, back in zip(arrays, parcels.unpack(parcels.pack(arrays)), strict=True):
        assert (back.dtype, back.shape, back.tobytes()) == (sent.dtype, sent.shape, sent.tobytes())
        assert back.flags.c_contiguous or not sent.flags.c_contiguous

    others = [pa.nulls(ROWS, pa.string()), pa.array(["a", "b"] * (ROWS // 2)), pa.array([1, None] * (ROWS // 2))]
    table = pa.table([*x.T, *others], [str(position) for position in range(x.shape[1] + 3)])
    table = pa.concat_tables([table[:7], table[7:]])[1:]
    back = parcels.unpack(parcels.pack(table))
    assert back.schema == table.schema
    assert np.column_stack([column.to_numpy() for column in back.columns[:-3]]).tobytes() == x[1:].tobytes()
    assert back.columns[-3:] == table.columns[-3:]


@pytest.mark.parametrize("late_levels", [0, 300, 40_000])
def test_categories_take_little_room_and_come_back_whatever_the_first_rows_hide(late_levels):
    words = ["Borders", None, "", "Côte"] * ROWS + [f"level {number}" for number in range(late_levels)]
    table = pa.table({"region": pa.chunked_array([words[:9], words[9:]])})[2:]
    parcel = parcels.pack(table)
    assert parcels.unpack(parcel) == table
    assert late_levels or len(parcel) < table.nbytes / 4


def test_dummies_and_constants_take_little_room():
    x = matrix([("measurement", None)] + [("dummy", None)] * 15)
    assert len(parcels.pack([x, np.ones(ROWS)])) < x.nbytes / 5


@dataclass(frozen=True)
class Item:
    number: int
    labels: str | None


def test_a_field_kept_apart_finds_its_item_or_stays_behind():
    items = [Item(1, "a"), Item(2, None), Item(3, "c")]
    rows = pa.Table.from_batches(fragments.Writer(64)(fragments.keyed("labels", items)))
    assert list(fragments.read_items(rows.to_batches())) == items
    lean = rows.filter(pc.field("key") != fragments.APART_KEY)
    assert list(fragments.read_items(lean.to_batches())) == [Item(number, None) for number in (1, 2, 3)]
