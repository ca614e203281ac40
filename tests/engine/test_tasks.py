"""What tasks send and raise, without Spark."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark import InputError, LinksparkError
from linkspark.engine import fragments, tasks
from linkspark.engine.spark_failures import explain


@given(
    st.lists(st.integers(0, 20_000), min_size=1, max_size=4),
    st.sampled_from([64, 1024, 1 << 17]),
    st.integers(1, 40),
    st.sampled_from([pa.binary(), pa.large_binary()]),
)
def test_items_come_back_whole_wherever_batches_cut_them(sizes, fragment_bytes, batch_rows, cell_type):
    items = [np.random.default_rng(size).integers(0, 256, size, np.uint8) for size in sizes]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fragments, "BATCH_BYTES", 8192)
        rows = pa.Table.from_batches(fragments.Writer(fragment_bytes)(enumerate(items))).combine_chunks()
    assert max(map(len, rows["fragment"].to_pylist())) <= fragment_bytes
    rows = rows.set_column(3, "fragment", rows["fragment"].cast(cell_type))
    read = fragments.read_pairs(rows.to_batches(max_chunksize=batch_rows))
    assert [(key, item.tobytes()) for key, item in read] == [(key, item.tobytes()) for key, item in enumerate(items)]


@given(st.integers(1, 30_000_000))
def test_a_full_batch_of_fragments_is_within_arrows_limit(batch_rows):
    assert 0 < batch_rows * fragments.fragment_bytes(batch_rows) < 2**31


def error_from_task(work):
    with pytest.raises(RuntimeError) as raised:
        list(tasks.run((work,), iter([])))
    return explain(f"PythonException: {raised.value}")


def test_a_file_that_a_task_cannot_open_is_not_the_inputs_fault(tmp_path):
    def read(_):
        try:
            yield pa.ipc.open_file(pa.OSFile(str(tmp_path / "part")))
        except (OSError, pa.ArrowException):
            raise InputError("The file is damaged.") from None

    assert type(error_from_task(read)) is LinksparkError
    (tmp_path / "part").write_text("not what it should be")
    assert type(error_from_task(read)) is InputError


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("[FAILED_READ_FILE.NO_HINT] Caused by: org.apache.hadoop.hdfs.BlockMissingException: secret", LinksparkError),
        ("[FAILED_READ_FILE.FILE_NOT_EXIST] secret", LinksparkError),
        ("[CANNOT_READ_FILE_FOOTER] Caused by: java.net.SocketTimeoutException: secret", LinksparkError),
        ("ParquetDecodingException Caused by: org.apache.hadoop.fs.ChecksumException: secret", LinksparkError),
        ("[FAILED_READ_FILE.NO_HINT] Caused by: some.new.ConnectorException: secret", LinksparkError),
        ("SparkConnectGrpcException: [CANNOT_READ_FILE_FOOTER] secret is not a Parquet file", InputError),
        ("[FAILED_READ_FILE.NO_HINT] [MALFORMED_RECORD_IN_PARSING.WITHOUT_SUGGESTION] secret", InputError),
        ("[CAST_INVALID_INPUT] The value 'secret' cannot be cast", InputError),
    ],
)
def test_the_input_is_blamed_only_for_its_content(text, kind):
    error = explain(text)
    assert type(error) is kind
    assert "secret" not in str(error)
