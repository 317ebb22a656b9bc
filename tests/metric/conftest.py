import pytest
from fits import DATA, X, Y, fit


@pytest.fixture(scope="session")
def metric():
    return fit(X, Y, form="linear")


@pytest.fixture(scope="session", params=DATA)
def case(request):
    """A form's name, a metric of that form, and a function that draws the data it was fitted on."""
    form, draw = request.param, DATA[request.param]
    return form, fit(*draw(), form=form, steps=25), draw
