"""URIs: what is hidden of them, and when two are the same place."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from linkspark.storage import lies_within, without_credentials

ROOTS = ["hdfs://nn", "hdfs://nn:8020", "hdfs://[::1]:8020", "hdfs://", "s3a://bucket", "abfss://box@account.example"]


@given(st.sampled_from(ROOTS), st.text("ab@:./=1", max_size=20))
def test_a_path_is_never_taken_for_credentials(root, path):
    assert without_credentials(f"{root}/{path}") == f"{root}/{path}"


@given(st.text("aZ19/+:", min_size=1, max_size=12), st.sampled_from(["/x", "/alice@corp.example/x", ""]))
def test_a_secret_is_removed_whatever_it_holds(secret, path):
    assert without_credentials(f"s3a://KEY:{secret}@bucket{path}") == f"s3a://bucket{path}"


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("ftp://alice:p@ss@host:21/x", "ftp://host:21/x"),
        ("ftp://alice@corp:1234@host/x", "ftp://host/x"),
        ("wasbs://box@account.example/x?sv=1&sig=a/b", "wasbs://box@account.example/x"),
        ("hdfs://nn/what?/year=2020", "hdfs://nn/what?/year=2020"),
        ("/data/a:b@c?d=e", "/data/a:b@c?d=e"),
    ],
)
def test_other_spellings(uri, shown):
    assert without_credentials(uri) == shown


def test_places_are_compared_however_they_are_spelled():
    assert lies_within("hdfs://NN:8020/user/alice@corp.example/x/out", "hdfs://nn/user/alice@corp.example/x/")
    assert lies_within("s3a://KEY:secret@bucket/in/out", "s3://bucket")
    assert not lies_within("hdfs://nn/user/alice@corp.example/x", "hdfs://nn/user/bob@corp.example/x")
    assert not lies_within("hdfs://nn/data/in2", "hdfs://nn/data/in")
    assert not lies_within("/data/in", "hdfs:///data/in")
