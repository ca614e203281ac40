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


@pytest.fixture(scope="session")
def spark():
    from linkspark.session import spark_session

    with spark_session() as session:
        yield session
