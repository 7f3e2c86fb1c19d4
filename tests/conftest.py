import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The matrices here are small, and test workers already fill the cores."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def relative_means_relative(monkeypatch):
    """`approx(x, rel=...)` also allows an error of 1e-12, which is a tenth of a bound in rad^2."""
    approx = pytest.approx

    def strictly(expected, rel=None, abs=None, **more):
        return approx(expected, rel, 0 if rel is not None and abs is None else abs, **more)

    monkeypatch.setattr(pytest, "approx", strictly)
