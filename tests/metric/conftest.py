import pytest
from fits import X, Y, fit


@pytest.fixture(scope="session")
def metric():
    return fit(X, Y)
