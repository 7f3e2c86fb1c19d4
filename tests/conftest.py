import os
import signal

import pytest
from threadpoolctl import threadpool_limits

from tests.needs import uhd_alone


def pytest_configure():
    """Where the test workers fill the cores, each keeps to one.

    A driver and its emulator take thousands of turns, and waking another core for each is slow.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) == int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
            os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The matrices here are small, and test workers already fill the cores."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    with threadpool_limits(1):
        yield


@pytest.fixture
def ctrl_c_raises():
    """A shell starts a background job with SIGINT ignored, and Python then leaves it so."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def uhd():
    """Every test that may load libuhd has it. It says whether the network is loopback alone."""
    with uhd_alone() as is_apart:
        yield is_apart


@pytest.fixture(autouse=True, scope="module")
def figures_left_empty(request):
    """Figures are still drawn, but laying them out and saving them would be most of a test."""
    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("figures") is None:
            patch.setattr("testbed.report.figures._saved", lambda *_: b"")
            patch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: 0)
        yield
