import pytest
from support.spark_cluster import local_cluster, wait_for_slots


@pytest.fixture(scope="package")
def spark():
    with local_cluster(()) as session:
        wait_for_slots(session, 2)
        yield session
