import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def reference_data():
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data folder, ../shared/data, is absent")
    return REFERENCE_DATA


def start_connect_server():
    from pyspark.sql import SparkSession

    os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    conf = {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.ui.enabled": "false"}
    SparkSession.builder.remote("local[2]").config(map=conf).getOrCreate()


@pytest.fixture(scope="session")
def spark():
    from linkspark.engine.session import spark_session

    if os.environ.get("LINKSPARK_TEST_CONNECT"):
        start_connect_server()
    with spark_session() as session:
        yield session


def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
    # Once a session is running, the command line uses it even for small files.
    items.sort(key=lambda item: "spark" in item.fixturenames)
