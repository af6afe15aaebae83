import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from processes import Processes
from reference import make_rows, write_libsvm
from threadpoolctl import threadpool_limits

# BLAS threads that spin for a busy core make the reference solver many times slower.
threadpool_limits(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("COCOA_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"no test may skip here: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("COCOA_TEST_DATA")
    if not folder:
        pytest.skip("COCOA_TEST_DATA does not name a folder of public data sets")
    return Path(folder)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def small(tmp_path):
    """A classification problem: its file, X and y."""
    X, y = make_rows(300, 20)
    return write_libsvm(tmp_path / "small.svm", X, y), X, y
